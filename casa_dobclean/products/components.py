"""The model's components on the sky, and their table."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.casa.coordinates import to_sky
from casa_dobclean.casa.export import Component, write_component_list
from casa_dobclean.casa.images import Images
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.direction import Direction
from casa_dobclean.core.units import ARCSEC
from casa_dobclean.imaging.result import Result
from casa_dobclean.imaging.spectral_images import component_indices
from casa_dobclean.products.ecsv import write_ecsv

TABLE_VERSION = 1
NOTABLE_LACK = 0.01  # of the model's flux
COLUMNS = (
    ("stokes", "", "string"), ("channel", "", "int64"), ("frequency", "Hz", "float64"), ("flux", "Jy", "float64"),
    ("pb", "", "float64"), ("ra", "deg", "float64"), ("dec", "deg", "float64"), ("x", "pix", "float64"),
    ("y", "pix", "float64"), ("major", "arcsec", "float64"), ("minor", "arcsec", "float64"),
    ("angle", "deg", "float64"), ("sketch", "", "int64"),
)  # fmt: skip


def components(result: Result, images: Images) -> Iterator[Component]:
    grid = result.job.grid
    for index in grid.indices:
        rows = result.planes[index].components
        if not len(rows):
            continue
        gains = images.read(".pb", index)
        alphas = component_indices(images, index, rows) if result.job.terms > 1 else np.zeros(len(rows))
        places = to_sky(grid, *rows.T[1:3]).T.tolist()
        sketches = np.arange(len(rows)) >= len(rows) - result.planes[index].sketched
        for (flux, x, y, xx, xy, yy), sky, alpha, is_sketch in zip(
            rows.tolist(), places, alphas.tolist(), sketches.tolist(), strict=True
        ):
            gain = float(gains[tuple(np.clip([round(x), round(y)], 0, np.array(grid.shape) - 1))])
            shape = Beam.from_covariance(np.array([[xx, xy], [xy, yy]]), grid.cell)
            yield Component(index, flux, gain, (x, y), Direction(grid.centre.frame, *sky), shape, alpha, is_sketch)


def write_table(result: Result, images: Images) -> None:
    grid, has_alpha = result.job.grid, result.job.terms > 1

    def row(component: Component) -> tuple[object, ...]:
        (stokes, channel), where, shape = component.index, component.direction, component.shape
        plane = grid.stokes[stokes], channel, float(grid.frequencies[channel])
        place = math.degrees(where.longitude) % 360, math.degrees(where.latitude), *component.pixel
        form = shape.major / ARCSEC, shape.minor / ARCSEC, math.degrees(shape.angle)
        more = int(component.is_sketch), *[component.alpha] * has_alpha
        return *plane, component.flux, component.gain, *place, *form, *more

    columns, rows = COLUMNS + (("alpha", "", "float64"),) * has_alpha, map(row, components(result, images))
    write_ecsv(images.path(".components.ecsv"), columns, rows, TABLE_VERSION, grid.centre.frame)


def write_list(result: Result, images: Images) -> None:
    """For CASA's `ft`."""
    job, planes = result.job, result.planes.values()
    write_component_list(images.path(".cl"), components(result, images), job.grid, job.parameters.geometry.is_cube)
    lacking = sum(abs(plane.flux - plane.components[:, 0].sum()) for plane in planes)
    if lacking > NOTABLE_LACK * sum(abs(plane.flux) for plane in planes) or any(plane.sketched for plane in planes):
        log.notice(
            "The component list only sketches the model, part of which is pixels and no component. "
            "To predict the visibilities, give ft the image .model"
        )
