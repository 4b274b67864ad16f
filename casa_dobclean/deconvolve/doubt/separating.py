"""Where one source ends and the next begins."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array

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
