"""The image's PSF and coverage, and windows on them that are just large enough for a group of Gaussians."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.problem import Plane
from casa_dobclean.deconvolve.flux import ShortBaselines
from casa_dobclean.deconvolve.gaussians.coverage import Coverage, GaussianVisibilities
from casa_dobclean.deconvolve.gaussians.shapes import CENTRE, MOMENTS, bounds, decay, principal_axes
from casa_dobclean.deconvolve.gaussians.stamps import Box, Canvas
from casa_dobclean.dobclean.dictionary import longest_baseline
from casa_dobclean.operators.hessian import Convolver, LocalConvolver

_DRAWN = 4.2  # standard deviations that a new window holds, which leaves a Gaussian room to grow
_HELD = 3.3  # and that it must still hold, with 99.9% of the flux, for the fit to go on in it
_COUPLED = 2.8  # beyond this, the far wings of two Gaussians need not see each other through the PSF
_CELLS_PER_FRINGE = 1.5  # uv cells across the fringe of a group's two ends; the curvature need only be rough
_CACHED_PIXELS = 16_000_000  # of PSF spectra: at most 32 MB
_CACHED_POINTS = 1_000_000  # of binned coverages: 32 MB
_FAR = 30  # fringes, within which sources share a group, whose fit tells a source from a sidelobe
_CLEARANCE_STEP = 4  # pixels: a finer map of the distance to the edge would cost more than it saves
_COARSE_SPREAD = 32  # pixels: a coverage binned for this is enough for one Gaussian by itself


class Instrument:
    def __init__(self, plane: Plane, coverage: Coverage) -> None:
        self.shape = plane.residual.shape
        self.mask = plane.mask & plane.valid
        self.valid = None if plane.valid.all() else plane.valid
        self.psf, self.coverage = plane.psf, coverage
        self.longest = longest_baseline(coverage.uv)
        self.beam_variance = min(coverage.beam_variance, (0.5 / self.longest) ** 2)
        self.beam_area = 2 * np.pi * coverage.beam_variance  # pixels
        self.canvas = Canvas((slice(0, self.shape[0]), slice(0, self.shape[1])), self.longest)
        self._is_convolution = plane.hessian.is_convolution
        self.cutouts_are_exact = False  # whether they go through the whole response, which is slower than the PSF
        self._whole = plane.hessian
        self._convolvers: dict[tuple[int, ...], LocalConvolver] = {}
        self._binned: dict[tuple[int, ...], Coverage] = {}

    @property
    def coarse_coverage(self) -> Coverage:
        """Few uv points, enough for one Gaussian by itself."""
        return self._binned_for((_COARSE_SPREAD, _COARSE_SPREAD))

    @cached_property
    def short_baselines(self) -> ShortBaselines:
        natural = self.coverage.weight**2 / self.coverage.variance
        return ShortBaselines(self.coverage.uv, natural, self.shape)

    def dirty(self, model: Array) -> Array:
        return within(self.valid, np.asarray(self._whole(model), np.float32))

    def distrust_psf(self) -> bool:
        """Make cutouts use the true response from now on, and say whether that changes anything."""
        is_new = not (self._is_convolution or self.cutouts_are_exact)
        self.cutouts_are_exact = not self._is_convolution
        return is_new

    def dirty_in(self, box: Box) -> Callable[[Array], Array]:
        """`dirty`, exactly, from a model that lies in `box` to the same box."""
        shape = tuple(span.stop - span.start for span in box)
        if shape == self.shape:
            return self.dirty
        if self._is_convolution:
            return Convolver(self.psf, shape)

        def through_the_whole_image(part: Array) -> Array:
            model = np.zeros(self.shape, np.float32)
            model[box] = part
            return self.dirty(model)[box]

        return through_the_whole_image

    def draw(self, rows: Array) -> Array:
        return within(self.valid, self.canvas.draw(rows))

    def visible(self, moments: Array) -> Array:
        """Σ G × (PSF ∗ G) for unit flux: 1 for a point, and near 0 for what the array resolves out."""
        coverage = self.coarse_coverage
        exponent = 2 * decay(moments, coverage.uv).astype(np.float32)
        return np.asarray(np.exp(-np.minimum(exponent, 25)) @ coverage.weight)

    def spill(self, rows: Array) -> Array:
        """For unit flux, about the Σ G × (PSF ∗ G) that cutting each Gaussian at the edge of the data adds.

        The cut is sharp, so long baselines see it even where they resolve the Gaussian itself out.
        """
        power = np.zeros(len(rows))
        major, minor, _ = principal_axes(rows[:, MOMENTS])
        low, high = bounds(rows, _DRAWN)
        near = (low < 0).any(axis=1) | (high > np.array(self.shape) - 1).any(axis=1)
        if self.valid is not None:
            x, y = (np.rint(rows[:, CENTRE]).astype(int) // _CLEARANCE_STEP).T
            near |= self._clearance[x, y] < _DRAWN * np.sqrt(major)
        if near.any():
            lost = (1 - np.array([stamp.flux_on(self.valid) for stamp in self.canvas.stamps(rows[near])])).clip(1e-9, 1)
            sigmas = np.sqrt(-2 * np.log(lost))
            coverage = self.coarse_coverage
            falloff = np.outer(minor[near] / (1 + sigmas**2), 4 * np.pi**2 * (coverage.uv**2).sum(axis=0))
            power[near] = (lost * (1 + sigmas**2)) ** 2 * ((1 + falloff) ** -1.5 @ coverage.weight)
        return power

    @cached_property
    def _clearance(self) -> Array:
        """On a coarse grid, at least how many pixels lie between each place and the nearest that is not data."""
        assert self.valid is not None
        coarse = self.valid[::_CLEARANCE_STEP, ::_CLEARANCE_STEP]
        return np.asarray(_CLEARANCE_STEP * (ndimage.distance_transform_edt(coarse) - 2))

    @cached_property
    def _sidelobes(self) -> Array:
        """For each whole number of pixels, the most that |PSF| reaches at least so far from its peak, along x or y."""
        nx, ny = self.shape
        half = np.abs(self.psf[nx:])  # the other half is its mirror image
        highest = np.zeros(max(nx, ny) + 1)
        highest[:nx] = half.max(axis=1)
        np.maximum.at(highest, np.abs(np.arange(2 * ny) - ny), half.max(axis=0))
        return np.asarray(np.maximum.accumulate(highest[::-1])[::-1])

    def sidelobe_beyond(self, pixels: Array | float) -> Array:
        """The PSF's highest value at that distance or more, and in any case beyond its main lobe."""
        lobe = math.ceil(6 * math.sqrt(self.beam_variance)) + 1
        return np.asarray(self._sidelobes[np.minimum(np.maximum(pixels, lobe), max(self.shape)).astype(int)])

    @property
    def sidelobe(self) -> float:
        return float(self.sidelobe_beyond(0))

    @property
    def far_sidelobe(self) -> float:
        return float(self.sidelobe_beyond(_FAR / self.longest))

    def cutout(self, rows: Array) -> Cutout:
        return Cutout(self, rows)

    def box(self, rows: Array) -> Box:
        low, high = self._span(rows, _DRAWN)
        spans = []
        for start, stop, size in zip(low, high, self.shape, strict=True):
            length = min(size, _rounded_up(stop - start))
            first = min(max(round((start + stop - length) / 2), 0), size - length)
            spans.append(slice(first, first + length))
        return spans[0], spans[1]

    def _span(self, rows: Array, sigmas: float) -> tuple[Array, Array]:
        low, high = bounds(rows, sigmas)
        margin = self.canvas.ringing + 1 / self.longest
        return np.maximum(low.min(axis=0) - margin, 0), np.minimum(high.max(axis=0) + margin, self.shape)

    def convolver(self, rows: Array, shape: tuple[int, int]) -> LocalConvolver:
        low, high = self._span(rows, _COUPLED)
        grid = tuple(max(n, 2 * min(n, _rounded_up(reach))) for n, reach in zip(shape, high - low, strict=True))
        if grid not in self._convolvers:
            if sum(map(math.prod, self._convolvers)) > _CACHED_PIXELS:
                self._convolvers.clear()
            self._convolvers[grid] = LocalConvolver(self.psf, grid, self.longest)
        return self._convolvers[grid]

    def _spread(self, rows: Array) -> Array:
        low, high = bounds(rows, 1.0)
        return np.asarray(np.minimum(high.max(axis=0) - low.min(axis=0), self.shape) + 4 / self.longest)

    def points_for(self, rows: Array) -> float:
        """About how many uv points `response(rows)` has."""
        return float(
            min(self.coverage.weight.size, (_CELLS_PER_FRINGE * self.longest) ** 2 * self._spread(rows).prod())
        )

    def response(self, rows: Array) -> GaussianVisibilities:
        spread = tuple(_rounded_up(length) for length in self._spread(rows))
        return GaussianVisibilities(self._binned_for(spread), rows[:, CENTRE].mean(axis=0))

    def _binned_for(self, spread: tuple[int, ...]) -> Coverage:
        if spread not in self._binned:
            if sum(binned.weight.size for binned in self._binned.values()) > _CACHED_POINTS:
                self._binned.clear()
            self._binned[spread] = self.coverage.binned(1 / (_CELLS_PER_FRINGE * np.array(spread)))
        return self._binned[spread]


