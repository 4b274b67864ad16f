"""The pixel grid that all of a run's images share.

Arrays are indexed [x, y], with x to the west and y to the north. A plane is named by (stokes, channel).
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_dobclean.casa.tools import casatools, closing

Array = NDArray[Any]
Index = tuple[int, int]
ARCSEC = np.pi / 648000


@dataclass(frozen=True)
class Direction:
    frame: str
    longitude: float  # radians
    latitude: float

    @classmethod
    def of(cls, measure: dict[str, Any]) -> Direction:
        return cls(measure["refer"], measure["m0"]["value"], measure["m1"]["value"])

    def to(self, frame: str, epoch: dict[str, Any] | None = None) -> Direction:
        """B1950 drifts against the other frames, so the time of the observation matters."""
        if frame == self.frame:
            return self
        with closing(casatools.measures()) as measures:
            if epoch:
                measures.doframe(epoch)
            angles = ({"value": angle, "unit": "rad"} for angle in (self.longitude, self.latitude))
            return Direction.of(measures.measure(measures.direction(self.frame, *angles), frame))

    def axes(self) -> Array:
        """Unit vectors to the east, to the north and towards this direction, as rows."""
        (sin_lon, sin_lat), (cos_lon, cos_lat) = (f([self.longitude, self.latitude]) for f in (np.sin, np.cos))
        east, towards = [-sin_lon, cos_lon, 0.0], [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]
        return np.array([east, np.cross(towards, east), towards])


@dataclass(frozen=True, eq=False)
class Grid:
    record: dict[str, Any]  # CASA's coordinate system
    shape: tuple[int, int]
    cell: tuple[float, float]  # radians, both positive
    centre: Direction
    stokes: tuple[str, ...]
    frequencies: Array  # Hz, of each channel
    channel_width: float  # Hz, positive

    @classmethod
    def of(cls, record: dict[str, Any], shape: tuple[int, int], channels: int) -> Grid:
        with coordinates(record) as system:
            system.setunits(["rad", "rad", "", "Hz"])
            steps, reference = system.increment()["numeric"], system.referencevalue()["numeric"]
            pixels = np.tile(system.referencepixel()["numeric"][:, None], channels)
            pixels[2:] = np.zeros(channels), np.arange(channels)
            return cls(
                record=system.torecord(),
                shape=shape,
                cell=(abs(float(steps[0])), abs(float(steps[1]))),
                centre=Direction(system.referencecode("direction")[0], float(reference[0]), float(reference[1])),
                stokes=tuple(system.stokes()),
                frequencies=system.toworldmany(pixels)["numeric"][3],
                channel_width=abs(float(steps[3])),
            )

    @property
    def full_shape(self) -> list[int]:
        return [*self.shape, len(self.stokes), len(self.frequencies)]

    @property
    def indices(self) -> list[Index]:
        return [(stokes, channel) for channel in range(len(self.frequencies)) for stokes in range(len(self.stokes))]

    def channels(self, channels: range) -> Grid:
        """The same grid with only these channels."""
        frequencies = self.frequencies[channels.start : channels.stop]
        record = copy.deepcopy(self.record)
        spectral = record["spectral2"]
        axis = spectral.get("wcs") or spectral["tabular"]
        if "wcs" in spectral:
            axis.update(crval=float(frequencies[0]), crpix=0.0)
        else:  # uneven channels, as optical velocities give
            step = (frequencies[-1] - frequencies[0]) / (len(frequencies) - 1)
            axis.update(crval=frequencies[:1], crpix=np.zeros(1), cdelt=np.array([step]))
            axis.update(pixelvalues=np.arange(len(frequencies), dtype=float), worldvalues=frequencies)
        return dataclasses.replace(self, record=record, frequencies=frequencies)

    def total_intensity(self) -> Grid:
        """The same grid with Stokes I alone."""
        with coordinates(self.record) as system:
            system.setstokes("I")
            return dataclasses.replace(self, record=system.torecord(), stokes=("I",))

    def doubled(self) -> Grid:
        """The same pixels and centre, with twice as many along each side."""
        record = copy.deepcopy(self.record)
        record["direction0"]["crpix"] = np.array(self.shape, float)
        return dataclasses.replace(self, record=record, shape=(2 * self.shape[0], 2 * self.shape[1]))

    def to_sky(self, x: Array, y: Array) -> Array:
        """Longitudes and latitudes of pixels, in radians."""
        with coordinates(self.record) as system:
            return system.toworldmany(np.array([x, y, 0 * x, 0 * x], float))["numeric"][:2]

    def matches(self, other: Grid) -> bool:
        """Whether the two have the same planes and their pixels agree to a small part of one."""
        if self.full_shape != other.full_shape or self.stokes != other.stokes:
            return False
        return self.same_pixels(other) and np.allclose(self.frequencies, other.frequencies, 0, self.channel_width / 20)

    def same_pixels(self, other: Grid) -> bool:
        if self.shape != other.shape or self.centre.frame != other.centre.frame:
            return False
        x, y = np.array([[0, self.shape[0], 0], [0, 0, self.shape[1]]], float)
        return np.allclose(self.to_sky(x, y), other.to_sky(x, y), 0, min(self.cell) / 100)


@contextlib.contextmanager
def coordinates(record: dict[str, Any]) -> Iterator[Any]:
    with closing(casatools.coordsys()) as system:
        system.fromrecord(record)
        yield system
