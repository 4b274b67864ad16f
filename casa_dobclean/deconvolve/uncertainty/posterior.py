"""What the data leave open of one finished plane: in each pixel, in any beam, and in each of its separate sources."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.problem import Plane, State
from casa_dobclean.deconvolve.gaussians.coverage import Coverage
from casa_dobclean.deconvolve.gaussians.drawing import drawn
from casa_dobclean.deconvolve.gaussians.groups import are_points, in_intricate_islands
from casa_dobclean.deconvolve.gaussians.instrument import Instrument
from casa_dobclean.deconvolve.gaussians.shapes import CENTRE, FLUX, MOMENTS, principal_axes
from casa_dobclean.deconvolve.joint.stack import Box, beam_sigma, boxes_around, filtered, smoothed
from casa_dobclean.deconvolve.uncertainty.diffuse import DiffuseErrors, passed_by
from casa_dobclean.deconvolve.uncertainty.gaussians import OPEN, deviations, pixel_variance
from casa_dobclean.deconvolve.uncertainty.noise_spectrum import NoiseSpectrum
from casa_dobclean.deconvolve.uncertainty.sources import (
    MeasuredSource,
    divided_by,
    merged,
    merged_covariance,
    of_pixels,
    separate,
    with_a_shape,
)

_BLUR = 0.6  # beam σ: points more than a beam and a quarter apart are separate sources
_LIT = 0.02  # times the noise, in a beam: the edge of a source
_LEAST_PEAK = 3.0  # times the noise, in a beam, for a source that touches a brighter one
_DETECTED = 4.0  # flux over its error, for a source that has no Gaussian to vouch for it
_AS_GAUSSIANS = 0.02  # of a region's flux: if no more than this lies in other pixels, its Gaussians describe it
_COMPACT = 0.25  # of the beam's variance: a Gaussian under half the beam across has no room to hide detail
_HALO = np.array([0.25, 1, 1, 4, 4, 4])  # twice as wide as its source, and with a quarter of its flux
_MOST_ROWS = 150  # Gaussians whose errors are found together; the time grows as the cube
_MOST_POINTS = 4000  # in the uv plane
_UNDER = 3.0  # σ of a source
_DETECTABLE = 3.0  # times the noise, in a beam


@dataclass(frozen=True, eq=False)
class _Group:
    """Gaussians with draws of their joint errors."""

    rows: Array
    changes: Array


class Posterior:
    def __init__(
        self,
        plane: Plane,
        state: State,
        positive: bool,
        coverage: Coverage,
        noise: NoiseSpectrum,
        coverage_at: Callable[[Array], Coverage] | None = None,
        shared: float = 1.0,
    ) -> None:
        """`coverage_at` gives that which sees the pixels (n, 2), if it differs from place to place.

        The resolved emission was fitted to as many data as `shared` planes hold.
        """
        self._model, self._valid, self._coverage, self._noise = plane.model, plane.valid, coverage, noise
        self._coverage_at, self._beam = coverage_at, beam_sigma(plane.psf)
        self._residual, self._noise_level = plane.residual, math.sqrt(noise.variances(coverage).sum())
        self._faintest = self._noise_level / (2 * np.pi * self._beam**2)  # Jy/pixel
        self._deeper = math.sqrt(shared)
        self._instrument = Instrument(plane, coverage)
        self._rows, self._positive, self._drawn_to = state.components, positive, state.drawn_to or math.inf
        self._is_live = np.arange(len(self._rows)) < len(self._rows) - state.sketched
        if (
            state.has_pixels and not state.sketched
        ):  # as after a joint fit of planes, which leaves only points as they were
            self._is_live &= are_points(self._rows, self._instrument.beam_variance)
        self._binned: dict[int, Coverage] = {}

    def variance(self, beam: Array | None = None) -> Array:
        """[x, y] in Jy²/pixel², of the model or of the sky under a `beam`'s covariance in pixels²."""
        # Blank sky could hide emission at the level of the noise, which is brighter the smaller the beam.
        variance = self._faintest**2 / (1 + (self._deeper * self._height / self._faintest) ** 2)
        variance *= 1 if beam is None else max(self._beam**2 / math.sqrt(np.linalg.det(beam)), 1)
        if beam is None:  # pixels can hold a point between them only by ringing, which is not in the sky
            live = self._rows[self._is_live]
            variance += (self._drawn(live) - drawn(live, self._instrument, True, math.inf)) ** 2
        for box, diffuse, draws in self._diffuse:
            variance[box] += diffuse.variance_of(draws, beam)
        # The noise is in both a halo's errors and the rest, so the larger counts.
        for combine, groups in ((np.add, self._gaussians), (np.maximum, self._halos)):
            for group in groups:
                box = self._around(group.rows, beam)
                rows = group.rows - np.array([0, box[0].start, box[1].start, 0, 0, 0])
                variance[box] = combine(variance[box], pixel_variance(rows, group.changes, variance[box].shape, beam))
        return np.asarray(variance * self._valid)

    def error_sums(self, beam: Array) -> Array:
        """[Σ σ², Σ s²] over the sky s under a `beam`'s covariance, with errors σ. It is quick, and leaves out the flux.

        No Gaussian is taken at its word, since like data are often fitted by quite different ones.
        """
        sums = np.zeros(2)
        for box, whole, power in self._whole:
            sums += whole.total_variance(beam), np.sum(power * passed_by(beam, self._model[box].shape) ** 2)
        return sums

    def typical_signal(self, beam: Array) -> float:
        """Over the noise, of the emission that is detected in a `beam`. A mean by flux would see only a bright core."""
        heights = abs(filtered(self._model, passed_by(beam, self._model.shape))).ravel()
        heights *= 2 * np.pi * math.sqrt(np.linalg.det(beam)) / self._noise_level
        heights = np.append(heights[heights > _DETECTABLE], _DETECTABLE)
        return math.exp(np.average(np.log(heights), weights=np.sqrt(heights)))

    def sources(self, primary_beam: Array) -> tuple[MeasuredSource, ...]:
        """From the brightest down. `primary_beam` [x, y] is 0 where it is not known."""
        lit, places = self._regions[0] > 0, self._places
        labels = separate(self._height, lit, _LEAST_PEAK * self._faintest)
        known = primary_beam > 0
        gain = np.maximum(primary_beam, primary_beam[known].min()) if known.any() else np.ones(known.shape)
        beyond, found = self._model - self._drawn(self._rows[self._is_live]), []
        for number, box in enumerate(self._regions[1], 1):
            own, members = (self._regions[0][box] == number) * labels[box], self._regions[0][places] == number
            leftover = np.abs(beyond[box][own > 0]).sum()
            are_exact = members.any() and leftover <= _AS_GAUSSIANS * np.abs(self._model[box][own > 0]).sum()
            found += self._measure(box, own, np.flatnonzero(members), labels[places][members], are_exact, gain)
        return tuple(
            source
            if known[self._nearest(source.values[None])][0]
            else MeasuredSource(source.values, source.covariance, 0)
            for source in sorted(found, key=lambda source: -abs(source.values[FLUX]))
        )

    def _measure(
        self, box: Box, labels: Array, members: Array, owners: Array, are_exact: bool, gain: Array
    ) -> list[MeasuredSource]:
        """The sources of one connected region. `owners` are the labels of the Gaussians `members`."""
        model, rows = self._model[box], self._rows[members]
        is_point = self._is_live[members] & are_points(rows, self._instrument.beam_variance)
        apparent, on_sky, diffuse = {}, {}, []
        for label in np.unique(labels[labels > 0]).tolist():
            own, is_own = labels == label, owners == label
            is_lone_point = is_own.any() and is_point[is_own].all() and _is_mostly(rows[is_own], model[own])
            if is_own.any() and (are_exact or is_lone_point) and _has_one_sign(rows[is_own]):
                apparent[label], on_sky[label] = merged(rows[is_own]), merged(divided_by(rows[is_own], gain))
            elif model[own].sum():
                x, y = np.add(np.nonzero(own), [[box[0].start], [box[1].start]])
                apparent[label], on_sky[label] = (of_pixels(x, y, model[own] / each) for each in (1, gain[x, y]))
                diffuse.append(label)
        # A source with no Gaussian gets one to carry its errors, and one made of pixels a halo that it might have.
        bare = [label for label in apparent if label not in owners]
        added = [apparent[label] for label in bare] + [apparent[label] * _HALO for label in diffuse]
        rows, owners = np.vstack([rows, *added]), np.append(owners, bare + diffuse)
        corrected, covariances = divided_by(rows, gain), {label: np.zeros((6, 6)) for label in apparent}
        for group in _groups(rows, np.arange(len(rows))):
            changes = self._deviations(rows[group]) * (corrected[group, FLUX] / rows[group, FLUX])[:, None, None]
            for label in apparent.keys() & set(owners[group].tolist()):
                is_own = owners[group] == label
                covariances[label] += merged_covariance(corrected[group][is_own], changes[is_own], on_sky[label])
        found = []
        for label, values in on_sky.items():
            covariance = covariances[label]
            if label in bare and (are_exact or values[FLUX] ** 2 <= _DETECTED**2 * covariance[FLUX, FLUX]):
                continue
            covariance[FLUX, FLUX] += (self._left_over(apparent[label]) * values[FLUX]) ** 2
            if label in diffuse:  # the noise of its pixels, which no wide Gaussian follows
                beams = np.sum(gain[box][labels == label] ** -2.0) / (2 * np.pi * self._beam**2)
                covariance[FLUX, FLUX] += self._noise_level**2 * beams
            scale = np.array([apparent[label][FLUX] / values[FLUX], 1, 1, 1, 1, 1])
            found.append(MeasuredSource(values * scale, covariance * np.outer(scale, scale), scale[FLUX]))
        return found

    def _left_over(self, source: Array) -> float:
        """The share of flux that the residual would add to a source with a halo, in one Newton step."""
        rows = with_a_shape(source) * np.array([np.ones(6), _HALO])
        pairs = (rows[:, None, MOMENTS] + rows[:, MOMENTS]).reshape(4, 3) / 2
        curvature = self._instrument.visible(pairs).reshape(2, 2) + np.diag(
            (self._noise_level / (OPEN * rows[:, FLUX])) ** 2
        )
        step = np.linalg.lstsq(curvature, self._instrument.canvas.dots(rows, self._residual), rcond=1e-6)[0]
        return float(step.sum() / source[FLUX])

    @cached_property
    def _height(self) -> Array:
        return np.abs(smoothed(self._model, _BLUR * self._beam))

    @cached_property
    def _whole(self) -> list[tuple[Box, DiffuseErrors, Array]]:
        """All of the model as fields, each with its power on the real transform."""
        parts = []
        for box, field in self._as_fields(self._model):
            power = abs(fft.rfft2(self._model[box])) ** 2 / self._model[box].size
            power[:, 1:] *= 2
            parts.append((box, field, power))
        return parts

    @cached_property
    def _places(self) -> tuple[Array, ...]:
        return self._nearest(self._rows)

    @cached_property
    def _regions(self) -> tuple[Array, list[Box]]:
        """Labels [x, y] of the connected emission, and the box of each."""
        lit = self._height > _LIT * self._faintest
        lit[self._places] = True
        labels = ndimage.label(lit, np.ones((3, 3)))[0]
        return labels, ndimage.find_objects(labels)

    @cached_property
    def _rich(self) -> Array:
        """The model without the Gaussians that are taken at their word. Many that touch only draw some other shape."""
        live, variance = self._rows[self._is_live], self._instrument.beam_variance
        is_compact = principal_axes(live[:, MOMENTS])[0] < _COMPACT * variance
        return self._model - self._drawn(live[is_compact | ~in_intricate_islands(live, variance)])

    @cached_property
    def _diffuse(self) -> list[tuple[Box, DiffuseErrors, Array]]:
        return [
            (box, field, field.draws(self._instrument.dirty_in(box), self._instrument.psf))
            for box, field in self._as_fields(self._rich)
        ]

    def _as_fields(self, pixels: Array) -> list[tuple[Box, DiffuseErrors]]:
        parts, noise = [], self._noise.times(1 / self._deeper)
        for box in boxes_around(np.abs(pixels) > 0.1 * self._faintest, math.ceil(3 / self._instrument.longest)):
            seen = np.argwhere(np.abs(pixels[box]) > self._faintest / 2) + np.array([box[0].start, box[1].start])
            coverage = self._coverage_at(seen) if self._coverage_at and len(seen) else self._coverage
            parts.append((box, DiffuseErrors(pixels[box], coverage, noise, self._faintest / self._deeper)))
        return parts

    @cached_property
    def _gaussians(self) -> list[_Group]:
        """Those of the model, with errors that allow for the others of their region."""
        groups, regions = [], self._regions[0][self._places]
        for number in np.unique(regions[self._is_live]):
            for group in _groups(self._rows, np.flatnonzero(regions == number)):
                if (is_live := self._is_live[group]).any():
                    groups.append(_Group(self._rows[group][is_live], self._deviations(self._rows[group])[is_live]))
        return groups

    @cached_property
    def _halos(self) -> list[_Group]:
        """The flux that each region of rich emission may hold beyond what the shortest baselines see."""
        groups = []
        for number, box in enumerate(self._regions[1], 1):
            x, y = np.add(np.nonzero(self._regions[0][box] == number), [[box[0].start], [box[1].start]])
            if abs(self._rich[x, y].sum()) > _AS_GAUSSIANS * np.abs(self._model[x, y]).sum():
                rows = of_pixels(x, y, self._rich[x, y]) * np.array([np.ones(6), _HALO])
                groups.append(_Group(rows, self._deviations(rows)))
        return groups

    def _deviations(self, rows: Array) -> Array:
        # The uv cells must be fine enough for the fringes between the farthest of the rows.
        extent = np.ptp(rows[:, CENTRE], axis=0).max() + 3 * math.sqrt(rows[:, MOMENTS].max(initial=0)) + 8 * self._beam
        octave = math.ceil(math.log2(min(2 * extent, math.sqrt(_MOST_POINTS) / self._instrument.longest)))
        if self._coverage_at or octave not in self._binned:
            coverage = self._coverage_at(rows[:, CENTRE]) if self._coverage_at else self._coverage
            self._binned[octave] = coverage.binned(np.full(2, 2.0**-octave))
        return deviations(rows, self._binned[octave], self._noise, self._beam)

    def _drawn(self, rows: Array) -> Array:
        return drawn(rows, self._instrument, self._positive, self._drawn_to)

    def _nearest(self, rows: Array) -> tuple[Array, ...]:
        return tuple(np.clip(np.rint(rows[:, CENTRE]).astype(int), 0, np.array(self._model.shape) - 1).T)

    def _around(self, rows: Array, beam: Array | None) -> Box:
        reach = 4 * np.sqrt(rows[:, [3, 5]].clip(0) + (1 if beam is None else beam.diagonal())) + 1
        low, high = (rows[:, CENTRE] - reach).min(axis=0), (rows[:, CENTRE] + reach).max(axis=0)
        (x0, y0), (x1, y1) = (np.clip(np.rint(end).astype(int), 0, self._model.shape) for end in (low, high))
        return slice(x0, x1), slice(y0, y1)


