"""What the fit prefers where the data do not decide: Gaussians that are wide, round and faint.

cost = −WIDE log det Σ + ROUND (a / b + b / a) + FAINT |flux| / noise, in chi-squared, for axes a and b.
The first two terms do not grow with flux, so they leave bright emission unbiased.
"""

from __future__ import annotations

import numpy as np

from casa_dobclean.core.arrays import Array

from .shapes import FLUX, MOMENTS, XX, XY, YY, X, Y, company

WIDE = 1.5, 4.0  # for a Gaussian by itself, whose flux would swell with its size, and for one among others
_AMONG_OTHERS = 0.3  # their brightness over its own, from which they take up its surplus flux
ROUND = 4.0  # an axis ratio of 3 then costs about what a new detail must save
FAINT = 0.5  # keeps flux from piling up in shapes too wide for the shortest baseline to see
FLUX_STIFFNESS = 1.0  # the chi-squared that a step pays for removing a component's whole flux


def _determinant_and_elongation(rows: Array) -> tuple[Array, Array]:
    determinant = rows[:, XX] * rows[:, YY] - rows[:, XY] ** 2
    return determinant, (rows[:, XX] + rows[:, YY]) / np.sqrt(determinant)


def widening(rows: Array, beam_variance: float) -> Array:
    """WIDE for each of `rows`."""
    others = company(rows, rows, beam_variance) / np.abs(rows[:, FLUX]) - 1
    return np.asarray(np.interp(others, (0, _AMONG_OTHERS), WIDE))


def cost(rows: Array, wide: Array, noise: float) -> float:
    determinant, elongation = _determinant_and_elongation(rows)
    return float(np.sum(-wide * np.log(determinant) + ROUND * elongation + FAINT * np.abs(rows[:, FLUX]) / noise))


def slope_and_curvature(
    rows: Array, wide: Array, noise: float, beam_variance: float, stiffness: Array
) -> tuple[Array, Array]:
    """Half the first derivative (n, 6) of `cost`, and a positive stand-in (n, 6, 6) for half its second.

    `stiffness` is more chi-squared that each row pays for a change as large as itself.
    """
    determinant, elongation = _determinant_and_elongation(rows)
    a, b, c = rows[:, YY] / determinant, -rows[:, XY] / determinant, rows[:, XX] / determinant
    barrier = wide + ROUND * elongation / 2
    slope = np.zeros(rows.shape)
    slope[:, FLUX] = FAINT * np.sign(rows[:, FLUX]) / noise
    slope[:, MOMENTS] = -barrier[:, None] * np.column_stack([a, 2 * b, c])
    slope[:, [XX, YY]] += (ROUND / np.sqrt(determinant))[:, None]

    curvature = np.zeros((len(rows), 6, 6))
    log_determinant = [
        [a * a, 2 * a * b, b * b],
        [2 * a * b, 2 * (a * c + b * b), 2 * b * c],
        [b * b, 2 * b * c, c * c],
    ]
    curvature[:, MOMENTS, MOMENTS] = np.moveaxis(np.array(log_determinant) * (barrier + stiffness) / 2, -1, 0)
    # The cost has no curvature in position or flux. These terms keep a step within a component's own scale.
    xx, yy = rows[:, XX] + beam_variance / 4, rows[:, YY] + beam_variance / 4
    inverse = (2 + stiffness) / (xx * yy - rows[:, XY] ** 2)
    curvature[:, X, X], curvature[:, Y, Y] = yy * inverse, xx * inverse
    curvature[:, X, Y] = curvature[:, Y, X] = -rows[:, XY] * inverse
    curvature[:, FLUX, FLUX] = (FLUX_STIFFNESS + stiffness / 4) / rows[:, FLUX] ** 2
    return slope / 2, curvature
