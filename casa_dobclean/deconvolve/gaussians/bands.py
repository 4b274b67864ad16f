"""The finder: the residual filtered by each DoB atom, each band on the smallest grid that holds it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.execution import fft_workers
from casa_dobclean.core.problem import robust_rms
from casa_dobclean.deconvolve.gaussians.coverage import Coverage, GaussianVisibilities
from casa_dobclean.deconvolve.gaussians.shapes import FLUX
from casa_dobclean.dobclean.dictionary import Atom, Dictionary

_SAMPLES_PER_FRINGE = 3  # finds a peak to a sixth of a fringe; the fit does the rest
_SMALLEST_GRID = 32  # cells, which give a band's scatter enough samples
_NOISE_SAMPLES = 48  # along each axis: the scatter is then good to a few percent
_MOST_CELLS = 1024  # along each axis of the uv plane, for the bands' statistics
_LEAKING = 0.03  # the share of the weight that the image's edge scatters across one uv cell
_BRIGHTEST = 100  # components, which hold nearly all of the model's signal


@dataclass(frozen=True)
class Filter:
    """A DoB atom on the band's own grid, scaled so that white noise keeps the rms that it has in the residual."""

    atom: Atom
    grid: tuple[int, ...]
    response: Array
    weight: float  # the share of the imaging weight that the atom holds
    centre: Array  # (2,) a typical uv point among its data
    amplification: float  # its thermal noise over that of natural weights


@dataclass(frozen=True)
class Band:
    filter: Filter
    image: Array
    step: Array  # (2,) image pixels per band pixel
    scatter: float  # robust rms over the field

    def peaks(self, mask: Array, floor: float, fraction: float, sign: int, most: int) -> tuple[Array, Array]:
        """Pixels (n, 2) and heights of the highest local maxima on `mask`, above `floor` and `fraction` of the top."""
        height = sign * self.image if sign else np.abs(self.image)
        top = np.unravel_index(height.argmax(), height.shape)
        if height[top] <= floor:
            return np.zeros((0, 2), int), np.zeros(0)
        if mask[_pixels(np.array(top), self.step, mask.shape)]:
            floor = max(floor, fraction * height[top])
        spots = np.array(np.divmod(np.flatnonzero(height > floor), height.shape[1]))
        spots = spots[:, mask[_pixels(spots, self.step, mask.shape)]]
        values, lowest = height[tuple(spots)], fraction * height[tuple(spots)].max(initial=0)
        last = np.array(height.shape)[:, None, None] - 1
        for shifts in ([[-1, 1, 0, 0], [0, 0, -1, 1]], [[-1, -1, 1, 1], [-1, 1, -1, 1]]):
            rivals = np.clip(spots[:, None] + np.array(shifts)[..., None], 0, last)
            # A slope that climbs out of the mask peaks at its border.
            higher = (height[tuple(rivals)] > values) & mask[_pixels(rivals, self.step, mask.shape)]
            summit = ~higher.any(axis=0) & (values >= lowest)
            spots, values = spots[:, summit], values[summit]
        best = np.argsort(-values, kind="stable")[:most]
        return np.column_stack(_pixels(spots[:, best], self.step, mask.shape)), values[best]


def _pixels(indices: Array | list[Array], step: Array, shape: tuple[int, ...]) -> tuple[Array, ...]:
    return tuple(np.minimum((i * s + 0.5).astype(int), n - 1) for i, s, n in zip(indices, step, shape, strict=True))


