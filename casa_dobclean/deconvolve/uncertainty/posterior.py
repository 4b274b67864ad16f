"""The errors of the data across the uv plane, and what they leave open of the Gaussians and the diffuse component.

The errors of emission that is too rich for a few Gaussians.

Around each pixel the sky is taken as a random field with the power spectrum e² P(k). The data, of weight B(k), recover
the share q / (1 + q) of each wave, q = e² P B. So the model's fine detail has the variance mean_k e² P F² q / (1 + q)
under a filter F, from which e is read off. What the data leave open has the variance mean_k e² P / (1 + q).

The errors of a group of Gaussians, from the curvature of chi-squared.

Each has six parameters, in the order of COMPONENT_COLUMNS. They are held as changes to its moments of order 0, 1 and 2
about its own centre, in Jy, Jy pixels and Jy pixels², in which the visibilities are linear.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg, ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.problem import Plane, image_noise
from casa_dobclean.deconvolve.gaussians.coverage import Coverage
from casa_dobclean.deconvolve.gaussians.shapes import MOMENTS, principal_axes
from casa_dobclean.deconvolve.joint.stack import radii, smoothed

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


_DRAWS = 64  # for a group with more parameters than this; the errors are then good to 9%
_OPEN = 0.35  # how far the data's silence leaves a Gaussian open: this share of its flux, its width and its variance
_SMALLEST = 0.3  # beam σ: a point is as open as a Gaussian of this width
_PIXEL = 0.2  # pixels² added to the variance of a Gaussian that is drawn
_REACH = 4.0  # σ
# These shares of the brightness make the errors true on simulated jets, and on a simulated black hole's flow.
_MISSHAPEN, _MOTTLED = 0.02, 0.7
_MANY, _OVERLAPPING = (4, 12), (1.2, 2.2)  # Gaussians in the group and at one pixel, over which those shares set in


def deviations(rows: Array, coverage: Coverage, noise: NoiseSpectrum, beam: float) -> Array:
    """D (Gaussian, 6, draws), such that D Dᵀ is the covariance of the parameters.

    The fit weighs the data as the image does, whatever their errors. With J the visibilities' slopes over the open
    ranges, W those weights and N the errors' variances, the covariance is H⁻¹ (1 + Jᵀ W N W J) H⁻¹, H = 1 + Jᵀ W J.
    """
    ranges = _open_ranges(rows, beam)
    slopes = (_slopes(rows, coverage.uv) @ ranges).transpose(1, 0, 2).reshape(len(coverage.weight), -1)
    slopes = np.vstack([slopes.real, slopes.imag])
    variances = noise.variances(coverage)
    weights, variances = np.tile(coverage.weight / variances.sum(), 2), np.tile(variances / variances.sum() ** 2, 2)
    identity = np.eye(slopes.shape[1])
    curvature, scatter = (identity + (slopes.T * each) @ slopes for each in (weights, variances))
    values, vectors = linalg.eigh(scatter)
    root = vectors * np.sqrt(np.maximum(values, 1))
    if len(root) > _DRAWS:
        root = root @ np.random.default_rng(0).choice([-1, 1], (len(root), _DRAWS)) / np.sqrt(_DRAWS)
    return np.asarray(ranges @ np.linalg.solve(curvature, root).reshape(len(rows), 6, -1))


def pixel_variance(rows: Array, changes: Array, shape: tuple[int, ...]) -> Array:
    """[x, y] in Jy²/pixel², for the `changes` that `deviations` returned."""
    images = np.zeros((*shape, changes.shape[-1]), np.float32)
    for row, change in zip(rows, changes.astype(np.float32), strict=True):
        box, modes = _modes(row, shape)
        images[box] += modes @ change
    return np.asarray(np.einsum("xyd,xyd->xy", images, images), float)


def hidden_scatter(rows: Array, longest: float, shape: tuple[int, ...]) -> Array:
    """[x, y] in Jy/pixel: how far the sky may depart from the Gaussians at scales that no baseline measures.

    A few Gaussians that fit the data are taken at their word. Many are only a way to draw some other shape, above
    all where wide ones overlap.
    """
    total, squares, wide = np.zeros((3, *shape))
    resolved = 1 - np.exp(-2 * (np.pi * longest) ** 2 * principal_axes(rows[:, MOMENTS])[1].clip(0))
    for row, share in zip(rows, resolved**3, strict=True):
        box, modes = _modes(row, shape)
        brightness = abs(row[0]) * modes[..., 0].astype(float)
        total[box] += brightness
        squares[box] += brightness**2
        wide[box] += share * brightness
    overlapping = np.interp(total**2 / (squares + 1e-300), _OVERLAPPING, (0, 1))
    return np.asarray(np.interp(len(rows), _MANY, (0, 1)) * (_MISSHAPEN * total + _MOTTLED * overlapping * wide))


def _modes(row: Array, shape: tuple[int, ...]) -> tuple[tuple[slice, slice], Array]:
    """A box, and in it the image's slopes (x, y, 6) for the Gaussian's six parameters."""
    _, x, y, xx, xy, yy = row
    covariance = np.array([[xx + _PIXEL, xy], [xy, yy + _PIXEL]])
    (a, b), (_, c) = np.linalg.inv(covariance)
    half = _REACH * np.sqrt(covariance.diagonal()) + 1
    low, high = (np.clip(np.rint([x, y] + side * half).astype(int), 0, shape) for side in (-1, 1))
    dx, dy = np.arange(low[0], high[0])[:, None] - x, np.arange(low[1], high[1]) - y
    u, v = a * dx + b * dy, b * dx + c * dy
    height = np.exp(-(u * dx + v * dy) / 2) * np.sqrt(a * c - b * b) / (2 * np.pi)
    modes = np.stack([np.ones_like(u), u, v, (u * u - a) / 2, u * v - b, (v * v - c) / 2], axis=-1)
    return (slice(low[0], high[0]), slice(low[1], high[1])), (height[..., None] * modes).astype(np.float32)


def _slopes(rows: Array, uv: Array) -> Array:
    """(Gaussian, uv point, 6)"""
    kx, ky = 2 * np.pi * uv
    modes = np.array([np.ones_like(kx), -1j * kx, -1j * ky, -kx * kx / 2, -kx * ky, -ky * ky / 2])
    return np.asarray(np.exp(rows[:, 1:] @ modes[1:])[..., None] * modes.T)


def _open_ranges(rows: Array, beam: float) -> Array:
    """(Gaussian, 6, 6): the changes that move and reshape each by its own size, along its own axes."""
    flux, _, _, xx, xy, yy = rows.T
    floor = (_SMALLEST * beam) ** 2
    root = np.linalg.cholesky(np.array([[xx + floor, xy], [xy, yy + floor]]).transpose(2, 0, 1))
    a, b, c = root[:, 0, 0], root[:, 1, 0], root[:, 1, 1]
    ranges, zero, half = np.zeros((len(rows), 6, 6)), np.zeros(len(rows)), np.sqrt(0.5)
    ranges[:, 0, 0], ranges[:, 1:3, 1:3] = 1, root
    stretches = [[a * a, zero, zero], [a * b, half * a * c, zero], [b * b, 2 * half * b * c, c * c]]
    ranges[:, 3:, 3:] = np.array(stretches).transpose(2, 0, 1)
    return np.asarray(_OPEN * np.abs(flux)[:, None, None] * ranges)
