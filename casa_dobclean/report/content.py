"""A finished run, as the report sees it.

Images are indexed [x, y], with x growing to the west and y to the north. Angles are in radians and
baselines in wavelengths.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.difmap import ModelComponent
from casa_dobclean.core.problem import Cycle
from casa_dobclean.core.visibilities import Visibilities


@dataclass(frozen=True)
class Sky:
    model: Array  # Jy/pixel
    residual: Array  # Jy/beam
    cell: tuple[float, float]
    beam: Beam | None = None
    restored: Array | None = None  # Jy/beam
    label: str = ""  # which plane this is, if there are several


@dataclass(frozen=True)
class Sharp:
    image: Array  # Jy/beam
    beam: Beam
    faintest: float  # Jy/beam: the noise, if it were as even over the uv plane as it is within the fitted beam
    error: float  # estimated, over its rms
    halves: Sequence[Array] = ()  # the same from each half of the data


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
    model: Array  # (nx, ny) Jy/pixel: the model's greatest size in any channel
    velocity: Array  # (nx, ny) km/s: moment 1, and NaN where no channel has emission
    reference: str  # what the velocity is counted from


@dataclass(frozen=True)
class Polarisation:
    model: Array  # Q + iU, Jy/pixel
    noise: float  # Jy/beam, in each of them
    has_intensity: bool  # whether the sky shown is I
    sharp: Array | None = None  # Q + iU, Jy per sharp beam


@dataclass(frozen=True)
class Errors:
    significant: Array  # where .sharp is; or the model, if there is none
    points: Array  # (n, 2) pixels: the compact sources, from the brightest down


@dataclass(frozen=True)
class ReportContent:
    name: str
    call: str
    sky: Sky
    samples: Visibilities
    ring_radii: Sequence[float]  # wavelengths: the edges of the dictionary's rings
    cycles: Sequence[Cycle]
    facts: Mapping[str, str] = field(default_factory=dict)  # further rows for the summary table
    sharp: Sharp | None = None
    outliers: Sequence[tuple[Sky, Sharp | None]] = ()
    components: Sequence[ModelComponent] = ()  # of `modelfit`
    gains: Gains | None = None
    rounds: Sequence[Mapping[str, str]] = ()  # a table row for each round of self-calibration
    spectrum: Spectrum | None = None
    polarisation: Polarisation | None = None
    errors: Errors | None = None
    spectral_index: Array | None = None  # NaN where it is not measured
    warnings: Sequence[str] = ()
