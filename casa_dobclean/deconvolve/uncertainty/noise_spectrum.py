"""The errors of the data across the uv plane, as the residual near the emission shows them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.problem import Plane, image_noise
from casa_dobclean.deconvolve.gaussians.coverage import Coverage
from casa_dobclean.deconvolve.joint.stack import radii

_RINGS = 2.0 ** np.arange(-4, 1)  # of the longest baseline
_NEARBY = 5.0  # fringes. Calibration errors crowd around the emission, but the model absorbs those right on it.
_POOLED = 0.02  # of the other rings' power and weight, which steadies a ring that holds few data
_OVERSTATED = 3.0  # a thermal noise this far above the residual's cannot be right


@dataclass(frozen=True)
class NoiseSpectrum:
    """A uv point with `Coverage.variance` v adds v × level(k)² to the variance of the dirty image."""

    rings: Array  # cycles per pixel
    levels: Array  # Jy/beam; all equal to the thermal noise if calibration is perfect

    @classmethod
    def of(cls, plane: Plane, coverage: Coverage) -> NoiseSpectrum:
        lengths = np.hypot(*coverage.uv)
        rings = _RINGS * lengths.max()
        window = _near_emission(plane, _NEARBY / lengths.max())
        spectrum = np.abs(fft.rfft2(window * plane.residual)) ** 2 / (window.size * np.sum(window**2))
        spectrum[:, 1:] *= 2
        power, weight = _in_rings(rings, radii(window.shape), spectrum), _in_rings(rings, lengths, coverage.variance)
        levels = np.sqrt((power + _POOLED * power.sum()) / (weight + _POOLED * weight.sum()))
        return cls(
            rings, np.maximum(levels, min(plane.thermal_noise, _OVERSTATED * image_noise(plane.residual, plane.valid)))
        )

    def times(self, factor: float) -> NoiseSpectrum:
        return NoiseSpectrum(self.rings, factor * self.levels)

    def variances(self, coverage: Coverage) -> Array:
        """Jy²/beam² that each point adds to the dirty image."""
        return np.asarray(coverage.variance * np.interp(np.hypot(*coverage.uv), self.rings, self.levels**2))


def _in_rings(rings: Array, lengths: Array, values: Array) -> Array:
    return np.array([np.sum(values * np.interp(lengths, rings, tent)) for tent in np.eye(len(rings))])


def _near_emission(plane: Plane, reach: float) -> Array:
    shape = plane.model.shape
    spread = fft.irfft2(fft.rfft2(np.abs(plane.model)) * np.exp(-2 * (np.pi * reach * radii(shape)) ** 2), shape)
    nearness = np.sqrt(spread.clip(0) / spread.max()) if plane.model.any() else 1
    x, y = (np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 0.5 for n in shape)  # or the edges would spread the spectrum
    return np.asarray(nearness * plane.valid * np.outer(x, y))
