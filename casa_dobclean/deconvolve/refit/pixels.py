"""The image that is written out: the components on pixels, with no negative value unless signs are free.

No positive pixels can hold a point that lies between them. Near a narrow component the pixels are therefore
solved for, to come as close to its visibilities as positive values can.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import linalg, ndimage, optimize

from ..problem import Array
from .field import Field
from .shapes import MOMENTS, moments_from_axes, principal_axes
from .stamps import Box
from .tune import T

_SAMPLED_ABOVE = 0.45  # pixels²: down to this variance, plain samples keep the flux and the centroid
_TENT_VARIANCE = 1 / 6  # what sharing between the two nearest pixels adds, on average
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_TILE = 16  # pixels solved together, along each axis


def output_image(rows: Array, field: Field, psf: Array, noise: float, positive: bool) -> Array:
    exact = field.canvas.draw(rows)
    if not positive:
        return exact
    narrow = principal_axes(rows[:, MOMENTS])[1] < field.canvas.aliased_below
    if not narrow.any():
        return exact
    sharp = plain_image(rows[narrow], field.shape)
    image = np.maximum(exact - field.canvas.draw(rows[narrow]), 0) + sharp
    if T["polish"]:
        _match(image, exact, psf, noise)
    return image


def plain_image(rows: Array, shape: tuple[int, ...]) -> Array:
    """Each Gaussian with its own sign throughout, and with its flux and centroid."""
    image = np.zeros(shape, np.float32)
    for (flux, x, y, *_), major, minor, angle in zip(rows, *principal_axes(rows[:, MOMENTS]), strict=True):
        (along, along_weights), (across, across_weights) = _nodes(major), _nodes(minor)
        px = x + along[:, None] * math.cos(angle) - across * math.sin(angle)
        py = y + along[:, None] * math.sin(angle) + across * math.cos(angle)
        _share(image, px.ravel(), py.ravel(), flux * np.outer(along_weights, across_weights).ravel())
    return image


def _nodes(variance: float) -> tuple[Array, Array]:
    """Closely spaced offsets and weights that, once shared between pixels, have this variance."""
    sigma = math.sqrt(max(variance - _TENT_VARIANCE, 0))
    steps = np.linspace(-4.5, 4.5, 2 * math.ceil(18 * max(sigma, 0.4)) + 1)
    weights = np.exp(-(steps**2) / 2)
    return sigma * steps, weights / weights.sum()


def _share(image: Array, x: Array, y: Array, flux: Array) -> None:
    left, below = np.floor(x).astype(int), np.floor(y).astype(int)
    for column in (left, left + 1):
        for row in (below, below + 1):
            on = (column >= 0) & (column < image.shape[0]) & (row >= 0) & (row < image.shape[1])
            np.add.at(image, (column[on], row[on]), (flux * (1 - abs(x - column)) * (1 - abs(y - row)))[on])


def _match(image: Array, exact: Array, psf: Array, noise: float) -> None:
    """Move `image` towards the visibilities of `exact`, tile by tile, as far as the noise makes worth while."""
    for box in _tiles(np.abs(exact - image) > noise):
        tile = image[box]
        x, y = (axis.ravel() for axis in np.indices(tile.shape))
        gram = psf[psf.shape[0] // 2 + x[:, None] - x, psf.shape[1] // 2 + y[:, None] - y].astype(float)
        around = tuple(slice(max(span.start - 6, 0), min(span.stop + 6, n)) for span, n in zip(box, image.shape, strict=True))
        lack = (exact[around] - image[around]).astype(float)
        ax, ay = (axis.ravel() for axis in np.indices(lack.shape))
        ax, ay = ax + around[0].start - box[0].start, ay + around[1].start - box[1].start
        slope = psf[psf.shape[0] // 2 + x[:, None] - ax, psf.shape[1] // 2 + y[:, None] - ay] @ lack.ravel()
        # A pixel may change by about a fraction of its own value.
        freedom = T["free"] * tile.ravel().astype(float) + 1e-3 * noise
        gram.flat[:: len(gram) + 1] += (noise / freedom) ** 2 + T["pr"]
        factor = linalg.cholesky(gram, check_finite=False)
        aim = factor @ tile.ravel() + linalg.solve_triangular(factor, slope, trans=1, check_finite=False)
        image[box] = optimize.nnls(factor, aim, maxiter=20 * len(aim))[0].reshape(tile.shape)


def _tiles(wrong: Array) -> Iterator[Box]:
    for box in ndimage.find_objects(ndimage.label(ndimage.maximum_filter(wrong, 3))[0]):
        edges = [np.linspace(s.start, s.stop, math.ceil((s.stop - s.start) / _TILE) + 1).astype(int) for s in box]
        for x0, x1 in zip(edges[0], edges[0][1:], strict=False):
            for y0, y1 in zip(edges[1], edges[1][1:], strict=False):
                if wrong[x0:x1, y0:y1].any():
                    yield slice(x0, x1), slice(y0, y1)
