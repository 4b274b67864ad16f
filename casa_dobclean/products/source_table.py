"""The separate sources with their errors: .sources.ecsv."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from casa_dobclean.casa.coordinates import to_sky
from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.beam import FWHM_PER_SIGMA
from casa_dobclean.core.units import ARCSEC
from casa_dobclean.deconvolve import MeasuredSource
from casa_dobclean.imaging.result import Result
from casa_dobclean.products.ecsv import Column, write_ecsv

TABLE_VERSION = 1
LIMIT = 3.0  # σ, of the upper limits on sizes


def _with_error(name: str, unit: str, error_unit: str = "") -> tuple[Column, ...]:
    return (name, unit, "float64"), (f"{name}_error", error_unit or unit, "float64")


COLUMNS: tuple[Column, ...] = (
    ("stokes", "", "string"), ("channel", "", "int64"), ("frequency", "Hz", "float64"),
    *_with_error("flux", "Jy"), ("pb", "", "float64"),
    *_with_error("ra", "deg", "arcsec"), *_with_error("dec", "deg", "arcsec"),
    *_with_error("x", "pix"), *_with_error("y", "pix"), ("resolved", "", "bool"),
    *_with_error("major", "arcsec"), ("major_limit", "arcsec", "float64"),
    *_with_error("minor", "arcsec"), ("minor_limit", "arcsec", "float64"), *_with_error("angle", "deg"),
)  # fmt: skip


def write_sources(result: Result, images: Images) -> None:
    write_ecsv(
        images.path(".sources.ecsv"), COLUMNS, _rows(result, images), TABLE_VERSION, result.job.grid.centre.frame
    )


def _rows(result: Result, images: Images) -> Iterator[tuple[object, ...]]:
    grid = result.job.grid
    cell = np.array(grid.cell) / ARCSEC
    for index in grid.indices:
        if not (sources := result.planes[index].sources):
            continue
        gains, pixels = images.read(".pb", index), np.array([source.values[1:3] for source in sources])
        for source, (ra, dec) in zip(sources, np.degrees(to_sky(grid, *pixels.T)).T, strict=True):
            (flux, x, y), (flux_error, x_error, y_error) = source.values[:3], np.sqrt(source.covariance.diagonal()[:3])
            gain = gains[tuple(np.clip([round(x), round(y)], 0, np.array(grid.shape) - 1))]
            yield (
                *(grid.stokes[index[0]], index[1], grid.frequencies[index[1]], flux, flux_error, gain),
                *(ra % 360, x_error * cell[0], dec, y_error * cell[1], x, x_error, y, y_error),
                *_shape(source, cell),
            )


def _shape(source: MeasuredSource, cell: Array) -> tuple[object, ...]:
    """The columns from `resolved` on. The data measure the squares of sizes, so the errors are normal in those."""
    scale = np.array([cell[0] ** 2, cell[0] * cell[1], cell[1] ** 2])
    (xx, xy, yy), covariance = source.values[3:] * scale, source.covariance[3:, 3:] * np.outer(scale, scale)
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
