"""From one finished plane to the error of each pixel, and to its separate sources."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.problem import Plane, Settings, State
from casa_dobclean.deconvolve.gaussians.coverage import Coverage
from casa_dobclean.deconvolve.gaussians.drawing import drawn
from casa_dobclean.deconvolve.gaussians.groups import are_points
from casa_dobclean.deconvolve.gaussians.instrument import Instrument
from casa_dobclean.deconvolve.gaussians.shapes import CENTRE, FLUX, MOMENTS
from casa_dobclean.deconvolve.joint.stack import Box, beam_sigma, smoothed
from casa_dobclean.deconvolve.uncertainty.posterior import (
    NoiseSpectrum,
    deviations,
    field_variance,
    hidden_scatter,
    pixel_variance,
)

_SADDLE = 0.1  # two peaks are separate sources if the pass between them is below this share of the lower


def separate(height: Array, lit: Array, least_peak: float) -> Array:
    """Labels [x, y] from 1 up, and 0 off `lit`. A peak below `least_peak` is part of any source that it touches."""
    summit = _summits(np.where(lit, height, -1))
    tops, basins = np.unique(summit[lit], return_inverse=True)
    labels = np.full(height.shape, -1)
    labels[lit] = basins
    peaks, owner = height.ravel()[tops], np.arange(len(tops))

    def root(basin: int) -> int:
        while owner[basin] != basin:
            basin = int(owner[basin])
        return basin

    for first, second, level in _passes(labels, height):
        lower, higher = sorted((root(first), root(second)), key=lambda basin: peaks[basin])
        if level > _SADDLE * peaks[lower] or peaks[lower] < least_peak:
            owner[lower] = higher
    sources = np.unique([root(basin) for basin in range(len(tops))], return_inverse=True)[1]
    return np.asarray(np.append(sources + 1, 0)[labels], int)


def _summits(height: Array) -> Array:
    """For each pixel, the flat index of the peak that steepest ascent leads to."""
    order = np.argsort(height, axis=None, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(order.size)
    uphill = order[ndimage.maximum_filter(rank.reshape(height.shape), 3)].ravel()
    while not np.array_equal(further := uphill[uphill], uphill):
        uphill = further
    return np.asarray(uphill.reshape(height.shape))


def _passes(labels: Array, height: Array) -> list[tuple[int, int, float]]:
    """The highest crossing between each two basins that touch, from the highest down."""
    found = []
    for here, there in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
        border = (labels[here] != labels[there]) & (np.minimum(labels[here], labels[there]) >= 0)
        found.append([labels[here][border], labels[there][border], np.minimum(height[here], height[there])[border]])
    crossings = np.hstack(found).T
    crossings = crossings[np.argsort(-crossings[:, 2], kind="stable")]
    highest = np.sort(np.unique(crossings[:, :2], axis=0, return_index=True)[1])
    return [(int(first), int(second), level) for first, second, level in crossings[highest].tolist()]


@dataclass(frozen=True, eq=False)
class MeasuredSource:
    values: Array  # (6,) as COMPONENT_COLUMNS: the Gaussian with the source's flux, centroid and second moments
    covariance: Array  # (6, 6)

    @property
    def is_resolved(self) -> bool:
        """Whether the variance along its major axis is over three times its error."""
        xx, xy, yy = self.values[MOMENTS]
        variances, axes = np.linalg.eigh([[xx, xy], [xy, yy]])
        x, y = axes[:, 1]
        slopes = np.array([x * x, 2 * x * y, y * y])
        return bool(variances[1] > 3 * np.sqrt(abs(slopes @ self.covariance[MOMENTS, MOMENTS] @ slopes)))


def merged(rows: Array) -> Array:
    """The one Gaussian with the moments of all `rows`, whose fluxes must not add up to zero."""
    flux = rows[:, FLUX].sum()
    centre = rows[:, FLUX] @ rows[:, CENTRE] / flux
    dx, dy = (rows[:, CENTRE] - centre).T
    spread = rows[:, FLUX] @ (rows[:, MOMENTS] + np.column_stack([dx * dx, dx * dy, dy * dy])) / flux
    return np.concatenate([[flux], centre, spread])


def of_pixels(x: Array, y: Array, values: Array) -> Array:
    """The same for pixels. Where they have both signs, the place and the shape are those of the prevailing one."""
    flux = values.sum()
    prevailing = np.maximum(values * (1 if flux >= 0 else -1), 0)
    whole = merged(np.column_stack([prevailing, x, y, np.zeros((len(x), 3))]))
    return np.concatenate([[flux], whole[1:]])


def merged_covariance(rows: Array, changes: Array, whole: Array) -> Array:
    """Of `whole`, from the `changes` (Gaussian, 6, draws) to the moments of each of `rows` about its own centre."""
    m, mx, my, mxx, mxy, myy = changes.transpose(1, 0, 2)
    dx, dy = (rows[:, CENTRE] - whole[CENTRE]).T[..., None]
    xx, xy, yy = (rows[:, MOMENTS] - whole[MOMENTS]).T[..., None]
    moved = [
        m * whole[FLUX],
        mx + m * dx,
        my + m * dy,
        mxx + 2 * mx * dx + m * (xx + dx * dx),
        mxy + mx * dy + my * dx + m * (xy + dx * dy),
        myy + 2 * my * dy + m * (yy + dy * dy),
    ]
    draws = np.sum(moved, axis=1) / whole[FLUX]
    return np.asarray(draws @ draws.T)


_BLUR = 0.6  # beam σ: points more than a beam and a quarter apart are separate sources
_LIT = 0.02  # times the noise, in a beam: the edge of a source
_LEAST_PEAK = 3.0  # times the noise, in a beam, for a source that touches a brighter one
_DETECTED = 4.0  # flux over its error, for a source that has no Gaussian to vouch for it
_AS_GAUSSIANS = 0.02  # of a region's flux: if no more than this lies in other pixels, its Gaussians describe it
_MOST_SCATTER = 0.75  # of the local brightness: emission of one sign cannot hide more
_UNSEEN = 0.3  # of the variance that a rough field would hide, for Gaussians that fit the data without one
_HALO = np.array([0.07, 1, 1, 4, 4, 4])  # twice as wide as its source, and open by 2.5% of its flux
_MOST_ROWS = 150  # Gaussians whose errors are found together; the time grows as the cube
_MOST_POINTS = 4000  # in the uv plane


@dataclass(frozen=True, eq=False)
class Assessment:
    error: Array  # [x, y] Jy/pixel: the standard deviation of each pixel of the model
    sources: tuple[MeasuredSource, ...]  # from the brightest down


def assess(plane: Plane, settings: Settings, state: State) -> Assessment:
    coverage = Coverage.of(plane.psf, plane.uv, plane.uv_weight)
    if not (coverage.weight.size and plane.residual.any()):
        return Assessment(np.zeros(plane.model.shape), ())
    return _Assessor(plane, settings, state, coverage).run()


class _Assessor:
    def __init__(self, plane: Plane, settings: Settings, state: State, coverage: Coverage) -> None:
        self._model, self._valid, self._coverage = plane.model, plane.valid, coverage
        self._spectrum, self._beam = NoiseSpectrum.of(plane, coverage), beam_sigma(plane.psf)
        self._faintest = math.sqrt(self._spectrum.variances(coverage).sum()) / (2 * np.pi * self._beam**2)  # Jy/pixel
        instrument = Instrument(plane, coverage)
        self._longest, self._rows = instrument.longest, state.components
        is_live = np.arange(len(self._rows)) < len(self._rows) - state.sketched
        self._is_point = is_live & are_points(self._rows, instrument.beam_variance)
        self._beyond_live, self._beyond_points = (
            plane.model - drawn(self._rows[chosen], instrument, settings.positive, state.drawn_to or math.inf)
            for chosen in (is_live, self._is_point)
        )
        # Pixels can hold a point between them only by ringing, which is not in the sky.
        self._ringing = plane.model - self._beyond_live - drawn(self._rows[is_live], instrument, True, math.inf)
        self._is_touched_up = state.touched_up and not state.has_pixels
        self._binned: dict[int, Coverage] = {}

    def run(self) -> Assessment:
        height = np.abs(smoothed(self._model, _BLUR * self._beam))
        lit = height > _LIT * self._faintest
        places = tuple(np.clip(np.rint(self._rows[:, CENTRE]).astype(int), 0, np.array(lit.shape) - 1).T)
        lit[places] = True
        regions = ndimage.label(lit, np.ones((3, 3)))[0]
        labels = separate(height, lit, _LEAST_PEAK * self._faintest)
        # Blank sky could hide emission at the level of the noise.
        variance = self._faintest**2 / (1 + (height / self._faintest) ** 2) + self._ringing**2
        rough = field_variance(self._beyond_points, self._coverage, self._spectrum)
        rough = np.minimum(rough, (_MOST_SCATTER * smoothed(np.abs(self._beyond_points), self._beam / 2)) ** 2)
        sources = []
        for number, box in enumerate(ndimage.find_objects(regions), 1):
            inside, members = regions[box] == number, np.flatnonzero(regions[places] == number)
            more, found = self._region(box, inside * labels[box], members, labels[places][members], inside * rough[box])
            variance[box] += more
            sources += found
        sources.sort(key=lambda source: -abs(source.values[FLUX]))
        return Assessment(np.sqrt(variance) * self._valid, tuple(sources))

    def _region(
        self, box: Box, labels: Array, members: Array, owners: Array, rough: Array
    ) -> tuple[Array, list[MeasuredSource]]:
        """The variance in one connected region, and its sources. `owners` are the labels of the Gaussians `members`."""
        model, corner = self._model[box], np.array([0, box[0].start, box[1].start, 0, 0, 0])
        rows, is_point = self._rows[members] - corner, self._is_point[members]
        leftover = np.abs(self._beyond_live[box][labels > 0]).sum()
        are_exact = bool(len(rows)) and leftover <= _AS_GAUSSIANS * np.abs(model[labels > 0]).sum()
        measured, diffuse = {}, []
        for label in np.unique(labels[labels > 0]).tolist():
            own, is_own = labels == label, owners == label
            is_lone_point = is_own.any() and is_point[is_own].all() and _is_mostly(rows[is_own], model[own])
            if is_own.any() and (are_exact or is_lone_point) and _has_one_sign(rows[is_own]):
                measured[label] = merged(rows[is_own])
            elif model[own].sum():
                x, y = np.nonzero(own)
                measured[label] = of_pixels(x, y, model[own])
                diffuse.append(label)
        # A source with no Gaussian gets one to carry its errors, and one made of pixels a halo that it might have.
        bare = [label for label in measured if label not in owners]
        added = [measured[label] for label in bare] + [measured[label] * _HALO for label in diffuse]
        rows, owners = np.vstack([rows, *added]), np.append(owners, bare + diffuse)
        drawn_here = np.append(is_point | are_exact | self._is_touched_up, np.zeros(len(added), bool))
        variance, covariances = np.zeros(model.shape), {label: np.zeros((6, 6)) for label in measured}
        for group in _groups(rows, np.arange(len(rows))):
            changes = deviations(rows[group], self._coverage_for(rows[group]), self._spectrum, self._beam)
            variance += pixel_variance(rows[group][drawn_here[group]], changes[drawn_here[group]], model.shape)
            for label in measured.keys() & set(owners[group].tolist()):
                is_own = owners[group] == label
                covariances[label] += merged_covariance(rows[group][is_own], changes[is_own], measured[label])
        if are_exact or self._is_touched_up:
            rough = np.minimum(_UNSEEN * rough, hidden_scatter(rows[drawn_here], self._longest, model.shape) ** 2)
        found = [
            MeasuredSource(values + corner, covariances[label])
            for label, values in measured.items()
            if label not in bare or (not are_exact and values[FLUX] ** 2 > _DETECTED**2 * covariances[label][0, 0])
        ]
        return variance + rough, found

    def _coverage_for(self, rows: Array) -> Coverage:
        """With uv cells fine enough for the fringes between the farthest of `rows`."""
        extent = np.ptp(rows[:, CENTRE], axis=0).max() + 3 * math.sqrt(rows[:, MOMENTS].max(initial=0)) + 8 * self._beam
        octave = math.ceil(math.log2(min(2 * extent, math.sqrt(_MOST_POINTS) / self._longest)))
        if octave not in self._binned:
            self._binned[octave] = self._coverage.binned(np.full(2, 2.0**-octave))
        return self._binned[octave]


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
