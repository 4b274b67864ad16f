"""Planes side by side, in units of their noise, and convolutions of them all at once."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.execution import fft_workers
from casa_dobclean.core.problem import Hessian, robust_rms

Box = tuple[slice, slice]


def boxes_around(lit: Array, margin: int) -> list[Box]:
    """Boxes that hold all of `lit` with `margin` pixels to spare, do not overlap, and have sides that FFTs like."""
    covered = ndimage.maximum_filter(lit, 2 * margin + 1)
    while True:
        boxes = [
            (_quick(x, lit.shape[0]), _quick(y, lit.shape[1]))
            for x, y in ndimage.find_objects(ndimage.label(covered)[0])
        ]
        filled = np.zeros_like(covered)
        for box in boxes:
            filled[box] = True
        if np.array_equal(filled, covered):
            return boxes
        covered = filled


def _quick(span: slice, size: int) -> slice:
    length = min(fft.next_fast_len(span.stop - span.start, real=True), size)
    start = min(max((span.start + span.stop - length) // 2, 0), size - length)
    return slice(start, start + length)


_SPILL = 8  # Fourier cells past the longest baseline, into which cutting the PSF spreads its spectrum


class Blurrer:
    """out[..., p] = Σ_q psf[..., centre + p − q] image[..., q], with no wrap-around, for images of `shape`.

    `psfs` has one PSF for each image, or one for all. Nothing is measured beyond `longest`, in cycles per pixel.
    """

    def __init__(self, psfs: Sequence[Array], shape: Sequence[int], longest: float) -> None:
        self.shape = shape[0], shape[1]
        self.grid = fft.next_fast_len(2 * shape[0], real=True), fft.next_fast_len(2 * shape[1], real=True)
        self._workers = fft_workers(len(psfs) * math.prod(self.grid))
        self._columns = min(self.grid[1] // 2 + 1, math.ceil(longest * self.grid[1]) + _SPILL)
        self.transfer = np.array([self._transfer(psf) for psf in psfs])

    def _transfer(self, psf: Array) -> Array:
        x, y = (np.arange(1 - n, n) for n in self.shape)
        wrapped = np.zeros(self.grid, np.float32)
        wrapped[np.ix_(x, y)] = psf[np.ix_(psf.shape[0] // 2 + x, psf.shape[1] // 2 + y)]
        return np.asarray(self._spectrum(wrapped).real)

    def _spectrum(self, images: Array) -> Array:
        rows = fft.rfft(images.astype(np.float32, copy=False), self.grid[1], workers=self._workers)
        return np.asarray(fft.fft(rows[..., : self._columns], self.grid[0], axis=-2, workers=self._workers))

    def __call__(self, images: Array) -> Array:
        spectrum = self._spectrum(images)
        spectrum *= self.transfer
        rows = fft.ifft(spectrum, axis=-2, workers=self._workers, overwrite_x=True)[..., : self.shape[0], :]
        return np.asarray(fft.irfft(rows, self.grid[1], workers=self._workers)[..., : self.shape[1]])


def radii(shape: Sequence[int]) -> Array:
    """Cycles per pixel at each cell of a real transform."""
    return np.asarray(np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])))


def power_law(shape: Sequence[int], knee: float, slope: float) -> Array:
    """(1 + (k / knee)²)^(−slope / 2), scaled so that it turns white noise into a field of the same variance."""
    spectrum = (1 + (radii(shape) / knee) ** 2) ** (-slope / 2)
    return np.asarray(spectrum / np.linalg.norm(fft.irfft2(spectrum, shape)), np.float32)


def filtered(images: Array, spectrum: Array) -> Array:
    """A circular convolution."""
    workers = fft_workers(images.size)
    transform = fft.rfft2(images, workers=workers)
    transform *= spectrum
    return np.asarray(fft.irfft2(transform, images.shape[-2:], workers=workers, overwrite_x=True))


class PriorRoot:
    """The linear map from white noise to fields of `shape` with the amplitude `spectrum`, and its transpose.

    The noise is held as its Fourier coefficients, which saves a transform each way.
    """

    def __init__(self, shape: Sequence[int], spectrum: Array) -> None:
        self._shape = tuple(shape)
        column = np.arange(spectrum.shape[-1])
        copies = np.where((column == 0) | (2 * column == shape[1]), 1, 2).astype(np.float32)  # with the mirror image
        self._forward, self._back = spectrum / np.sqrt(copies), spectrum * np.sqrt(copies)
        self.white_shape = (shape[0], 2 * column.size)

    def __call__(self, white: Array) -> Array:
        spectrum = np.ascontiguousarray(white).view(np.complex64) * self._forward
        workers = fft_workers(white.size)
        return np.asarray(fft.irfft2(spectrum, self._shape, norm="ortho", workers=workers, overwrite_x=True))

    def transposed(self, fields: Array) -> Array:
        spectrum = fft.rfft2(fields.astype(np.float32, copy=False), norm="ortho", workers=fft_workers(fields.size))
        spectrum *= self._back
        return np.asarray(spectrum.view(np.float32))


def smoothed(images: Array, sigma: float) -> Array:
    """Under a round Gaussian of `sigma` pixels. Exactly zero far from all that is not."""
    return np.asarray(ndimage.gaussian_filter(images, (0,) * (images.ndim - 2) + (sigma, sigma), mode="constant"))


def beam_sigma(psf: Array) -> float:
    """Pixels: the round Gaussian that falls from its peak as fast as the PSF does."""
    x, y = psf.shape[0] // 2, psf.shape[1] // 2
    beside = float(psf[x + 1, y] + psf[x, y + 1]) / (2 * float(psf[x, y]))
    return math.sqrt(-0.5 / math.log(min(max(beside, 0.2), 1 - 1e-4)))


def seen_share(psf: Array, sigma: float) -> float:
    """Σ G × (PSF ∗ G) for a round Gaussian of unit flux: 1 for a point, and near 0 for what is resolved out."""
    x, y = (np.exp(-((np.arange(n) - n // 2) ** 2) / (4 * sigma**2)) for n in psf.shape)
    return float(x @ psf @ y / (x.sum() * y.sum()))


SIGNIFICANT = 3.0  # σ per beam
_PER_BEAM = 3.0  # chi-squared: a Gaussian has six parameters, and covers two beams or more
_LAGS = (1, 2)  # Hanning smoothing ties the noise of channels up to two apart
_SAMPLES = 64  # along each axis


@dataclass(frozen=True)
class Stack:
    """Images are (Stokes, channel, x, y), over the typical noise of a plane. Q and U may share a stack."""

    model: Array  # per pixel: what each plane gave by itself
    residual: Array  # per beam: the data minus `model`
    allowed: Array  # bool: where the model may change
    weight: Array  # (Stokes, channel, 1, 1): 1 / variance of each plane's noise, or 0 if it has no data
    psfs: Sequence[Array]  # one for each channel
    longest: float  # cycles per pixel
    hessians: Mapping[tuple[int, int], Hessian]  # of the planes for which the PSF is only nearly right
    corner: tuple[int, int] = (0, 0)  # of these images, in the Hessians'

    @cached_property
    def beam(self) -> float:
        """σ in pixels."""
        return beam_sigma(self.psf)

    @property
    def beam_area(self) -> float:
        return 2 * np.pi * self.beam**2

    @property
    def psf(self) -> Array:
        """That of the deepest channel."""
        return self.psfs[int(self.weight.sum(axis=0).argmax())]

    @cached_property
    def blur(self) -> Blurrer:
        return Blurrer(self.psfs, self.model.shape[2:], self.longest)

    @cached_property
    def brightness(self) -> Array:
        """About the restored model's size, per beam."""
        return smoothed(np.abs(self.model), self.beam) * self.beam_area

    @cached_property
    def fitted_noise(self) -> Array:
        """(Stokes, channel): the chi-squared that each plane's own model may owe to fitting the noise."""
        return np.asarray(_PER_BEAM * (self.brightness > SIGNIFICANT).sum(axis=(2, 3)) / self.beam_area)

    def within(self, box: Box) -> Stack:
        model, residual, allowed = (each[..., box[0], box[1]] for each in (self.model, self.residual, self.allowed))
        corner = self.corner[0] + box[0].start, self.corner[1] + box[1].start
        return dataclasses.replace(self, model=model, residual=residual, allowed=allowed, corner=corner)

    def dirty(self, sky: Array) -> Array:
        """What `blur` approximates."""
        dirty = self.blur(sky)
        box = tuple(slice(start, start + side) for start, side in zip(self.corner, sky.shape[2:], strict=True))
        for place, hessian in self.hessians.items():
            whole = np.zeros([side // 2 for side in hessian.psfs.shape[1:]], np.float32)
            whole[box] = sky[place]
            dirty[place] = hessian(whole)[box]
        return dirty

    def judge(self, model: Array) -> tuple[Array, Array]:
        """The residual that `model` leaves, and by how much it raises each plane's chi-squared."""
        change = model - self.model
        residual = self.residual - self.dirty(change)
        return residual, -(self.weight * (self.residual + residual) * change).sum(axis=(2, 3), dtype=float)


def channels_per_measurement(residual: Array) -> float:
    """1 + 2 Σ ρ(lag): how many channels hold one independent sample of the noise. Smoothing makes it more than 1."""
    x, y = (max(1, n // _SAMPLES) for n in residual.shape[2:])
    sample = residual[..., ::x, ::y]
    total = 1.0
    for lag in _LAGS:
        first, second = sample[:, lag:], sample[:, :-lag]
        both = (first != 0) & (second != 0)
        added, subtracted = (robust_rms(each[both]) ** 2 for each in (first + second, first - second))
        total += 2 * max(added - subtracted, 0) / (added + subtracted or 1)
    return total
