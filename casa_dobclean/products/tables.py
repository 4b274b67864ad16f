"""The tables of the model's components and of its separate sources, in ECSV."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.casa.coordinates import to_sky
from casa_dobclean.casa.export import Component, write_component_list
from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.beam import FWHM_PER_SIGMA, Beam
from casa_dobclean.core.grid import Direction, Grid
from casa_dobclean.core.units import ARCSEC
from casa_dobclean.deconvolve.uncertainty.sources import MeasuredSource
from casa_dobclean.imaging.restoring import component_indices
from casa_dobclean.imaging.result import Result

Column = tuple[str, str, str]  # name, unit, datatype


def write_ecsv(
    path: str, columns: Sequence[Column], rows: Iterable[Iterable[object]], version: int, frame: str
) -> None:
    header = ["%ECSV 1.0", "---", "datatype:"]
    header += [f"- {{name: {name}, {f'unit: {unit}, ' * bool(unit)}datatype: {kind}}}" for name, unit, kind in columns]
    header += [f"meta: {{format_version: {version}, frame: {frame}}}", "schema: astropy-2.0"]
    with Path(path).open("w") as file:
        file.writelines(f"# {line}\n" for line in header)
        print(*(name for name, _, _ in columns), file=file)
        for row in rows:
            print(*row, file=file)


COMPONENTS_VERSION = 1
NOTABLE_LACK = 0.01  # of the model's flux
COMPONENT_COLUMNS = (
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

    columns, rows = COMPONENT_COLUMNS + (("alpha", "", "float64"),) * has_alpha, map(row, components(result, images))
    write_ecsv(images.path(".components.ecsv"), columns, rows, COMPONENTS_VERSION, grid.centre.frame)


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


SOURCES_VERSION = 1  # readers go by name, so further columns keep it
LIMIT = 3.0  # σ, of the upper limits on sizes


def with_error(name: str, unit: str, error_unit: str = "") -> tuple[Column, ...]:
    return (name, unit, "float64"), (f"{name}_error", error_unit or unit, "float64")


SOURCE_COLUMNS: tuple[Column, ...] = (
    ("stokes", "", "string"), ("channel", "", "int64"), ("frequency", "Hz", "float64"),
    *with_error("flux", "Jy"), ("pb", "", "float64"),
    *with_error("ra", "deg", "arcsec"), *with_error("dec", "deg", "arcsec"),
    *with_error("x", "pix"), *with_error("y", "pix"), ("resolved", "", "bool"),
    *with_error("major", "arcsec"), ("major_limit", "arcsec", "float64"),
    *with_error("minor", "arcsec"), ("minor_limit", "arcsec", "float64"), *with_error("angle", "deg"),
    *with_error("flux_pbcor", "Jy"),
)  # fmt: skip


def write_sources(result: Result, images: Images) -> None:
    columns = SOURCE_COLUMNS + (("halves", "", "int64"),) * bool(result.crosscheck)
    write_ecsv(images.path(".sources.ecsv"), columns, _rows(result), SOURCES_VERSION, result.job.grid.centre.frame)


def _rows(result: Result) -> Iterator[tuple[object, ...]]:
    grid = result.job.grid
    for index in grid.indices:
        if not (sources := result.planes[index].sources):
            continue
        pixels = np.array([source.values[1:3] for source in sources])
        places = np.degrees(to_sky(grid, *pixels.T)).T
        for source, (ra, dec), axes in zip(sources, places, local_axes(grid, pixels) / ARCSEC, strict=True):
            (flux, x, y), (flux_error, x_error, y_error) = source.values[:3], np.sqrt(source.covariance.diagonal()[:3])
            ra_error, dec_error = np.sqrt((axes @ source.covariance[1:3, 1:3] @ axes.T).diagonal())
            gain = source.primary_beam
            yield (
                *(grid.stokes[index[0]], index[1], grid.frequencies[index[1]], flux, flux_error, gain),
                *(ra % 360, ra_error, dec, dec_error, x, x_error, y, y_error),
                *shape_columns(source, axes),
                *(flux / (gain or math.nan), flux_error / (gain or math.nan)),
                *[source.halves] * bool(result.crosscheck),
            )


def local_axes(grid: Grid, pixels: Array) -> Array:
    """(n, 2, 2): at each of `pixels` (n, 2), the radians to the local west and north of a step along x and y."""
    step = max(1.0, ARCSEC / max(grid.cell))  # so that a VLBI pixel is not lost in rounding
    here, *beside = (to_sky(grid, *(pixels + move).T).T.tolist() for move in ([0, 0], [step, 0], [0, step]))
    frames = np.array([Direction("", *place).axes() for place in here])
    moved = np.array([[Direction("", *place).axes()[2] for place in each] for each in beside])
    return np.asarray(np.einsum("nak,snk->nas", frames[:, :2], moved) * [[-1], [1]] / step)


def shape_columns(source: MeasuredSource, local: Array) -> tuple[float, ...]:
    """From `resolved` to `angle_error`. The data measure squared sizes, so the errors are normal in those."""
    (a, b), (c, d) = local
    turn = np.array([[a * a, 2 * a * b, b * b], [a * c, a * d + b * c, b * d], [c * c, 2 * c * d, d * d]])
    (xx, xy, yy), covariance = turn @ source.values[3:], turn @ source.covariance[3:, 3:] @ turn.T
    (minor, major), axes = np.linalg.eigh([[xx, xy], [xy, yy]])
    across, along = axes.T

    def error(a: Array, b: Array) -> float:
        slopes = np.array([a[0] * b[0], a[0] * b[1] + a[1] * b[0], a[1] * b[1]])
        return math.sqrt(max(slopes @ covariance @ slopes, 0))

    angle = (math.degrees(math.atan2(-along[0], along[1])) + 90) % 180 - 90
    angle_error = math.degrees(math.atan2(error(along, across), major - minor))
    sizes = *_size(major, error(along, along)), *_size(minor, error(across, across))
    return source.is_resolved, *sizes, angle, angle_error


def _size(variance: float, error: float) -> tuple[float, float, float]:
    """The full width at half maximum, its error and its upper limit."""
    low, middle, high, limit = (
        FWHM_PER_SIGMA * math.sqrt(max(max(variance, 0) + n * error, 0)) for n in (-1, 0, 1, LIMIT)
    )
    return middle, (high - low) / 2, limit
