"""A few steps of conjugate gradients on the field's linearised problem."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from casa_dobclean.core.arrays import Array

Operator = Callable[[Array], Array]

WALL = 10.0  # the curvature beyond `room`, over the prior's; a stiffer wall slows the steps and gains nothing


def dot(first: Array, second: Array) -> float:
    return float(np.vdot(first, second))


def descend(curvature: Operator, slope: Array, ease: Operator, room: Array | None, steps: int) -> Array:
    """The t [x, y] that lowers t·curvature(t) − 2 slope·t + WALL Σ min(t + room, 0)², from t = 0.

    `ease` is the preconditioner. The wall needs no transform, so the search along each direction allows for it exactly.
    """
    change, slope = np.zeros_like(slope), slope.copy()
    direction, earlier, earlier_size = np.zeros_like(slope), slope, np.inf
    for _ in range(steps):
        downhill = slope.copy() if room is None else slope - WALL * np.minimum(change + room, 0)
        eased = ease(downhill)
        size = dot(downhill, eased)
        direction = eased + max((size - dot(earlier, eased)) / earlier_size, 0) * direction  # Polak and Ribière
        earlier, earlier_size = downhill, size
        response = curvature(direction)
        bend, pull = dot(direction, response), dot(slope, direction)
        if not (size > 0 and bend > 0):  # solved, or down to the errors of the PSF
            break
        length = pull / bend if room is None else _length(pull, bend, change + room, direction)
        change += length * direction
        slope -= length * response
    return change


def _length(pull: float, bend: float, room: Array, direction: Array) -> float:
    """Newton's method on a parabola in pieces."""
    length = 0.0
    for _ in range(3):
        beyond = np.minimum(room + length * direction, 0)
        stiffness = bend + WALL * dot(direction * (beyond < 0), direction)
        length += (pull - length * bend - WALL * dot(beyond, direction)) / stiffness
    return length
