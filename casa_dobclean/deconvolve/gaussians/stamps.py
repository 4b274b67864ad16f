"""Gaussians on the pixel grid, true to their Fourier transforms over all measured baselines.

A Gaussian wider than a pixel is simply sampled. A narrower one would alias, so it is sampled on half pixels
and brought to whole ones by a kernel that is flat across the measured band. That rings a little below zero:
these images serve the fit, and `drawing.py` makes the one that is written out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import erfc

from casa_dobclean.core.arrays import Array
from casa_dobclean.deconvolve.gaussians.shapes import CENTRE, FLUX, MOMENTS, bounds, principal_axes

REACH = 4.5  # standard deviations drawn
_HALF_PIXEL_BLUR = 0.16  # pixels² added before sampling on half pixels, and taken out again by the kernel
_WIDEST_BAND = 0.42  # cycles per pixel; the kernel would grow without bound towards 0.5
_SPECTRUM = 0.8  # cycles per standard deviation, beyond which a Gaussian's transform is under 4e-6
_LOWEST_EXPONENT = -40.0  # keeps single precision clear of subnormal numbers, which are slow

Box = tuple[slice, slice]


class Canvas:
    """A `box` of the image on which Gaussians are drawn, for data that reach `longest` cycles per pixel."""

    def __init__(self, box: Box, longest: float) -> None:
        self.box = box
        self.origin = (box[0].start, box[1].start)
        self.shape = (box[0].stop - box[0].start, box[1].stop - box[1].start)
        self._longest, self._band = longest, min(longest, _WIDEST_BAND)
        self.aliased_below = max(0.7, 9 / (2 * np.pi**2 * (1 - 2 * self._band)))  # pixels²
        self._roll_off = (0.5 - self._band) / 3.5
        self.ringing = math.ceil(3.5 / (2 * np.pi * self._roll_off))  # pixels
        self._kernels: dict[int, Array] = {}

    def part(self, box: Box) -> Canvas:
        part = Canvas(box, self._longest)
        part._kernels = self._kernels
        return part

    def dots(self, rows: Array, image: Array) -> Array:
        """Σ image × Gaussian for each of `rows`, at unit flux."""
        return np.array([Stamp(self, *row[1:]).dot(image) for row in rows.tolist()])

    def dots_with_dirty(self, rows: Array, image: Array) -> Array:
        """The same for an image that holds only the measured baselines. Wide Gaussians need few of its pixels."""
        narrowest = np.sqrt(principal_axes(rows[:, MOMENTS])[1])
        low, high = bounds(rows, REACH)
        is_within = (low >= self.origin).all(axis=1) & (high < np.add(self.origin, self.shape)).all(axis=1)
        steps = (is_within / (self._longest + _SPECTRUM / narrowest)).astype(int).clip(1)
        sums = np.empty(len(rows))
        for step in np.unique(steps).tolist():
            coarse, own = np.ascontiguousarray(image[::step, ::step]), rows[steps == step]
            canvas = self if step == 1 else Canvas((slice(0, coarse.shape[0]), slice(0, coarse.shape[1])), 0)
            if step > 1:
                canvas.aliased_below = 0
                own = np.column_stack([own[:, FLUX], (own[:, CENTRE] - self.origin) / step, own[:, MOMENTS] / step**2])
            sums[steps == step] = canvas.dots(own, coarse)
        return sums

    def stamps(self, rows: Array) -> list[Stamp]:
        return [Stamp(self, *row[1:]) for row in rows.tolist()]

    def paint(self, stamps: Sequence[Stamp], fluxes: Array) -> Array:
        image = np.zeros(self.shape, np.float32)
        for stamp, flux in zip(stamps, fluxes.tolist(), strict=True):
            image[stamp.box] += flux * stamp.pixels()
        return image

    def draw(self, rows: Array) -> Array:
        image = np.zeros(self.shape, np.float32)
        for flux, *shape in rows.tolist():
            stamp = Stamp(self, *shape)
            image[stamp.box] += flux * stamp.pixels()
        return image

    def kernel(self, halves: int) -> Array:
        """The matrix from `halves` half pixels to the whole pixels that they reach, the first `ringing` before."""
        size = 1 << (halves - 1).bit_length()
        if size not in self._kernels:
            k = (np.arange(512) + 0.5) / 512
            response = erfc((k - 0.5) / (math.sqrt(2) * self._roll_off)) / 2
            response *= np.exp(2 * np.pi**2 * _HALF_PIXEL_BLUR * k**2)
            taps = 2 * (np.cos(np.pi * np.outer(np.arange(2 * self.ringing + 1), k)) * response).mean(axis=1)
            lag = np.abs(2 * (np.arange(size // 2 + 2 * self.ringing + 1)[:, None] - self.ringing) - np.arange(size))
            self._kernels[size] = (np.append(taps, 0)[np.minimum(lag, taps.size)] / 2).astype(np.float32)
        return self._kernels[size][: halves // 2 + 2 * self.ringing + 1, :halves]


class Stamp:
    """One unit-flux Gaussian, cut to the canvas."""

    __slots__ = ("_inverse", "_kernels", "_offsets", "_values", "box")

    def __init__(self, canvas: Canvas, x: float, y: float, xx: float, xy: float, yy: float) -> None:
        narrow = (xx + yy) / 2 - math.hypot((xx - yy) / 2, xy) < canvas.aliased_below
        if narrow:
            xx, yy = xx + _HALF_PIXEL_BLUR, yy + _HALF_PIXEL_BLUR
        axis = _half_pixel_axis if narrow else _pixel_axis
        span_x, dx, kernel_x = axis(canvas, x - canvas.origin[0], xx, canvas.shape[0])
        span_y, dy, kernel_y = axis(canvas, y - canvas.origin[1], yy, canvas.shape[1])
        self.box = (span_x, span_y)
        self._offsets = (dx, dy)
        self._kernels = None if kernel_x is None or kernel_y is None else (kernel_x, kernel_y)
        determinant = xx * yy - xy * xy
        self._inverse = (yy / determinant, -xy / determinant, xx / determinant)
        # Completing the square keeps the digits of a long, thin Gaussian.
        scale = math.sqrt(xx / (2 * determinant))
        values = scale * dy - (scale * xy / xx * dx)[:, None]
        values *= values
        np.subtract((dx * dx * (-0.5 / xx) - math.log(2 * np.pi * math.sqrt(determinant)))[:, None], values, out=values)
        self._values: Array = np.exp(np.maximum(values, _LOWEST_EXPONENT, out=values), out=values)

    def pixels(self) -> Array:
        if self._kernels is None:
            return self._values
        return np.asarray(self._kernels[0] @ self._values @ self._kernels[1].T)

    def _under(self, image: Array) -> Array:
        if self._kernels is None:
            return image[self.box]
        return np.asarray(self._kernels[0].T @ image[self.box] @ self._kernels[1])

    def dot(self, image: Array) -> float:
        """Σ image × stamp"""
        return float(np.einsum("ij,ij->", self._under(image), self._values))

    def flux_on(self, valid: Array | None) -> float:
        """The share of the flux that falls on the canvas, and there on `valid`."""
        return float(self.pixels().sum(dtype=np.float64)) if valid is None else self.dot(valid)

    def derivatives(self, image: Array) -> tuple[float, ...]:
        """`dot(image)`, then its derivatives by x, y, xx, xy and yy."""
        dx, dy = self._offsets
        product = self._under(image) * self._values
        sums = (dx**_POWERS) @ product @ (dy**_POWERS).T
        (total, sy, syy), (sx, sxy, _), (sxx, _, _) = sums.tolist()
        a, b, c = self._inverse
        return (
            total,
            a * sx + b * sy,
            b * sx + c * sy,
            (a * a * sxx + 2 * a * b * sxy + b * b * syy - a * total) / 2,
            a * b * sxx + (a * c + b * b) * sxy + b * c * syy - b * total,
            (b * b * sxx + 2 * b * c * sxy + c * c * syy - c * total) / 2,
        )


_POWERS = np.arange(3, dtype=np.float32)[:, None]


def _pixel_axis(canvas: Canvas, centre: float, variance: float, size: int) -> tuple[slice, Array, Array | None]:
    half = REACH * math.sqrt(variance)
    low = min(max(0, math.ceil(centre - half)), size)
    high = max(min(size, math.floor(centre + half) + 1), low)
    return slice(low, high), np.arange(high - low, dtype=np.float32) + (low - centre), None


def _half_pixel_axis(canvas: Canvas, centre: float, variance: float, size: int) -> tuple[slice, Array, Array | None]:
    half = REACH * math.sqrt(variance)
    first = max(math.floor(centre - half), -canvas.ringing)
    halves = 2 * max(min(math.ceil(centre + half), size + canvas.ringing) - first, 0) + 1
    kernel = canvas.kernel(halves)
    start = first - canvas.ringing
    low = min(max(0, start), size)
    high = max(min(size, start + len(kernel)), low)
    offsets = np.arange(halves, dtype=np.float32) / 2 + (first - centre)
    return slice(low, high), offsets, kernel[max(low - start, 0) :][: high - low]


def gradient(stamps: Sequence[Stamp], rows: Array, image: Array) -> Array:
    """The derivative of Σ image × model by every entry of `rows`."""
    derivatives = np.array([stamp.derivatives(image) for stamp in stamps]).reshape(rows.shape)
    derivatives[:, 1:] *= rows[:, FLUX, None]
    return derivatives
