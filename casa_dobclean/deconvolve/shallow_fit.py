"""A few round Gaussians, fitted to visibilities by forward selection.

So stiff a model cannot imitate what lies beyond its reach, as the full one can where the coverage is sparse.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.operators.nufft import dirty_image

SIDE = 128  # pixels of the map in which each new Gaussian is looked for
WIDTHS = (0.0, 1.5, 3.0, 6.0)  # pixels, rms
RESOLVED_OUT = 0.1  # of a point's signal: the map is not accurate enough to find a Gaussian that gives less
MOST_SAMPLES = 1000
NEWTON_STEPS, DAMPING = 3, 1e-3


def shallow_fits(uvw: Array, vis: Array, weight: Array, reach: Array) -> Iterator[Array]:
    """Models of 1, 2, 3... Gaussians within `reach` radians along l and m, as rows of flux, l, m and variance."""
    cell = 2 * reach / SIDE
    held = np.flatnonzero((abs(uvw[:2]) * cell[:, None] < 0.4).all(axis=0))
    held = np.random.default_rng(0).permutation(held)[:MOST_SAMPLES]
    uvw, vis, weight = uvw[:, held], vis[held], weight[held]
    u, v = uvw[:2] * cell[:, None]
    norms = [math.sqrt(weight @ np.exp(-((2 * np.pi * width) ** 2) * (u**2 + v**2))) for width in WIDTHS]
    norms = [norm for norm in norms if norm > RESOLVED_OUT * norms[0]]
    model = np.zeros((0, 4))
    while len(held) > 4 * len(model) + 4:
        dirty = dirty_image(u, v, weight * (vis - visibilities_of(model, uvw)), (SIDE, SIDE))
        maps = [ndimage.gaussian_filter(dirty, width, truncate=3) for width in WIDTHS[: len(norms)]]
        best = int(np.argmax([image.max() / norm for image, norm in zip(maps, norms, strict=True)]))
        if maps[best].max() <= 0:
            return
        place = (np.array(np.unravel_index(maps[best].argmax(), dirty.shape)) - SIDE // 2) * cell
        new = [maps[best].max() / norms[best] ** 2, *place, WIDTHS[best] ** 2 * cell.prod()]
        yield (model := _refined(np.vstack([model, new]), uvw, vis, weight, reach))


def visibilities_of(model: Array, uvw: Array) -> Array:
    return model[:, 0] @ _shapes(model, uvw)


def _shapes(model: Array, uvw: Array) -> Array:
    """[Gaussian, sample], at unit flux."""
    directions = np.column_stack([model[:, 1:3], np.sqrt((1 - (model[:, 1:3] ** 2).sum(axis=1)).clip(0)) - 1])
    return np.exp(2j * np.pi * directions @ uvw - 2 * np.pi**2 * np.outer(model[:, 3], uvw[0] ** 2 + uvw[1] ** 2))


def _refined(model: Array, uvw: Array, vis: Array, weight: Array, reach: Array) -> Array:
    """Levenberg-Marquardt steps on all of them, kept positive and within reach."""
    lowest, highest = np.array([0, *-reach, 0]), np.array([np.inf, *reach, reach.prod() / 4])
    factors = np.stack([2j * np.pi * uvw[0], 2j * np.pi * uvw[1], -2 * np.pi**2 * (uvw[0] ** 2 + uvw[1] ** 2)])
    root, shapes = np.sqrt(weight), _shapes(model, uvw)
    left = root * (vis - model[:, 0] @ shapes)
    for _ in range(NEWTON_STEPS):
        slopes = np.concatenate([shapes[:, None], (model[:, :1] * shapes)[:, None] * factors], axis=1) * root
        slopes = slopes.reshape(model.size, -1).view(float)
        gradient = slopes @ left.view(float)
        slopes[((model <= lowest).ravel() & (gradient < 0)) | ((model >= highest).ravel() & (gradient > 0))] = 0
        scale = np.linalg.norm(slopes, axis=1)
        scale[scale == 0] = np.inf
        normal = (slopes @ slopes.T) / np.outer(scale, scale)
        for damping in DAMPING * 30.0 ** np.arange(3):
            step = np.linalg.solve(normal + damping * np.eye(model.size), gradient / scale) / scale
            trial = (model + step.reshape(model.shape)).clip(lowest, highest)
            new_shapes = _shapes(trial, uvw)
            new_left = root * (vis - trial[:, 0] @ new_shapes)
            if np.linalg.norm(new_left) < np.linalg.norm(left):
                model, shapes, left = trial, new_shapes, new_left
                break
    return model
