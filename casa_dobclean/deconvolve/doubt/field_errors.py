"""The errors of emission that is too rich for a few Gaussians.

Around each pixel the sky is taken as a random field with the power spectrum e² P(k). The data, of weight B(k), recover
the share q / (1 + q) of each wave, q = e² P B. So the model's fine detail has the variance mean_k e² P F² q / (1 + q)
under a filter F, from which e is read off. What the data leave open has the variance mean_k e² P / (1 + q).
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array

from ..joint.fourier import smoothed
from ..refit.coverage import Coverage
from .noise_spectrum import NoiseSpectrum

_KNEE, _SLOPE = 0.1, 5.5  # P ∝ (1 + (k / knee)²)^(−slope / 2), with the knee in units of the longest baseline
_FINE = 0.3  # fringes: F takes away the model under a Gaussian of this σ, twice
_LOCAL = 0.8  # fringes over which the detail is measured
_SHARP, _GROWTH = 0.15, 0.6  # within that, detail grows as this power of the brightness over this many fringes
_CELLS = 6  # uv cells along the longest baseline: as many as so small a region tells apart
_LEVELS = np.geomspace(1e-2, 1e18, 81)  # of q at the knee, for typical weights


def field_variance(pixels: Array, coverage: Coverage, noise: NoiseSpectrum) -> Array:
    """[x, y] in Jy²/pixel², for the smooth part `pixels` of a model."""
    longest = float(np.hypot(*coverage.uv).max())
    lengths, weights, area = _uv_cells(coverage, noise, longest)
    power = (1 + (lengths / (_KNEE * longest)) ** 2) ** (-_SLOPE / 2)
    passed = (1 - np.exp(-2 * (np.pi * _FINE * lengths / longest) ** 2)) ** 2
    spectra = _LEVELS[:, None] / weights.max() * power
    left = spectra / (1 + spectra * weights)
    shown, hidden = area * (spectra - left) @ passed**2, area * left.sum(axis=1)
    detail = pixels.astype(float)
    for _ in range(2):
        detail = detail - ndimage.gaussian_filter(detail, _FINE / longest, mode="nearest")
    envelope = smoothed(np.abs(pixels).astype(float), _SHARP / longest) ** (2 * _GROWTH)
    measured = envelope * smoothed(detail**2, _LOCAL / longest) / (smoothed(envelope, _LOCAL / longest) + 1e-300)
    return np.asarray(np.exp(np.interp(np.log(measured + 1e-300), np.log(shown), np.log(hidden), left=-np.inf)))


def _uv_cells(coverage: Coverage, noise: NoiseSpectrum, longest: float) -> tuple[Array, Array, float]:
    """For coarse cells out to three times the longest baseline: their distance, B in 1 / Jy², and their area."""
    cell = longest / _CELLS
    reach = int(min(3 * _CELLS, 0.5 / cell))
    edges = (np.arange(-reach, reach + 2) - 0.5) * cell
    weight, variance = (
        np.histogram2d(coverage.uv[0], coverage.uv[1], [edges, edges], weights=each)[0]
        for each in (coverage.weight, noise.variances(coverage))
    )
    weight, variance = ((each + each[::-1, ::-1]).ravel() / 2 for each in (weight, variance))
    steps = np.arange(-reach, reach + 1) * cell
    return np.hypot(steps[:, None], steps).ravel(), weight**2 / (variance + 1e-300) / cell**2, cell**2
