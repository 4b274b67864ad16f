"""How a sky becomes dirty images where that is more than one convolution: over Taylor terms, and in a mosaic.

Stacks are [term, x, y]. The PSF of order k weighs each sample by (ν / ν₀ - 1)^k, and term q of the sky reaches term t
of the dirty image through the order t + q. The sky may have more terms, if there are PSFs for them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from casa_dobclean.core.arrays import Array

from .convolve import Convolver, LocalConvolver


class Response(Protocol):
    psfs: Array  # [order, 2 nx, 2 ny]: what it is near any one pixel

    def __call__(self, sky: Array) -> Array:
        """Jy/pixel to Jy/beam, both stacks. It is symmetric."""


class TermResponse:
    """dirty[t] = Σ_q psfs[t + q] ∗ sky[q]"""

    def __init__(self, psfs: Array, shape: tuple[int, int], terms: int) -> None:
        self.psfs, self._terms, self._orders = psfs, terms, [Convolver(psf, shape) for psf in psfs]

    def __call__(self, sky: Array) -> Array:
        first = self._orders[0]
        spectra = [first.spectrum(term) for term in sky]
        mixed = (sum(self._orders[t + q].transfer * each for q, each in enumerate(spectra)) for t in range(self._terms))
        return np.array([first.image(np.asarray(spectrum)) for spectrum in mixed])


@dataclass(frozen=True, eq=False)
class Pointing:
    window: tuple[slice, slice]  # of the image
    beam: Array  # on the window: the primary beam, times the root of the pointing's weight
    psfs: Array  # [order, x, y], peaking at the centre, whose sides are the period of its convolution


class MosaicResponse:
    """dirty[t] = Σ_p b_p Σ_q psf_p[t + q] ∗ (b_p sky[q]), with b_p = beam_p / sqrt(Σ beam²) and 0 where not `valid`.

    Both sides are in CASA's flat-noise form, that is, multiplied by the mosaic's primary beam. Each pointing works on
    its own window, so the cost follows the mosaic's area.
    """

    def __init__(self, pointings: Sequence[Pointing], valid: Array, psfs: Array, longest: float, terms: int) -> None:
        """`longest` is the longest baseline, in cycles per pixel."""
        self.psfs, self._terms, total = psfs, terms, np.zeros(valid.shape)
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

    def __call__(self, sky: Array) -> Array:
        dirty = np.zeros((self._terms, *sky.shape[1:]), np.float32)
        for window, beam, orders in self._parts:
            for q, term in enumerate(sky):
                if (seen := beam * term[window]).any():
                    for t in range(self._terms):
                        dirty[t][window] += beam * orders[t + q](seen)
        return dirty
