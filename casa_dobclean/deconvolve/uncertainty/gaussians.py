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

DRAWS = 64  # for a group with more parameters than this; the errors are then good to 9%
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
    slopes = _slopes(rows, coverage.uv, ranges)
    variances = noise.variances(coverage)
    weights, variances = (
        np.repeat(each / variances.sum(), 2) for each in (coverage.weight, variances / variances.sum())
    )
    weighted, scattered = (slopes * np.sqrt(each)[:, None] for each in (weights, variances))
    identity = np.eye(slopes.shape[1])
    curvature = identity + weighted.T @ weighted
    if len(identity) > DRAWS:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(identity) + len(slopes), DRAWS)) / np.sqrt(DRAWS)
        root = signs[: len(identity)] + scattered.T @ signs[len(identity) :]
    else:
        values, vectors = linalg.eigh(identity + scattered.T @ scattered)
        root = vectors * np.sqrt(np.maximum(values, 1))
    return np.asarray(ranges @ np.linalg.solve(curvature, root).reshape(len(rows), 6, -1))


def pixel_variance(rows: Array, changes: Array, shape: tuple[int, ...], beam: Array | None = None) -> Array:
    """[x, y] in Jy²/pixel², for the `changes` that `deviations` returned, under a `beam`'s covariance in pixels²."""
    images = np.zeros((*shape, changes.shape[-1]), np.float32)
    for row, change in zip(rows, changes.astype(np.float32), strict=True):
        box, modes = _stamp(row, shape, _PIXEL * np.eye(2) if beam is None else beam)
        images[box] += modes @ change
    return np.asarray(np.einsum("xyd,xyd->xy", images, images), float)


def _stamp(row: Array, shape: tuple[int, ...], beam: Array) -> tuple[tuple[slice, slice], Array]:
    """A box, and in it the Gaussian's `_modes`."""
    xx, xy, yy = row[3:] + beam.ravel()[[0, 1, 3]]
    half = _REACH * np.sqrt([xx, yy]) + 1
    low, high = (np.clip(np.rint(row[1:3] + side * half).astype(int), 0, shape) for side in (-1, 1))
    modes = _modes(np.arange(low[0], high[0])[:, None] - row[1], np.arange(low[1], high[1]) - row[2], xx, xy, yy)
    return (slice(low[0], high[0]), slice(low[1], high[1])), modes.astype(np.float32)


def _modes(dx: Array, dy: Array, xx: Array, xy: Array, yy: Array) -> Array:
    """(..., 6): the image's slopes for a Gaussian's six parameters, so far from its centre."""
    a, b, c = np.array([yy, -xy, xx]) / (xx * yy - xy * xy)
    u, v = a * dx + b * dy, b * dx + c * dy
    height = np.exp(-(u * dx + v * dy) / 2) * np.sqrt(a * c - b * b) / (2 * np.pi)
    modes = np.stack([np.ones_like(u), u, v, (u * u - a) / 2, u * v - b, (v * v - c) / 2], axis=-1)
    return np.asarray(height[..., None] * modes)


def _slopes(rows: Array, uv: Array, ranges: Array) -> Array:
    """(2 × uv point, 6 × Gaussian): the real and imaginary parts of the visibilities' slopes over the `ranges`."""
    kx, ky = 2 * np.pi * uv
    modes = np.array([np.ones_like(kx), -1j * kx, -1j * ky, -kx * kx / 2, -kx * ky, -ky * ky / 2])
    slopes = (ranges.transpose(0, 2, 1).reshape(-1, 6) @ modes).reshape(len(rows), 6, -1)
    exponent = rows[:, 1:] @ modes[1:]
    slopes *= np.exp(np.maximum(exponent.real, -40) + 1j * exponent.imag)[:, None]  # subnormal numbers are slow
    return np.asarray(slopes.reshape(rows.size, -1).view(float).T)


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