class GainErrors:
    """What the gains leave open of every plane, in proportion to what they leave of the mean total intensity."""

    def __init__(self, rows: Array, changes: Array, model: Array, beam: Array) -> None:
        """`rows` are Gaussians that outline that `model` down to a `beam`, and `changes` draws of their errors."""
        self._rows, self._changes = rows, changes
        variance = pixel_variance(rows, changes, model.shape, beam)
        # [x, y]: the variance over the square of the brightness
        self.share = variance / np.maximum(filtered(model, passed_by(beam, model.shape)) ** 2, variance + 1e-300)

    def added_to(self, sources: tuple[MeasuredSource, ...], scale_error: float) -> tuple[MeasuredSource, ...]:
        """Each source takes the errors of the Gaussians that lie under it."""
        return tuple(replace(each, covariance=each.covariance + self._of(each, scale_error)) for each in sources)

    def _of(self, source: MeasuredSource, scale_error: float) -> Array:
        row, covariance = with_a_shape(source.values), np.zeros((6, 6))
        offsets = (self._rows[:, CENTRE] - row[CENTRE]).T
        spread = row[[3, 4, 4, 5]].reshape(2, 2) + np.eye(2)
        if (is_under := (offsets * np.linalg.solve(spread, offsets)).sum(axis=0) < _UNDER**2).any():
            rows = self._rows[is_under]
            scale = np.array([row[FLUX] / rows[:, FLUX].sum(), 1, 1, 1, 1, 1])
            covariance = merged_covariance(rows, self._changes[is_under], merged(rows)) * np.outer(scale, scale)
        covariance[FLUX, FLUX] += (scale_error * row[FLUX]) ** 2
        return covariance


def _has_one_sign(rows: Array) -> bool:
    return bool(abs(rows[:, FLUX].sum()) > 0.8 * np.abs(rows[:, FLUX]).sum())


def _is_mostly(rows: Array, pixels: Array) -> bool:
    return math.isclose(rows[:, FLUX].sum(), pixels.sum(), rel_tol=0.05)


def _groups(rows: Array, chosen: Array) -> list[Array]:
    """`chosen`, halved along its longer side until no part has too many."""
    if len(chosen) <= _MOST_ROWS:
        return [chosen] if len(chosen) else []
    centres = rows[chosen][:, CENTRE]
    order = chosen[np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")]
    return [group for half in np.array_split(order, 2) for group in _groups(rows, half)]
