"""The finder: the residual filtered by each DoB atom, each band on the smallest grid that holds it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..convolve import fft_workers
from ..dictionary import Atom, Dictionary
from ..problem import Array
from ..statistics import robust_rms
from .coverage import Coverage, Response

_SAMPLES_PER_FRINGE = 3
_SMALLEST_GRID = 32
_NOISE_SAMPLES = 64  # along each axis


@dataclass(frozen=True)
class Band:
    """One band, scaled so that white noise has the rms that it has in the residual image."""

    atom: Atom
    weight: float  # the share of the imaging weight that the atom holds
    centre: Array  # (2,) a typical uv point among the data that it holds
    image: Array
    step: tuple[float, float]  # image pixels per band pixel
    scatter: float  # robust rms over the field

    def peaks(self, allowed: Array, floor: float, fraction: float, positive: bool, most: int) -> Array:
        """Rows of x, y and height for the highest local maxima above `floor`, within `allowed`."""
        height = self.image if positive else np.abs(self.image)
        x, y = np.nonzero(height > floor)
        pixel_x, pixel_y = _pixels(x, self.step[0], allowed.shape[0]), _pixels(y, self.step[1], allowed.shape[1])
        inside = allowed[pixel_x, pixel_y]
        x, y = x[inside], y[inside]
        high = height[x, y] >= fraction * height[x, y].max(initial=0)
        x, y = x[high], y[high]
        rivals = np.zeros((height.shape[0] + 2, height.shape[1] + 2), height.dtype)
        values = rivals[x + 1, y + 1] = height[x, y]
        for dx, dy in ((0, 1), (2, 1), (1, 0), (1, 2), (0, 0), (0, 2), (2, 0), (2, 2)):
            higher = values >= rivals[x + dx, y + dy]
            x, y, values = x[higher], y[higher], values[higher]
        best = np.argsort(-values, kind="stable")[:most]
        x, y = x[best], y[best]
        return np.column_stack([x * self.step[0], y * self.step[1], self.image[x, y]])


def _pixels(index: Array, step: float, size: int) -> Array:
    return np.asarray(np.minimum(np.rint(index * step).astype(int), size - 1))


class Finder:
    def __init__(self, dictionary: Dictionary, coverage: Coverage, valid: Array) -> None:
        self._valid = valid
        self._grid = tuple(fft.next_fast_len(n, real=True) for n in valid.shape)
        self._filters = []
        coverage = coverage.binned(1 / np.array(valid.shape))
        self.cells = 1 / float((coverage.weight**2).sum())
        self.cells = float(np.sqrt(coverage.weight).sum() ** 2)
        self._response = Response(coverage, np.array(valid.shape) / 2)
        self._squares = []
        for atom in dictionary.atoms:
            at_samples = atom.dob_spectrum(coverage.uv[0], coverage.uv[1])
            weight = float(coverage.weight @ at_samples**2)
            if weight > 0:
                shape = tuple(self._band_size(atom, n) for n in self._grid)
                kx, ky = self._indices(shape)
                inside = atom.dob_spectrum(kx[:, None] / self._grid[0], ky[None, :] / self._grid[1])
                scale = shape[0] * shape[1] / (self._grid[0] * self._grid[1] * math.sqrt(weight))
                held = coverage.weight * at_samples**2 / weight
                centre = np.sqrt(held @ ((coverage.uv[0] + 1j * coverage.uv[1]) ** 2))
                radius = held @ np.hypot(*coverage.uv)
                centre = radius * np.array([np.cos(np.angle(centre)), np.sin(np.angle(centre))])
                self._squares.append(held)
                self._filters.append((atom, atom.weight * float(coverage.weight @ np.abs(at_samples)), centre, shape, (scale * inside).astype(np.float32)))

    @staticmethod
    def _band_size(atom: Atom, size: int) -> int:
        wanted = max(_SMALLEST_GRID, math.ceil(_SAMPLES_PER_FRINGE * atom.reach * size))
        return min(size, int(fft.next_fast_len(wanted, real=True)))

    @staticmethod
    def _indices(shape: tuple[int, ...]) -> tuple[Array, Array]:
        return np.rint(fft.fftfreq(shape[0]) * shape[0]).astype(int), np.arange(shape[1] // 2 + 1)

    def rms_of(self, rows: Array) -> Array:
        """The scatter that each band would have if the residual were these components, with their phases scrambled."""
        if not len(rows):
            return np.zeros(len(self._squares))
        brightest = rows[np.argsort(-np.abs(rows[:, 0]))[:100]]
        power = (self._response.total(brightest).reshape(2, -1).astype(float) ** 2).sum(axis=0)
        return np.sqrt(np.array(self._squares) @ power / 2)

    def bands(self, image: Array) -> Iterator[Band]:
        spectrum = fft.rfft2(image, self._grid, workers=fft_workers(image.size))
        cropped: Array = np.empty(0)
        for atom, weight, centre, shape, response in self._filters:
            if cropped.shape != response.shape:
                kx, ky = self._indices(shape)
                cropped = spectrum[kx, : ky.size]
            band = fft.irfft2(cropped * response, shape, workers=fft_workers(response.size), overwrite_x=True)
            step = (self._grid[0] / shape[0], self._grid[1] / shape[1])
            band = band[: math.ceil(image.shape[0] / step[0]), : math.ceil(image.shape[1] / step[1])]
            yield Band(atom, weight, centre, band, step, self._scatter(band, step))

    def _scatter(self, band: Array, step: tuple[float, float]) -> float:
        x, y = (np.arange(0, n, max(1, n // _NOISE_SAMPLES)) for n in band.shape)
        valid = self._valid[np.ix_(_pixels(x, step[0], self._valid.shape[0]), _pixels(y, step[1], self._valid.shape[1]))]
        return robust_rms(band[np.ix_(x, y)][valid])
