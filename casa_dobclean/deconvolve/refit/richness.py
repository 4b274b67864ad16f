"""Where Gaussians have stopped paying: islands that need many of them, apart from the points among them."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from casa_dobclean.core.arrays import Array

from .shapes import MOMENTS, likeness, principal_axes

# Up to here Gaussians are quick, and truer than the field on a sky that they finish. Their cost grows as the cube.
_RICH = 40
_TOUCHING = 0.02  # the correlation of two Gaussians about four standard deviations apart
_POINT = 0.1  # of the beam's variance: a third of its width


def are_points(rows: Array, beam_variance: float) -> Array:
    """Which of `rows` stay Gaussians in any case: no smooth field can hold a point."""
    return np.asarray(principal_axes(rows[:, MOMENTS])[0] < _POINT * beam_variance)


def in_rich_islands(rows: Array, beam_variance: float) -> Array:
    """Which of `rows` are resolved, and belong to an island of very many that are."""
    rich = ~are_points(rows, beam_variance)
    if rich.sum() < _RICH:
        return np.zeros(len(rows), bool)
    island = connected_components(likeness(rows[rich], beam_variance) > _TOUCHING, directed=False)[1]
    rich[rich] = np.bincount(island)[island] >= _RICH
    return rich
