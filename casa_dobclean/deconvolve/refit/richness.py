"""Where Gaussians have stopped paying: islands that need many of them, apart from the points among them."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse.csgraph import connected_components

from casa_dobclean.core.arrays import Array

from .instrument import Instrument
from .shapes import FLUX, MOMENTS, likeness, principal_axes

# Up to about this many, Gaussians are quick, and truer than the field. Beyond, their cost grows as the cube.
_RICH = 35
_INTRICATE = 8  # Gaussians: a smaller island is a simple source, however many such there are
_LAST_SAVING = 10.0  # chi-squared that each Gaussian saves in the last pass of a fit
_TOUCHING = 0.02  # the correlation of two Gaussians about four standard deviations apart
_UNDER = 0.05  # of its peak; on less, a Gaussian is a source by itself
_UNDER_A_POINT = 0.5  # pixels can hold a point only if they have as much to give up around it
_POINT = 0.1  # of the beam's variance: a third of its width


def are_points(rows: Array, beam_variance: float) -> Array:
    """Which of `rows` stay Gaussians in any case: no smooth field can hold a point."""
    return np.asarray(principal_axes(rows[:, MOMENTS])[0] < _POINT * beam_variance)


def in_intricate_islands(rows: Array, beam_variance: float) -> Array:
    """Which of `rows` are resolved, and touch many others that are."""
    chosen = ~are_points(rows, beam_variance)
    island = connected_components(likeness(rows[chosen], rows[chosen], beam_variance) > _TOUCHING, directed=False)[1]
    chosen[chosen] = np.bincount(island)[island] >= _INTRICATE
    return chosen


def stand_on(rows: Array, field: Array, instrument: Instrument) -> Array:
    """Which of `rows` are part of the `field` [x, y]: Σ G × field is a fair share of Σ G², at the beam's resolution."""
    blurred = rows + np.array([0, 0, 0, 1, 0, 1]) * instrument.beam_variance
    major, minor, _ = principal_axes(blurred[:, MOMENTS])
    own = np.abs(rows[:, FLUX]) / (4 * np.pi * np.sqrt(major * minor))
    needed = np.where(are_points(rows, instrument.beam_variance), _UNDER_A_POINT, _UNDER)
    return np.asarray(instrument.canvas.dots(blurred, np.abs(field)) > needed * own)


def is_rich(rows: Array, beam_variance: float, saved: float) -> bool:
    """Whether a fit whose latest pass `saved` that chi-squared is heading for too many Gaussians.

    Each factor of 100 that the saving has still to fall takes at least as many again.
    """
    growth = 1 + math.log(max(saved / max(len(rows), 1) / _LAST_SAVING, 1), 100)
    return len(rows) * growth >= _RICH and bool(in_intricate_islands(rows, beam_variance).sum() * growth >= _RICH)
