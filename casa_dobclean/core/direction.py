"""A direction on the sky."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_dobclean.core.arrays import Array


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
