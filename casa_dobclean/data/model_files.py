"""A Difmap model on the image's grid."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.casa.coordinates import to_pixels
from casa_dobclean.casa.export import write_plane
from casa_dobclean.casa.tools import open_table
from casa_dobclean.casa.visibilities import field_directions, select
from casa_dobclean.core import difmap
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Selection
from casa_dobclean.data import uv_coverage
from casa_dobclean.deconvolve.gaussians.stamps import Canvas
from casa_dobclean.errors import ParameterError


def phase_centre(selection: Selection, grid: Grid) -> Array:
    """Radians east and north of the image's centre: the place from which Difmap counts."""
    with open_table(selection.vis[0]) as table:
        field = int(table.getcell("FIELD_ID", int(select(selection, 0)[0][0])))
    direction = field_directions(selection.vis[0], [field])[field]
    return (to_pixels(grid, direction) - np.array(grid.shape) // 2) * grid.cell * [-1, 1]


def as_image(path: str, selection: Selection, grid: Grid, folder: Path) -> str:
    """The name of a start model, or of its image in `folder` if it is a Difmap model."""
    if not difmap.is_model_file(path):
        return path
    try:
        components = difmap.read_model(path)
    except ValueError as error:
        raise ParameterError.of("startmodel", path, f"{error}. Give points and Gaussians") from None
    origin, centre, rows = np.array(grid.shape) // 2, phase_centre(selection, grid), []
    for each in components:
        x, y = origin + (centre + np.array([each.east, each.north])) * [-1, 1] / grid.cell
        rows.append([each.flux, x, y, *each.shape.covariance(grid.cell).ravel()[[0, 1, 3]]])
    table = np.array(rows)
    inside = ((table[:, 1:3] > -0.5) & (table[:, 1:3] < np.array(grid.shape) - 0.5)).all(axis=1)
    if not inside.all():
        log.warn("startmodel-cut", f"{np.sum(~inside)} components of {path} lie outside the image. Enlarge imsize")
    name = str(folder / f"start{len(list(folder.glob('start*.im')))}.im")
    write_plane(
        name,
        grid,
        Canvas((slice(0, grid.shape[0]), slice(0, grid.shape[1])), uv_coverage.grid_edge(grid.shape)).draw(
            table[inside]
        ),
    )
    return name
