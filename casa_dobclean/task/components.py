"""The model's components on the sky, and their table."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from casa_dobclean.casa.export import Component
from casa_dobclean.casa.grid import ARCSEC, Direction
from casa_dobclean.casa.images import Beam
from casa_dobclean.task.run import Run

TABLE_VERSION = 1
COLUMNS = (
    ("stokes", "", "string"), ("channel", "", "int64"), ("frequency", "Hz", "float64"), ("flux", "Jy", "float64"),
    ("pb", "", "float64"), ("ra", "deg", "float64"), ("dec", "deg", "float64"), ("x", "pix", "float64"),
    ("y", "pix", "float64"), ("major", "arcsec", "float64"), ("minor", "arcsec", "float64"),
    ("angle", "deg", "float64"),
)  # fmt: skip


def components(run: Run) -> Iterator[Component]:
    grid = run.grid
    for index in run.indices:
        rows = run.progress[index].state.components
        if not len(rows):
            continue
        gains = run.images.read(".pb", index)
        for (flux, x, y, xx, xy, yy), sky in zip(rows.tolist(), grid.to_sky(*rows.T[1:3]).T.tolist(), strict=True):
            gain = float(gains[tuple(np.clip([round(x), round(y)], 0, np.array(grid.shape) - 1))])
            shape = Beam.from_covariance(np.array([[xx, xy], [xy, yy]]), grid.cell)
            yield Component(index, flux, gain, (x, y), Direction(grid.centre.frame, *sky), shape)


def write_table(run: Run) -> None:
    """In ECSV, written by hand: astropy is slow to import, and not every CASA has it."""
    header = ["%ECSV 1.0", "---", "datatype:"]
    header += [f"- {{name: {name}, {f'unit: {unit}, ' * bool(unit)}datatype: {kind}}}" for name, unit, kind in COLUMNS]
    header += [f"meta: {{format_version: {TABLE_VERSION}, frame: {run.grid.centre.frame}}}", "schema: astropy-2.0"]
    with Path(run.path(".components.ecsv")).open("w") as file:
        file.writelines(f"# {line}\n" for line in header)
        print(*(name for name, _, _ in COLUMNS), file=file)
        for component in components(run):
            (stokes, channel), where, shape = component.index, component.direction, component.shape
            plane = run.grid.stokes[stokes], channel, float(run.grid.frequencies[channel])
            place = math.degrees(where.longitude) % 360, math.degrees(where.latitude), *component.pixel
            form = shape.major / ARCSEC, shape.minor / ARCSEC, math.degrees(shape.angle)
            print(*plane, component.flux, component.gain, *place, *form, file=file)
