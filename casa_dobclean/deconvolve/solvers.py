"""The lowest point of a quadratic cost, x·curvature(x) − 2 slope·x."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from casa_dobclean.core.arrays import Array

Operator = Callable[[Array], Array]

WALL = 10.0  # the curvature beyond `room`, over the prior's; a stiffer wall slows the steps and gains nothing
_RIDGE = 1e-6  # the rounding of a single-precision PSF, whose peak is 1


def dot(first: Array, second: Array) -> float:
    return float(np.vdot(first, second))


def conjugate_gradients(
    curvature: Operator,
    slope: Array,
    steps: int,
    ease: Operator = lambda slope: slope,
    room: Array | None = None,
    is_settled: Callable[[list[float]], bool] = lambda falls: False,
) -> Array:
    """From x = 0, with the preconditioner `ease`, for `steps` or until it `is_settled` by what each step has saved.

    With `room`, the cost also has WALL Σ min(x + room, 0)². That needs no transform, so the search along each
    direction allows for it exactly.
    """
    change, falls = np.zeros_like(slope), []
    direction, earlier, earlier_size = change, slope, np.inf
    for _ in range(steps):
        downhill = slope if room is None else slope - WALL * np.minimum(change + room, 0)
        eased = ease(downhill)
        size = dot(downhill, eased)
        direction = eased + max((size - dot(earlier, eased)) / earlier_size, 0) * direction  # Polak and Ribière
        earlier, earlier_size = downhill, size
        response = curvature(direction)
        bend, pull = dot(direction, response), dot(slope, direction)
        if not (size > 0 and bend > 0):  # solved, or down to the errors of the PSF
            break
        length = pull / bend if room is None else _length(pull, bend, change + room, direction)
        change, slope = change + length * direction, slope - length * response
        falls.append(length * pull)
        if is_settled(falls):
            break
    return change


def _length(pull: float, bend: float, room: Array, direction: Array) -> float:
    """Newton's method on a parabola in pieces."""
    length = 0.0
    for _ in range(3):
        beyond = np.minimum(room + length * direction, 0)
        stiffness = bend + WALL * dot(direction * (beyond < 0), direction)
        length += (pull - length * bend - WALL * dot(beyond, direction)) / stiffness
    return length


def non_negative(curvature: Array, slope: Array) -> Array:
    """For x ≥ 0, and a matrix that need not be quite positive, as that of a gridded PSF is not."""
    values, vectors = linalg.eigh(curvature, check_finite=False)
    roots = np.sqrt(np.maximum(values, _RIDGE))
    return np.asarray(optimize.nnls(roots[:, None] * vectors.T, slope @ vectors / roots, maxiter=100 * len(slope))[0])
