"""Conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from casa_dobclean.core.arrays import Array

Operator = Callable[[Array], Array]


def solve(
    operator: Operator, right: Array, start: Array, steps: int, is_settled: Callable[[list[float]], bool]
) -> Array:
    """x with operator(x) = right, for an operator that is the identity plus a symmetric, positive one.

    It ends after `steps`, or once `is_settled` by how much each step has lowered x·operator(x) − 2 x·right.
    """
    solution = start.copy()
    left = right - operator(start) if start.any() else right.copy()
    direction, size, falls = left.copy(), _dot(left, left), []
    for _ in range(steps if size > 0 else 0):
        response = operator(direction)
        curvature = _dot(direction, response)
        if not (curvature > _dot(direction, direction) / 2 and size > 0):  # the errors of the PSF have taken over
            break
        step = size / curvature
        solution += step * direction
        left -= step * response
        falls.append(step * size)
        if is_settled(falls):
            break
        size, before = _dot(left, left), size
        direction *= size / before
        direction += left
    return solution


def _dot(one: Array, other: Array) -> float:
    return float(np.einsum("i,i", one.ravel(), other.ravel(), dtype=float))
