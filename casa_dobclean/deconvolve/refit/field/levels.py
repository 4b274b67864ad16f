"""The field's preconditioner: the exact inverse for a few levels of signal to noise, blended pixel by pixel.

Under an even envelope e the curvature is diagonal in the uv plane: 1 / P(k) + e² B(k), for the prior's spectrum P and
the data's weights B. Each level thus damps the rings and tracks of the uv plane that the data hold at that brightness.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.threads import fft_workers

from .descent import dot

_TAPER = 4.0  # fringes: the envelope changes over about this length, and so cannot see finer detail in B
_RATIO = 6.0  # between levels; closer ones cost more transforms than they save steps
_FAINT = 0.5  # signal to noise of the best measured mode, below which the prior is all the curvature


def smooth_weights(psf: Array, shape: tuple[int, ...], fringe: float) -> Array:
    """B(k) on the real transform of `shape`: the spectrum of the double-size `psf`, under an exponential taper.

    The taper's cusp gives B wide wings, as the envelope's edges do to a wave. Without them the steps overshoot.
    """
    x, y = (np.rint(fft.fftfreq(n) * n).astype(int) for n in shape)
    taper = np.exp(-np.hypot(x[:, None], y) / (_TAPER * fringe))
    taper *= np.outer(np.cos(np.pi * x / shape[0]), np.cos(np.pi * y / shape[1])) ** 2
    tapered = psf[np.ix_(psf.shape[0] // 2 + x, psf.shape[1] // 2 + y)] * taper
    return np.asarray(fft.rfft2(tapered).real.clip(0), np.float32)


class Levels:
    """M = A Aᵀ with A = Σ_l share_l(x) F⁻¹ (1 / P + e_l² B + extra)^(−1/2) F. `envelope` [x, y] is over the noise."""

    def __init__(self, envelope: Array, power: Array, weights: Array, extra: float) -> None:
        self._shape, self._workers = envelope.shape, fft_workers(envelope.size)
        lowest = _FAINT / math.sqrt(float((power * weights).max()))
        highest = max(float(envelope.max()), 2 * lowest)
        steps = math.ceil(math.log(highest / lowest, _RATIO))
        place = np.log(np.maximum(envelope / lowest, 1)) * (steps / math.log(highest / lowest))
        self._shares = [np.maximum(1 - np.abs(place - i), 0) for i in range(steps + 1)]
        seen = [level**2 * weights for level in np.geomspace(lowest, highest, steps + 1).tolist()]
        self._filters = [1 / np.sqrt(1 / power + each + extra) for each in seen]
        self._measured = [each / (1 / power + each) for each in seen]
        self._below = np.minimum(envelope / lowest, 1) ** 2

    def __call__(self, slope: Array) -> Array:
        pairs, workers = list(zip(self._shares, self._filters, strict=True)), self._workers
        spectrum = sum(passed * fft.rfft2(share * slope, workers=workers) for share, passed in pairs)
        return np.asarray(
            sum(share * fft.irfft2(passed * spectrum, self._shape, workers=workers) for share, passed in pairs)
        )

    def measured(self) -> Array:
        """[x, y]: the degrees of freedom in each pixel that the data decide, mean_k e² P B / (1 + e² P B)."""
        logarithm = sum(share * math.log(each.mean()) for share, each in zip(self._shares, self._measured, strict=True))
        return np.asarray(np.exp(logarithm) * self._below)

    def measured_modes(self) -> Array:
        """The same by uv cell of the real transform, on any scale."""
        pairs = zip(self._shares, self._measured, strict=True)
        return np.asarray(sum(dot(share, self._below) * each for share, each in pairs))
