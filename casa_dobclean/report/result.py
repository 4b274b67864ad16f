"""A finished run, as the report sees it.

Images are indexed [x, y], with x growing to the west and y to the north. Angles are in radians and
baselines in wavelengths.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass(frozen=True)
class Beam:
    major: float  # full width at half maximum
    minor: float
    angle: float  # north through east


@dataclass(frozen=True)
class Sky:
    model: Array  # Jy/pixel
    residual: Array  # Jy/beam
    cell: tuple[float, float]
    beam: Beam | None = None
    restored: Array | None = None  # Jy/beam
    label: str = ""  # which plane this is, if there are several


@dataclass(frozen=True)
class Samples:
    """Unflagged cross-correlations and what the model predicts for them, one entry per baseline and channel."""

    u: Array
    v: Array
    data: Array  # Jy
    model: Array  # Jy; NaN if the image is not one of total intensity
    weight: Array
    first: Array  # indices into `stations`
    second: Array
    time: Array  # seconds
    channel: Array  # equal for samples of one frequency and one field
    stations: Sequence[str]
    variance: float = 1.0  # measured, of a real or imaginary part of weight 1

    @property
    def has_model(self) -> bool:
        return bool(np.isfinite(self.model).any())

    @property
    def distance(self) -> Array:
        return np.hypot(self.u, self.v)


@dataclass(frozen=True)
class Gains:
    station: Sequence[str]  # one entry per solution
    time: Array  # seconds
    gain: Array  # complex


@dataclass(frozen=True)
class Spectrum:
    frequency: Array  # Hz
    flux: Array  # Jy in the model
    moment: Array  # (nx, ny) Jy/beam km/s


@dataclass(frozen=True)
class Cycle:
    peak_residual: float  # Jy/beam
    model_flux: float  # Jy


@dataclass(frozen=True)
class Result:
    name: str
    call: str
    sky: Sky
    samples: Samples
    ring_radii: Sequence[float]  # wavelengths: the edges of the dictionary's rings
    cycles: Sequence[Cycle]
    facts: Mapping[str, str] = field(default_factory=dict)  # further rows for the summary table
    gains: Gains | None = None
    rounds: Sequence[Mapping[str, str]] = ()  # a table row for each round of self-calibration
    spectrum: Spectrum | None = None
