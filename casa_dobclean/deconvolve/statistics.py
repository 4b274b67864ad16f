"""Robust figures of a residual."""

from __future__ import annotations

import numpy as np

from casa_dobclean.core.arrays import Array

from .problem import Plane, Settings, Stop

_MAD_TO_SIGMA = 1.4826
_SAMPLES = 256  # along each axis


def robust_rms(values: Array) -> float:
    """The rms of zero-mean noise, from the median absolute value."""
    if not values.size:
        return 0.0
    return _MAD_TO_SIGMA * float(np.partition(np.abs(values), values.size // 2, axis=None)[values.size // 2])


def image_noise(residual: Array, valid: Array) -> float:
    every = tuple(slice(None, None, max(1, n // _SAMPLES)) for n in residual.shape)
    return robust_rms(residual[every][valid[every]])


def limit_reached(residual: Array, plane: Plane, settings: Settings) -> Stop | None:
    """Which of `threshold` and `nsigma` the peak on the mask has fallen to, if either."""
    if not (settings.threshold or settings.nsigma):
        return None
    peak = np.abs(residual[plane.mask & plane.valid]).max(initial=0)
    if peak <= settings.threshold:
        return Stop.THRESHOLD
    return Stop.NSIGMA if peak <= settings.nsigma * image_noise(residual, plane.valid) else None
