"""Convolutions of many images at once, over their last two axes, in single precision."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.threads import fft_workers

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


class Colouring:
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
