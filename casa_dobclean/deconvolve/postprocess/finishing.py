"""Changes to a converged model: threshold and blur it, or finish it with Högbom CLEAN."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft

from casa_dobclean.core.arrays import Array

from ..problem import Plane, State


def clip_and_blur(model: Array, state: State, fraction: float, blur: Array) -> tuple[Array, State]:
    """Zero what is below `fraction` of the peak, then convolve with a Gaussian of covariance `blur` (2, 2), in pixels².

    The components are treated alike, since the refit goes on from them and not from the pixels.
    """
    clipped = np.where(abs(model) < fraction * abs(model).max(), 0, model)
    rows = state.components
    x, y = np.rint(rows[:, 1:3]).astype(int).clip(0, np.array(model.shape) - 1).T
    kept = rows[clipped[x, y] != 0] + [0, 0, 0, blur[0, 0], blur[0, 1], blur[1, 1]]
    return (_blurred(clipped, blur) if blur.any() else clipped), State(kept)


def _blurred(image: Array, covariance: Array) -> Array:
    halves = [min(math.ceil(5 * math.sqrt(covariance[axis, axis])), image.shape[axis]) for axis in (0, 1)]
    offsets = np.stack(np.meshgrid(*(np.arange(-half, half + 1) for half in halves), indexing="ij"), -1)
    kernel = np.exp(-0.5 * np.einsum("xyi,ij,xyj->xy", offsets, np.linalg.inv(covariance), offsets))
    grid = [fft.next_fast_len(side + 2 * half, real=True) for side, half in zip(image.shape, halves, strict=True)]
    full = fft.irfft2(fft.rfft2(image, grid) * fft.rfft2(kernel / kernel.sum(), grid), grid)
    blurred = full[halves[0] : halves[0] + image.shape[0], halves[1] : halves[1] + image.shape[1]]
    return np.asarray(blurred.clip(0) if image.min() >= 0 else blurred)  # rounding must not make negative flux


def hogbom(plane: Plane, niter: int, gain: float, positive: bool, threshold: float = 0.0) -> Array:
    """The model after Högbom CLEAN to `niter` or `threshold`. If `positive`, a pixel loses only what it holds."""
    model, residual = plane.model.astype(float), plane.residual * plane.mask
    nx, ny = model.shape
    for _ in range(niter):
        steps = np.maximum(residual, -model.clip(0)) if positive else residual
        x, y = np.unravel_index((steps * (2 * residual - steps)).argmax(), model.shape)  # the fall in the misfit
        step = gain * steps[x, y]
        if not step or abs(residual[x, y]) <= threshold:
            break
        model[x, y] += step
        residual = residual - step * plane.mask * plane.psf[nx - x : 2 * nx - x, ny - y : 2 * ny - y]
    return model
