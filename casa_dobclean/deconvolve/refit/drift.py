"""How far the minor cycle's residual may be from what a major cycle would give."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from casa_dobclean.core.arrays import Array

from .noise import trust_in

_OF_PEAK = 0.05  # the PSF's error is a worst case; at least this much of it acts as an rms
_PSF_OFFSET = 5e-5, 0.025  # the mean error of a PSF over a wide area: at most, and as a share of its worst
_MUCH_FLUX = 0.02  # of the model's; less cannot run away before the next major cycle


def total_flux(model: Array) -> float:
    return float(np.abs(model).sum(dtype=np.float64))


def lasting_error(dirty: Array, psf_error: float) -> float:
    """The rms error, in Jy/beam, of a `dirty` image that was made with the PSF."""
    return psf_error * _OF_PEAK * float(np.abs(dirty).max())


@dataclass(frozen=True)
class Drift:
    first_residual: Array  # as the major cycle left it
    first_flux: float
    psf_error: float
    cells: float  # independent ones in the uv plane

    def rms(self, residual: Array) -> float:
        subtracted = residual - self.first_residual
        peak, rms = float(np.abs(subtracted).max()), float(subtracted.std(dtype=np.float64))
        # With few cells, errors outside the PSF's range are easily mistaken for emission that the array cannot see.
        return self.psf_error * max(_OF_PEAK * peak, rms / math.sqrt(trust_in(self.cells)))

    def explains(self, model: Array, change: Array, dirty_change: Array, saved: float) -> bool:
        """Whether `change` adds flux that the array hardly sees, and `saved` no more misfit than PSF errors could.

        Such flux feeds on its own errors, without end. A major cycle clears them, and real emission then comes back.
        """
        before = total_flux(model)
        added = total_flux(model + change) - before
        if added <= _MUCH_FLUX * before:
            return False
        seen = float((dirty_change * change).sum(dtype=np.float64))
        offset = min(_PSF_OFFSET[0], _PSF_OFFSET[1] * self.psf_error)
        return seen <= 0 or saved < 2 * offset * added * (before - self.first_flux)
