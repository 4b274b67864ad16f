"""An elliptical Gaussian on the sky."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.units import ARCSEC

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
ANGLES = (("µas", 1e-6 * ARCSEC), ("mas", 1e-3 * ARCSEC), ("arcsec", ARCSEC), ("arcmin", 60 * ARCSEC))


def suitable(units: tuple[tuple[str, float], ...], value: float) -> tuple[str, float]:
    """The name and size of the largest unit of which `value` is at least two."""
    return next((unit for unit in reversed(units) if value >= 2 * unit[1]), units[0])


def angle_text(radians: float) -> str:
    name, size = suitable(ANGLES, 20 * radians if radians < 2 * ARCSEC else radians)
    return f"{radians / size:.3g} {name}"


@dataclass(frozen=True)
class Beam:
    major: float  # radians, full width at half maximum
    minor: float
    angle: float  # radians, north through east

    @classmethod
    def from_covariance(cls, covariance: Array, cell: tuple[float, float]) -> Beam:
        """The inverse of `covariance`."""
        variances, axes = np.linalg.eigh(covariance * np.outer(cell, cell))
        minor, major = FWHM_PER_SIGMA * np.sqrt(variances.clip(0))
        angle = math.atan2(-axes[0, 1], axes[1, 1])
        return cls(float(major), float(minor), (angle + math.pi / 2) % math.pi - math.pi / 2)

    def covariance(self, cell: tuple[float, float]) -> Array:
        """In pixels², along x and y."""
        sine, cosine = math.sin(self.angle), math.cos(self.angle)
        axes = np.array([[-sine, cosine], [cosine, sine]]) * [self.major, self.minor] / FWHM_PER_SIGMA
        return axes @ axes.T / np.outer(cell, cell)

    def area(self, cell: tuple[float, float]) -> float:
        """In pixels."""
        return 2 * math.pi * self.major * self.minor / FWHM_PER_SIGMA**2 / (cell[0] * cell[1])

    def __str__(self) -> str:
        sizes = f"{angle_text(self.major)} by {angle_text(self.minor)} at {math.degrees(self.angle):.0f} deg"
        return angle_text(self.major) if self.major == self.minor else sizes

    def to_record(self) -> dict[str, Any]:
        return {
            "major": {"value": self.major / ARCSEC, "unit": "arcsec"},
            "minor": {"value": self.minor / ARCSEC, "unit": "arcsec"},
            "positionangle": {"value": math.degrees(self.angle), "unit": "deg"},
        }
