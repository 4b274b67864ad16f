"""Where fields overlap, the later one holds the model, as in tclean."""

from __future__ import annotations

import numpy as np

from casa_dobclean.casa.coordinates import to_pixels
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Grid


def covered_by(grid: Grid, later: list[Grid]) -> Array:
    """The pixels of `grid` that CASA blanks before it predicts, with one to spare all round."""
    covered = np.zeros(grid.shape, bool)
    for other in later:
        x, y = places_in(grid, other)
        first, stop = (
            np.clip([round(x[end]) + step, round(y[end]) + step], 0, grid.shape) for end, step in ((0, -1), (-1, 2))
        )
        covered[first[0] : stop[0], first[1] : stop[1]] = True
    return covered


def places_in(grid: Grid, other: Grid) -> tuple[Array, Array]:
    """Of the columns and the rows of `other`, in pixels of `grid`."""
    centre = to_pixels(grid, other.centre)
    x, y = (
        centre[axis] + (np.arange(side) - side // 2) * other.cell[axis] / grid.cell[axis]
        for axis, side in enumerate(other.shape)
    )
    return x, y


def moved_to(grid: Grid, other: Grid, model: Array) -> Array:
    """What lies on `grid` of a `model` on `other`. Each pixel's flux is shared among its neighbours there."""
    x, y = (
        (1 - abs(np.arange(side)[:, None] - places)).clip(0)
        for side, places in zip(grid.shape, places_in(grid, other), strict=True)
    )
    return np.asarray(x @ model @ y.T)