class Finder:
    def __init__(self, dictionary: Dictionary, coverage: Coverage, valid: Array) -> None:
        self._valid = valid
        self._grid = tuple(fft.next_fast_len(n, real=True) for n in valid.shape)
        coverage = coverage.binned(1 / np.minimum(valid.shape, _MOST_CELLS))
        self.cells = float(np.sqrt(coverage.weight).sum() ** 2)  # roughly how many independent uv cells hold data
        self._response = GaussianVisibilities(coverage, np.array(valid.shape) / 2)
        self._filters: list[Filter] = []
        self._shares: list[Array] = []  # of each band's variance, by uv point
        radius, doubled = np.hypot(*coverage.uv), (coverage.uv[0] + 1j * coverage.uv[1]) ** 2
        for atom in dictionary.atoms:
            near = slice(0, int(np.searchsorted(radius, atom.reach, "right")))
            passed, weight = atom.dob_spectrum(*coverage.uv[:, near]), coverage.weight[near]
            power = float(weight @ passed**2)
            if power > 0:
                share = weight * passed**2 / power
                angle = np.angle(share @ doubled[near]) / 2
                grid, response = self._on_own_grid(atom, math.sqrt(power + _leakage(atom, coverage, min(valid.shape))))
                centre = share @ radius[near] * np.array([np.cos(angle), np.sin(angle)])
                amplification = math.sqrt(coverage.variance[near] @ passed**2 / power)
                held = atom.weight * float(weight @ np.abs(passed))
                self._filters.append(Filter(atom, grid, response, held, centre, amplification))
                self._shares.append(share)

    def _on_own_grid(self, atom: Atom, norm: float) -> tuple[tuple[int, ...], Array]:
        wanted = (max(_SMALLEST_GRID, math.ceil(_SAMPLES_PER_FRINGE * atom.reach * n)) for n in self._grid)
        grid = tuple(min(n, fft.next_fast_len(m, real=True)) for n, m in zip(self._grid, wanted, strict=True))
        kx, ky = ((k / n).astype(np.float32) for k, n in zip(_frequencies(grid), self._grid, strict=True))
        scale = math.prod(grid) / math.prod(self._grid) / norm
        return grid, (scale * atom.dob_spectrum(kx[:, None], ky)).astype(np.float32)

    def __bool__(self) -> bool:
        return bool(self._filters)

    def rms_of(self, rows: Array) -> Array:
        """Each band's rms over the field if the residual were the dirty image of `rows`."""
        brightest = rows[np.argsort(-np.abs(rows[:, FLUX]), kind="stable")[:_BRIGHTEST]]
        unit = float(np.abs(brightest[:, FLUX]).max(initial=1e-30))
        power = np.abs(self._response.total(brightest, unit)).astype(float) ** 2
        return unit * np.sqrt([share @ power[: share.size] / 2 for share in self._shares])

    def bands(self, residual: Array) -> list[Band]:
        spectrum = fft.rfft2(residual, self._grid, workers=fft_workers(residual.size))
        crops: dict[tuple[int, ...], Array] = {}
        bands = []
        for each in self._filters:
            if each.grid not in crops:
                kx, ky = _frequencies(each.grid)
                crops = {each.grid: spectrum[kx, : ky.size]}
            image = fft.irfft2(crops[each.grid] * each.response, each.grid, workers=fft_workers(math.prod(each.grid)))
            step = np.divide(self._grid, each.grid)
            image = image[tuple(slice(math.ceil(n / s)) for n, s in zip(residual.shape, step, strict=True))]
            bands.append(Band(each, image, step, self._scatter(image, step)))
        return bands

    def _scatter(self, image: Array, step: Array) -> float:
        strides = [max(1, n // _NOISE_SAMPLES) for n in image.shape]
        indices = [np.arange(0, n, stride) for n, stride in zip(image.shape, strides, strict=True)]
        x, y = _pixels(indices, step, self._valid.shape)
        return robust_rms(image[:: strides[0], :: strides[1]][self._valid[x[:, None], y]])


def _leakage(atom: Atom, coverage: Coverage, size: int) -> float:
    """The weight that the image's edges scatter into a band from around it. A nearly empty band holds little else."""
    around = np.hypot(*coverage.uv) < 2 * atom.reach + 4 / size
    return _LEAKING * float(coverage.weight @ around) / max(atom.reach * size, 1)


def _frequencies(grid: tuple[int, ...]) -> tuple[Array, Array]:
    """The indices of a real transform on `grid`, within any larger one."""
    return np.rint(fft.fftfreq(grid[0]) * grid[0]).astype(int), np.arange(grid[1] // 2 + 1)
