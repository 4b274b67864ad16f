"""A direction on the sky."""

from __future__ import annotations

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

    def axes(self) -> Array:
        """Unit vectors to the east, to the north and towards this direction, as rows."""
        (sin_lon, sin_lat), (cos_lon, cos_lat) = (f([self.longitude, self.latitude]) for f in (np.sin, np.cos))
        east, towards = [-sin_lon, cos_lon, 0.0], [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]
        return np.array([east, np.cross(towards, east), towards])
