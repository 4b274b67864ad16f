"""Directions on the sky, and the pixel grid that all of a run's images share.

Arrays are indexed [x, y], with x to the west and y to the north. A plane is named by (stokes, channel).
"""

from __future__ import annotations

import copy
import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_dobclean.core.arrays import Array, Index


@dataclass(frozen=True)
class Direction:
    frame: str
    longitude: float  # radians
    latitude: float

    @classmethod
    def of(cls, measure: dict[str, Any]) -> Direction:
        return cls(measure["refer"], measure["m0"]["value"], measure["m1"]["value"])

    @classmethod
    def towards(cls, frame: str, vector: Array) -> Direction:
        x, y, z = map(float, vector)
        return cls(frame, math.atan2(y, x) % math.tau, math.atan2(z, math.hypot(x, y)))

    def __str__(self) -> str:
        """As `phasecenter` takes it, to a tenth of a microarcsecond."""
        hours = _sexagesimal(math.degrees(self.longitude) % 360 / 15, "hms", 8)
        return (
            f"{self.frame} {hours} {'-+'[self.latitude >= 0]}{_sexagesimal(abs(math.degrees(self.latitude)), 'dms', 7)}"
        )

    def axes(self) -> Array:
        """Unit vectors to the east, to the north and towards this direction, as rows."""
        (sin_lon, sin_lat), (cos_lon, cos_lat) = (f([self.longitude, self.latitude]) for f in (np.sin, np.cos))
        east, towards = [-sin_lon, cos_lon, 0.0], [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]
        return np.array([east, np.cross(towards, east), towards])


def _sexagesimal(value: float, units: str, digits: int) -> str:
    minutes, ticks = divmod(round(value * 3600 * 10**digits), 60 * 10**digits)
    seconds = f"{ticks / 10**digits:0{digits + 3}.{digits}f}".rstrip("0").rstrip(".")
    return f"{minutes // 60:02d}{units[0]}{minutes % 60:02d}{units[1]}{seconds}{units[2]}"


@dataclass(frozen=True, eq=False)
class Grid:
    record: dict[str, Any]  # CASA's coordinate system
    shape: tuple[int, int]
    cell: tuple[float, float]  # radians, both positive
    centre: Direction
    stokes: tuple[str, ...]
    frequencies: Array  # Hz, of each channel
    channel_width: float  # Hz, positive
    data_frame: str = "Undefined"  # the spectral frame of the visibilities
    selects_in_data_frame: bool = False  # in LSRK, as is usual, neighbours would drift into the selected channels
    padding: float = 1.2  # the side of the field that CASA transforms, over the image's; as in tclean

    @property
    def spectral_frame(self) -> str:
        """That of `frequencies`. CASA labels a cube in the data's own frame 'Undefined'."""
        label = self.record["spectral2"]["system"]
        return self.data_frame if label == "Undefined" else str(label)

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

    def doubled(self) -> Grid:
        """The same pixels and centre, with twice as many along each side."""
        record = copy.deepcopy(self.record)
        record["direction0"]["crpix"] = np.array(self.shape, float)
        return dataclasses.replace(self, record=record, shape=(2 * self.shape[0], 2 * self.shape[1]))