class Cutout:
    """A box of the image around `rows`, with what it takes to fit Gaussians there."""

    def __init__(self, instrument: Instrument, rows: Array) -> None:
        self._instrument, self._rows = instrument, rows
        self.mask, self.beam_variance = instrument.mask, instrument.beam_variance
        self.canvas = instrument.canvas.part(instrument.box(rows))
        self.spill = instrument.spill
        self.response = instrument.response(rows)
        self._valid = None if instrument.valid is None else instrument.valid[self.canvas.box]

    @cached_property
    def _convolver(self) -> Callable[[Array], Array]:
        if self._instrument.cutouts_are_exact:
            return self._instrument.dirty_in(self.canvas.box)
        return self._instrument.convolver(self._rows, self.canvas.shape)

    def dirty(self, model: Array) -> Array:
        return within(self._valid, self._convolver(within(self._valid, model)))

    def holds(self, rows: Array) -> bool:
        low, high = bounds(rows, _HELD)
        starts, stops = np.array([(span.start, span.stop) for span in self.canvas.box]).T
        return bool(((low.clip(min=0) >= starts) & (high.clip(max=self._instrument.shape) <= stops)).all())


def within(valid: Array | None, image: Array) -> Array:
    """`image`, zeroed in place where it is not data."""
    if valid is not None:
        image *= valid
    return image


def _rounded_up(length: float) -> int:
    """The next of a few sizes per octave that FFTs like, so that windows can share what is cached."""
    unit = 2 ** max(1, math.floor(math.log2(max(length, 1))) - 3)
    return int(unit * next(steps for steps in (4, 6, 8, 9, 10, 12, 15, 16) if unit * steps >= length))
