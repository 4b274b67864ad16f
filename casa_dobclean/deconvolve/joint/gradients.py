"""Conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from casa_dobclean.core.arrays import Array

Operator = Callable[[Array], Array]


def solve(
    operator: Operator, right: Array, start: Array, steps: int, enough: float, ease: Operator = lambda left: left
) -> Array:
    """x with operator(x) = right, for a symmetric, positive operator whose inverse `ease` approximates.

    It ends after `steps`, or when three steps together lower x·operator(x) − 2 x·right by less than `enough`.
    """
    solution = start.copy()
    left = right - operator(start) if start.any() else right.copy()
    direction = ease(left).copy()
    size, falls = float(np.vdot(left, direction)), []
    for _ in range(steps):
        response = operator(direction)
        curvature = float(np.vdot(direction, response))
        if not (curvature > 0 and size > 0):
            break
        step = size / curvature
        solution += step * direction
        left -= step * response
        falls.append(step * size)
        if len(falls) >= 3 and sum(falls[-3:]) < enough:
            break
        eased = ease(left)
        size, before = float(np.vdot(left, eased)), size
        direction *= size / before
        direction += eased
    return solution
