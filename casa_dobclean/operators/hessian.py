"""The Hessian, from a sky to its dirty images: Σ over pointings of beam × (PSF ∗ beam × sky).

Stacks are [term, x, y]. The PSF of order k weighs each sample by (ν / ν₀ - 1)^k, and term q of the sky reaches term t
of the dirty image through the order t + q. The sky may have more terms, if there are PSFs for them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.execution import fft_workers

_SPILL = 24  # Fourier cells


class Convolver:
    """Convolves images of one `shape` with a PSF that peaks at its own centre, with no wrap-around.

    `transfer` is the PSF's spectrum on the padded `grid`, whose frequencies are `kx` and `ky`.
    """

    def __init__(self, psf: Array, shape: tuple[int, ...]) -> None:
        self.shape = (shape[0], shape[1])
        self.grid = (fft.next_fast_len(2 * shape[0] - 1, real=True), fft.next_fast_len(2 * shape[1] - 1, real=True))
        self._workers = fft_workers(self.grid[0] * self.grid[1])
        self.kx = fft.fftfreq(self.grid[0]).astype(np.float32)[:, None]
        self.ky = fft.rfftfreq(self.grid[1]).astype(np.float32)[None, :]
        lag_x, lag_y = (np.arange(1 - n, n) for n in self.shape)
        wrapped = np.zeros(self.grid, np.float32)
        wrapped[np.ix_(lag_x, lag_y)] = centre_of(psf, self.shape)
        self.transfer: Array = fft.rfft2(wrapped, workers=self._workers).real.copy()

    def spectrum(self, image: Array) -> Array:
        """The transform of `image`, padded with zeros. Rows of padding are never transformed."""
        rows = fft.rfft(image.astype(np.float32, copy=False), self.grid[1], axis=1, workers=self._workers)
        return np.asarray(fft.fft(rows, self.grid[0], axis=0, workers=self._workers, overwrite_x=True))

    def image(self, spectrum: Array) -> Array:
        """The inverse of `spectrum`, cut back to `shape`."""
        rows = fft.ifft(spectrum, axis=0, workers=self._workers)[: self.shape[0]]
        return np.asarray(fft.irfft(rows, self.grid[1], axis=1, workers=self._workers)[:, : self.shape[1]])

    def __call__(self, image: Array) -> Array:
        """out[p] = Σ_q psf[centre + p − q] image[q]"""
        spectrum = self.spectrum(image)
        spectrum *= self.transfer
        return self.image(spectrum)


class LocalConvolver:
    """A quicker convolution for a window: circular on `grid`, and only over the band that holds the data.

    It is right for pixels less than half of `grid` apart, short of the last few fringes.
    """

    def __init__(self, psf: Array, grid: tuple[int, ...], longest: float) -> None:
        self._grid, self._workers = grid, fft_workers(grid[0] * grid[1])
        crop = psf[tuple(slice(n // 2 - m // 2, n // 2 - m // 2 + m) for n, m in zip(psf.shape, grid, strict=True))]
        # Cutting the PSF spills a little of its spectrum past the longest baseline. A smooth edge keeps that local.
        beyond = (fft.rfftfreq(grid[1]) - longest) * grid[1] / _SPILL
        fade = np.cos(np.pi / 2 * np.clip(beyond[beyond < 1], 0, 1)) ** 2
        self._transfer = (self._forward(fft.ifftshift(crop), fade.size).real * fade).astype(np.float32)

    def _forward(self, image: Array, columns: int) -> Array:
        rows = fft.rfft(image.astype(np.float32, copy=False), self._grid[1], axis=1, workers=self._workers)
        return np.asarray(fft.fft(rows[:, :columns], self._grid[0], axis=0, workers=self._workers, overwrite_x=True))

    def __call__(self, image: Array) -> Array:
        spectrum = self._forward(image, self._transfer.shape[1])
        spectrum *= self._transfer
        rows = fft.ifft(spectrum, axis=0, workers=self._workers, overwrite_x=True)[: image.shape[0]]
        return np.asarray(fft.irfft(rows, self._grid[1], axis=1, workers=self._workers)[:, : image.shape[1]])


def centre_of(psf: Array, shape: tuple[int, ...]) -> Array:
    """The PSF at every offset between two pixels of an image of `shape`."""
    x, y = psf.shape[0] // 2, psf.shape[1] // 2
    return psf[x + 1 - shape[0] : x + shape[0], y + 1 - shape[1] : y + shape[1]]


class PsfHessian:
    """dirty[t] = Σ_q psfs[t + q] ∗ sky[q]: one pointing, with a beam of 1."""

    is_convolution = True

    def __init__(self, psfs: Array, terms: int = 1) -> None:
        self.psfs, self._terms = psfs, terms

    def __call__(self, sky: Array) -> Array:
        return self._apply(sky[None], 1)[0] if sky.ndim == 2 else self._apply(sky, self._terms)

    def _apply(self, sky: Array, terms: int) -> Array:
        first = self._orders[0]
        if len(sky) == terms == 1:
            return first(sky[0])[None]
        spectra = [first.spectrum(term) for term in sky]
        mixed = (sum(self._orders[t + q].transfer * each for q, each in enumerate(spectra)) for t in range(terms))
        return np.array([first.image(np.asarray(spectrum)) for spectrum in mixed])

    @cached_property
    def _orders(self) -> list[Convolver]:
        return [Convolver(psf, (psf.shape[0] // 2, psf.shape[1] // 2)) for psf in self.psfs]


class VaryingHessian(PsfHessian):
    """Any symmetric map `dirty` of one plane, which `psf` approximates nearby."""

    is_convolution = False

    def __init__(self, psf: Array, dirty: Callable[[Array], Array]) -> None:
        super().__init__(psf[None])
        self._dirty = dirty

    def _apply(self, sky: Array, terms: int) -> Array:
        return self._dirty(sky[0])[None]


@dataclass(frozen=True, eq=False)
class Pointing:
    window: tuple[slice, slice]  # of the image
    beam: Array  # on the window: the primary beam, times the root of the pointing's weight
    psfs: Array  # [order, x, y], peaking at the centre, whose sides are the period of its convolution


class MosaicHessian(PsfHessian):
    """dirty[t] = Σ_p b_p Σ_q psf_p[t + q] ∗ (b_p sky[q]), with b_p = beam_p / sqrt(Σ beam²) and 0 where not `valid`.

    Both sides are in CASA's flat-noise form, that is, multiplied by the mosaic's primary beam. Each pointing works on
    its own window, so the cost follows the mosaic's area.
    """

    is_convolution = False

    def __init__(self, pointings: Sequence[Pointing], valid: Array, psfs: Array, longest: float, terms: int) -> None:
        """`longest` is the longest baseline, in cycles per pixel."""
        super().__init__(psfs, terms)
        total = np.zeros(valid.shape)
        for pointing in pointings:
            total[pointing.window] += pointing.beam**2
        scale = np.divide(valid, np.sqrt(total), out=np.zeros(valid.shape), where=total > 0)
        self._parts = [
            (
                pointing.window,
                (pointing.beam * scale[pointing.window]).astype(np.float32),
                [LocalConvolver(psf, psf.shape, longest) for psf in pointing.psfs],
            )
            for pointing in pointings
        ]

    def _apply(self, sky: Array, terms: int) -> Array:
        dirty = np.zeros((terms, *sky.shape[1:]), np.float32)
        for window, beam, orders in self._parts:
            for q, term in enumerate(sky):
                if (seen := beam * term[window]).any():
                    for t in range(terms):
                        dirty[t][window] += beam * orders[t + q](seen)
        return dirty
