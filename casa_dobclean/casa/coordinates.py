"""What takes CASA to work out about a grid or a direction."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from casa_dobclean.casa.tools import casatools, closing
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Direction, Grid

DAY = 86400.0  # seconds


@contextlib.contextmanager
def coordinates(record: dict[str, Any]) -> Iterator[Any]:
    with closing(casatools.coordsys()) as system:
        system.fromrecord(record)
        yield system


def in_frame(direction: Direction, frame: str, epoch: dict[str, Any] | None = None) -> Direction:
    """B1950 drifts against the other frames, so the time of the observation matters."""
    if frame == direction.frame:
        return direction
    with closing(casatools.measures()) as measures:
        if epoch:
            measures.doframe(epoch)
        angles = ({"value": angle, "unit": "rad"} for angle in (direction.longitude, direction.latitude))
        return Direction.of(measures.measure(measures.direction(direction.frame, *angles), frame))


def grid_of(record: dict[str, Any], shape: tuple[int, int], channels: int) -> Grid:
    with coordinates(record) as system:
        system.setunits(["rad", "rad", "", "Hz"])
        steps, reference = system.increment()["numeric"], system.referencevalue()["numeric"]
        pixels = np.tile(system.referencepixel()["numeric"][:, None], channels)
        pixels[2:] = np.zeros(channels), np.arange(channels)
        return Grid(
            record=system.torecord(),
            shape=shape,
            cell=(abs(float(steps[0])), abs(float(steps[1]))),
            centre=Direction(system.referencecode("direction")[0], float(reference[0]), float(reference[1])),
            stokes=tuple(system.stokes()),
            frequencies=system.toworldmany(pixels)["numeric"][3],
            channel_width=abs(float(steps[3])),
        )


def with_stokes_i(grid: Grid) -> Grid:
    """The same grid with Stokes I alone."""
    with coordinates(grid.record) as system:
        system.setstokes("I")
        return dataclasses.replace(grid, record=system.torecord(), stokes=("I",))


def to_sky(grid: Grid, x: Array, y: Array) -> Array:
    """Longitudes and latitudes of pixels, in radians."""
    with coordinates(grid.record) as system:
        return system.toworldmany(np.array([x, y, 0 * x, 0 * x], float))["numeric"][:2]


def to_pixels(grid: Grid, direction: Direction) -> Array:
    """x and y of a direction, in the sine projection. No other differs from it by a pixel across a mosaic."""
    east, north, _ = grid.centre.axes() @ in_frame(direction, grid.centre.frame, grid.record["obsdate"]).axes()[2]
    return np.array(grid.shape) // 2 + np.array([-east, north]) / grid.cell


def grids_match(one: Grid, other: Grid) -> bool:
    """Whether the two have the same planes, and their pixels agree to a hundredth of one."""
    if (one.full_shape, one.stokes, one.centre.frame) != (other.full_shape, other.stokes, other.centre.frame):
        return False
    x, y = np.array([[0, one.shape[0], 0], [0, 0, one.shape[1]]], float)
    same_pixels = np.allclose(to_sky(one, x, y), to_sky(other, x, y), 0, min(one.cell) / 100)
    return same_pixels and np.allclose(one.frequencies, other.frequencies, 0, one.channel_width / 20)


def widened(grid: Grid, share: float) -> Grid:
    """A continuum grid whose channel reaches further, on each side, by this share of its frequency."""
    width = grid.channel_width + 2 * share * float(grid.frequencies[0])
    with coordinates(grid.record) as system:
        system.setincrement(f"{width!r}Hz", "spectral")
        return dataclasses.replace(grid, record=system.torecord(), channel_width=width)


def doppler_to_lsrk(grid: Grid, system: Any, frame: str) -> float:
    """The factor on a frequency in `frame` towards the grid's centre, at the date and telescope of `system`."""
    with closing(casatools.measures()) as measures:
        known = system.telescope().upper() in {name.upper() for name in measures.obslist()}
        place = measures.observatory(system.telescope()) if known else system.torecord().get("telescopeposition")
        place = place or measures.observatory("VLA")  # any place on Earth is right to 3 parts in a million
    days = casatools.quanta().convert(system.epoch()["m0"], "d")["value"]
    return float(to_lsrk(frame, grid.centre, place, np.array([days * DAY]))[0])


def to_lsrk(frame: str, direction: Direction, place: dict[str, Any], times: Array) -> Array:
    """The factor on a frequency in `frame`, at each of `times` in seconds."""
    with closing(casatools.measures()) as measures:
        angles = ({"value": angle, "unit": "rad"} for angle in (direction.longitude, direction.latitude))
        measures.doframe(measures.direction(direction.frame, *angles))
        measures.doframe(place)
        factors, unshifted = [], measures.frequency(frame, "1GHz")
        for time in times.tolist():
            measures.doframe(measures.epoch("UTC", {"value": time / DAY, "unit": "d"}))
            factors.append(measures.measure(unshifted, "LSRK")["m0"]["value"] / 1e9)
    return np.array(factors)
