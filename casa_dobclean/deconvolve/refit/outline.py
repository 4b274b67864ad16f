"""The plainest guess at a source: one Gaussian with its flux, place and extent."""

from __future__ import annotations

import numpy as np

from casa_dobclean.core.arrays import Array

_HELD = 0.8  # of the flux, which sets the extent; the rest is where a sparse array's false emission lies


def outline(sky: Array, fringe: float) -> Array:
    """A Gaussian [x, y] with the flux of the positive `sky`, most of which lies within the same ellipse."""
    share = sky.astype(float) / sky.sum(dtype=np.float64)
    offsets = np.indices(sky.shape).reshape(2, -1)
    offsets = offsets - offsets @ share.ravel()[:, None]
    # The axes come from Σ r rᵀ / |r|, in which distant false emission counts for less than in the second moments.
    weights = share.ravel() / np.hypot(np.hypot(*offsets), fringe)
    shape = (offsets * weights) @ offsets.T + np.eye(2) * weights.sum()
    squared = (offsets * np.linalg.solve(shape, offsets)).sum(axis=0)
    outwards = np.argsort(squared)
    edge = max(squared[outwards[np.searchsorted(share.ravel()[outwards].cumsum(), _HELD)]], 1e-9)
    gaussian = (1 - _HELD) ** np.minimum(squared / edge, 30)
    return np.asarray(gaussian * (sky.sum() / gaussian.sum()), np.float32).reshape(sky.shape)
