"""The Hessian, from a sky to its dirty images: Σ over pointings of beam × (PSF ∗ beam × sky).

Stacks are [term, x, y]. The PSF of order k weighs each sample by (ν / ν₀ - 1)^k, and term q of the sky reaches term t
of the dirty image through the order t + q. The sky may have more terms, if there are PSFs for them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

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
    """One pointing at one frequency."""

    window: tuple[slice, slice]  # of the image
    beam: Array  # on the window: the primary beam, times the root of the pointing's weight
    gridded: Array  # the same for the beam that the residual is gridded with
    psf: Array  # with this frequency's share at its centre; its sides are the period of its convolution
    offset: float = 0.0  # ν / ν₀ - 1

    @property
    def sensitivity(self) -> Array:
        """Its part in CASA's image of the weight."""
        return np.asarray(self.beam * self.gridded * self.psf[self.psf.shape[0] // 2, self.psf.shape[1] // 2])


class MosaicHessian(PsfHessian):
    """dirty[t] = Σ_p δ_p^t g_p psf_p ∗ (b_p Σ_q δ_p^q sky[q]), over pointings and frequencies.

    Both sides are in CASA's flat-noise form: the beams b and g are divided by the mosaic's, and are 0 where not
    `valid`. Each pointing works on its own window, so the cost follows the mosaic's area.
    """

    is_convolution = False

    def __init__(self, pointings: Sequence[Pointing], valid: Array, psfs: Array, longest: float, terms: int) -> None:
        """`longest` is the longest baseline, in cycles per pixel."""
        super().__init__(psfs, terms)
        total = np.zeros(valid.shape)
        for pointing in pointings:
            total[pointing.window] += pointing.sensitivity
        scale = np.divide(valid, np.sqrt(total.clip(0)), out=np.zeros(valid.shape), where=total > 0)
        self._parts = []
        for each in pointings:
            beam = (each.beam * scale[each.window]).astype(np.float32)
            gridded = beam if each.gridded is each.beam else (each.gridded * scale[each.window]).astype(np.float32)
            convolver = LocalConvolver(each.psf, each.psf.shape, longest)
            self._parts.append((each.window, beam, gridded, convolver, np.float32(each.offset)))

    def _apply(self, sky: Array, terms: int) -> Array:
        dirty = np.zeros((terms, *sky.shape[1:]), np.float32)
        for window, beam, gridded, convolver, offset in self._parts:
            if (seen := beam * _at(offset, sky[(slice(None), *window)])).any():
                response = gridded * convolver(seen)
                for term in range(terms):
                    dirty[term][window] += offset**term * response
        return dirty


@dataclass(frozen=True, eq=False)
class Channel:
    hessian: Callable[[Array], Array]
    beam: Array  # its primary beam over that of the Taylor terms
    weight: Array  # its share of the residual, in each pixel
    offset: float  # ν / ν₀ - 1


class CubeHessian(PsfHessian):
    """dirty[t] = Σ_c δ_c^t weight_c H_c (beam_c Σ_q δ_c^q sky[q]): Taylor terms that are gridded as a cube."""

    is_convolution = False

    def __init__(self, channels: Sequence[Channel], psfs: Array, terms: int) -> None:
        super().__init__(psfs, terms)
        self._channels = channels

    def _apply(self, sky: Array, terms: int) -> Array:
        dirty = np.zeros((terms, *sky.shape[1:]), np.float32)
        for channel in self._channels:
            offset = np.float32(channel.offset)
            response = channel.weight * channel.hessian(channel.beam * _at(offset, sky))
            for term in range(terms):
                dirty[term] += offset**term * response
        return dirty


def _at(offset: np.float32, terms: Array) -> Array:
    """The Taylor series at one frequency."""
    return np.asarray(reduce(lambda total, term: total * offset + term, terms[::-1]))


def at_nodes(psfs: Array, half_width: float) -> tuple[Array, Array]:
    """Offsets δ within ±`half_width`, and a PSF for each, such that Σ δ^k psf is the PSF of each order k.

    Whatever is smooth across the band, such as a primary beam, can then be applied at those few frequencies.
    """
    if (count := len(psfs)) == 1:
        return np.zeros(1), psfs
    nodes, orders = np.cos(np.pi * (np.arange(count) + 0.5) / count), np.arange(count)
    mixing = np.linalg.inv(nodes ** orders[:, None]) / half_width**orders
    return half_width * nodes, np.tensordot(mixing, psfs, 1).astype(np.float32)
