"""The errors of a group of Gaussians, from the curvature of chi-squared (Laplace's approximation).

Each has six parameters, in the order of COMPONENT_COLUMNS. They are held as changes to its moments of order 0, 1 and 2
about its own centre, in Jy, Jy pixels and Jy pixels², in which the visibilities are linear.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from casa_dobclean.core.arrays import Array
from casa_dobclean.deconvolve.gaussians.coverage import Coverage
from casa_dobclean.deconvolve.uncertainty.noise_spectrum import NoiseSpectrum

_DRAWS = 64  # for a group with more parameters than this; the errors are then good to 9%
OPEN = 0.35  # how far the data's silence leaves a Gaussian open: this share of its flux, its width and its variance
_SMALLEST = 0.3  # beam σ: a point is as open as a Gaussian of this width
_PIXEL = 0.2  # pixels² added to the variance of a Gaussian that is drawn
_REACH = 4.0  # σ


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


def pixel_variance(rows: Array, changes: Array, shape: tuple[int, ...], beam: Array | None = None) -> Array:
    """[x, y] in Jy²/pixel², for the `changes` that `deviations` returned, under a `beam`'s covariance in pixels²."""
    images = np.zeros((*shape, changes.shape[-1]), np.float32)
    for row, change in zip(rows, changes.astype(np.float32), strict=True):
        box, modes = _modes(row, shape, _PIXEL * np.eye(2) if beam is None else beam)
        images[box] += modes @ change
    return np.asarray(np.einsum("xyd,xyd->xy", images, images), float)


def error_power(rows: Array, changes: Array, uv: Array) -> Array:
    """Jy² at each of `uv` (2, n): the variance of the Gaussians' visibility."""
    slopes = _slopes(rows, uv).transpose(1, 0, 2).reshape(uv.shape[1], -1)
    draws = changes.reshape(slopes.shape[1], -1)
    return np.asarray(((slopes.real @ draws) ** 2 + (slopes.imag @ draws) ** 2).sum(axis=1))


def _modes(row: Array, shape: tuple[int, ...], beam: Array) -> tuple[tuple[slice, slice], Array]:
    """A box, and in it the image's slopes (x, y, 6) for the Gaussian's six parameters."""
    _, x, y, xx, xy, yy = row
    covariance = np.array([[xx, xy], [xy, yy]]) + beam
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
    return np.asarray(OPEN * np.abs(flux)[:, None, None] * ranges)
