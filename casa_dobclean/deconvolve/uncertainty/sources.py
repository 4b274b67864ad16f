"""Separate sources in a model, and their moments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.deconvolve.gaussians.shapes import CENTRE, FLUX, MOMENTS

_SADDLE = 0.1  # two peaks are separate sources if the pass between them is below this share of the lower


def separate(height: Array, lit: Array, least_peak: float) -> Array:
    """Labels [x, y] from 1 up, and 0 off `lit`. A peak below `least_peak` is part of any source that it touches."""
    summit = _summits(np.where(lit, height, -1))
    tops, basins = np.unique(summit[lit], return_inverse=True)
    labels = np.full(height.shape, -1)
    labels[lit] = basins
    peaks, owner = height.ravel()[tops], np.arange(len(tops))

    def root(basin: int) -> int:
        while owner[basin] != basin:
            basin = int(owner[basin])
        return basin

    for first, second, level in _passes(labels, height):
        lower, higher = sorted((root(first), root(second)), key=lambda basin: peaks[basin])
        if level > _SADDLE * peaks[lower] or peaks[lower] < least_peak:
            owner[lower] = higher
    sources = np.unique([root(basin) for basin in range(len(tops))], return_inverse=True)[1]
    return np.asarray(np.append(sources + 1, 0)[labels], int)


def _summits(height: Array) -> Array:
    """For each pixel, the flat index of the peak that steepest ascent leads to."""
    order = np.argsort(height, axis=None, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(order.size)
    uphill = order[ndimage.maximum_filter(rank.reshape(height.shape), 3)].ravel()
    while not np.array_equal(further := uphill[uphill], uphill):
        uphill = further
    return np.asarray(uphill.reshape(height.shape))


def _passes(labels: Array, height: Array) -> list[tuple[int, int, float]]:
    """The highest crossing between each two basins that touch, from the highest down."""
    found = []
    for here, there in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
        border = (labels[here] != labels[there]) & (np.minimum(labels[here], labels[there]) >= 0)
        found.append([labels[here][border], labels[there][border], np.minimum(height[here], height[there])[border]])
    crossings = np.hstack(found).T
    crossings = crossings[np.argsort(-crossings[:, 2], kind="stable")]
    highest = np.sort(np.unique(crossings[:, :2], axis=0, return_index=True)[1])
    return [(int(first), int(second), level) for first, second, level in crossings[highest].tolist()]


@dataclass(frozen=True, eq=False)
class MeasuredSource:
    values: Array  # (6,) as COMPONENT_COLUMNS: the Gaussian with the source's flux, centroid and second moments
    covariance: Array  # (6, 6)
    primary_beam: float = 1.0  # its flux in the model over that on the sky. The place and the shape are the sky's
    halves: int | None = None  # with `crosscheck`: how many of the data's two halves hold it

    @property
    def is_resolved(self) -> bool:
        """Whether the variance along its major axis is over three times its error."""
        xx, xy, yy = self.values[MOMENTS]
        variances, axes = np.linalg.eigh([[xx, xy], [xy, yy]])
        x, y = axes[:, 1]
        slopes = np.array([x * x, 2 * x * y, y * y])
        return bool(variances[1] > 3 * np.sqrt(abs(slopes @ self.covariance[MOMENTS, MOMENTS] @ slopes)))


def merged(rows: Array) -> Array:
    """The one Gaussian with the moments of all `rows`, whose fluxes must not add up to zero."""
    flux = rows[:, FLUX].sum()
    centre = rows[:, FLUX] @ rows[:, CENTRE] / flux
    dx, dy = (rows[:, CENTRE] - centre).T
    spread = rows[:, FLUX] @ (rows[:, MOMENTS] + np.column_stack([dx * dx, dx * dy, dy * dy])) / flux
    return np.concatenate([[flux], centre, spread])


def with_a_shape(row: Array) -> Array:
    """With no negative variance, which Gaussians of both signs can add up to."""
    variances, axes = np.linalg.eigh(row[[3, 4, 4, 5]].reshape(2, 2))
    return np.concatenate([row[:3], (axes * variances.clip(0) @ axes.T).ravel()[[0, 1, 3]]])


def of_pixels(x: Array, y: Array, values: Array) -> Array:
    """The same for pixels. Where they have both signs, the place and the shape are those of the prevailing one."""
    flux = values.sum()
    prevailing = np.maximum(values * (1 if flux >= 0 else -1), 0)
    whole = merged(np.column_stack([prevailing, x, y, np.zeros((len(x), 3))]))
    return np.concatenate([[flux], whole[1:]])


def merged_covariance(rows: Array, changes: Array, whole: Array) -> Array:
    """Of `whole`, from the `changes` (Gaussian, 6, draws) to the moments of each of `rows` about its own centre."""
    m, mx, my, mxx, mxy, myy = changes.transpose(1, 0, 2)
    dx, dy = (rows[:, CENTRE] - whole[CENTRE]).T[..., None]
    xx, xy, yy = (rows[:, MOMENTS] - whole[MOMENTS]).T[..., None]
    moved = [
        m * whole[FLUX],
        mx + m * dx,
        my + m * dy,
        mxx + 2 * mx * dx + m * (xx + dx * dx),
        mxy + mx * dy + my * dx + m * (xy + dx * dy),
        myy + 2 * my * dy + m * (yy + dy * dy),
    ]
    draws = np.sum(moved, axis=1) / whole[FLUX]
    return np.asarray(draws @ draws.T)


def share_held(source: MeasuredSource, blur: Array, part: Array, whole: Array) -> float:
    """What the image `part` has of `whole` under the source's Gaussian, widened by the covariance `blur`."""
    _, x, y, xx, xy, yy = with_a_shape(source.values)
    covariance = np.array([[xx, xy], [xy, yy]]) + blur
    reach = 3 * np.sqrt(covariance.diagonal())
    low, high = (np.clip(np.ceil([x, y] + side * reach), 0, whole.shape).astype(int) for side in (-1, 1))
    pixels = np.mgrid[low[0] : high[0], low[1] : high[1]].reshape(2, -1)
    steps = pixels - [[x], [y]]
    weights = np.exp(-(steps * np.linalg.solve(covariance, steps)).sum(axis=0) / 2)
    return float(weights @ part[tuple(pixels)] / (weights @ whole[tuple(pixels)] or np.inf))


_NODES = 7  # of Gauss-Hermite quadrature along each axis


def divided_by(rows: Array, gain: Array) -> Array:
    """For each of `rows`, the Gaussian with the moments that it has once divided by the image `gain` [x, y]."""
    steps, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    nodes, weights = (
        steps[np.indices((_NODES, _NODES)).reshape(2, -1)],
        np.outer(weights, weights).ravel() / (2 * np.pi),
    )
    divided = np.zeros_like(rows)
    for number, (flux, x, y, xx, xy, yy) in enumerate(rows):
        variances, axes = np.linalg.eigh([[xx, xy], [xy, yy]])
        places = axes * np.sqrt(variances.clip(0)) @ nodes + [[x], [y]]
        shares = weights / ndimage.map_coordinates(gain, places, order=1, mode="nearest")
        divided[number] = of_pixels(places[0], places[1], shares) * [flux, 1, 1, 1, 1, 1]
    return divided
