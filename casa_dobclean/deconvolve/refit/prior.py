"""What the fit prefers where the data do not decide, in units of chi-squared."""

from __future__ import annotations

import numpy as np

from ..problem import Array
from .shapes import FLUX, MOMENTS, XX, XY, YY, X, Y
from .tune import T


def _shape_terms(rows: Array) -> tuple[Array, Array]:
    return rows[:, XX] * rows[:, YY] - rows[:, XY] ** 2, rows[:, XX] + rows[:, YY]


def cost(rows: Array, noise: float) -> float:
    determinant, trace = _shape_terms(rows)
    flux = np.abs(rows[:, FLUX]) / noise
    return float(
        np.sum(
            -(T["alpha"] + T["beta"]) * np.log(determinant) + 2 * T["beta"] * np.log(trace)
            + T["gamma"] * np.log1p(flux / 3) + T["l1"] * flux
        )
    )


def slope_and_curvature(rows: Array, noise: float, beam_variance: float) -> tuple[Array, Array]:
    """Half the first derivative (n, 6) and half a positive second derivative (n, 6, 6) of `cost`."""
    determinant, trace = _shape_terms(rows)
    flux = rows[:, FLUX]
    a, b, c = rows[:, YY] / determinant, -rows[:, XY] / determinant, rows[:, XX] / determinant
    barrier = T["alpha"] + T["beta"]
    slope = np.zeros(rows.shape)
    slope[:, FLUX] = np.sign(flux) * (T["gamma"] / (np.abs(flux) + 3 * noise) + T["l1"] / noise)
    slope[:, MOMENTS] = -barrier * np.column_stack([a, 2 * b, c])
    slope[:, [XX, YY]] += (2 * T["beta"] / trace)[:, None]
    curvature = np.zeros((len(rows), 6, 6))
    curvature[:, MOMENTS, MOMENTS] = (barrier + T["ridge"]) * np.moveaxis(
        np.array([[a * a, 2 * a * b, b * b], [2 * a * b, 2 * (a * c + b * b), 2 * b * c], [b * b, 2 * b * c, c * c]]), -1, 0
    )
    # The cost is flat in position and concave in flux. These terms only keep a step within a component's own scale.
    xx, yy = rows[:, XX] + beam_variance / 4, rows[:, YY] + beam_variance / 4
    blurred = (xx * yy - rows[:, XY] ** 2) / (4 * T["ridge"])
    curvature[:, X, X], curvature[:, Y, Y] = yy / blurred, xx / blurred
    curvature[:, X, Y] = curvature[:, Y, X] = -rows[:, XY] / blurred
    curvature[:, FLUX, FLUX] = 2 * T["ridge"] / flux**2
    return slope / 2, curvature / 2
