"""What a minor cycle is given and what it returns.

Images are indexed [x, y] as in CASA: x grows to the west and y to the north. Lengths are
in pixels and spatial frequencies in cycles per pixel, along those same axes.
"""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

COMPONENT_COLUMNS = ("flux", "x", "y", "xx", "xy", "yy")


def no_components() -> Array:
    return np.zeros((0, len(COMPONENT_COLUMNS)))


@dataclass(frozen=True)
class Plane:
    """One Stokes parameter of one channel, as the last major cycle left it."""

    residual: Array  # (nx, ny) Jy/beam: the data minus `model`; zero where `valid` is false
    model: Array  # (nx, ny) Jy/pixel
    psf: Array  # (2 nx, 2 ny), peak 1 at pixel (nx, ny), with the residual's own weights
    mask: Array  # (nx, ny) bool: where a component may be centred
    valid: Array  # (nx, ny) bool: where the residual is data, that is, above `pblimit`
    uv: Array  # (2, n) cycles per pixel along x and y: a sample with the shortest and longest baselines
    beam_angle: float = 0.0  # radians: the beam's major axis, north through east
    thermal_noise: float = 0.0  # Jy/beam: the image noise that natural weights would give; 0 if unknown
    uv_weight: Array | None = None  # (n,) the natural weight that each sample of `uv` stands for, on any scale


@dataclass(frozen=True)
class Settings:
    refit: bool = True
    positive: bool = True
    nangles: int = 4
    widths: tuple[float, ...] = ()  # pixels: 1 / uv radius of each disc; empty takes them from the gaps
    gain: float = 0.1
    niter: float = math.inf  # the most components that this call may add
    threshold: float = 0.0  # Jy/beam
    nsigma: float = 0.0
    psf_error: float = 2e-3  # how far the PSF can be trusted; sets how deep one minor cycle goes


@dataclass(frozen=True)
class State:
    """What one minor cycle hands to the next. Whatever the model holds beyond it is a start model."""

    components: Array = field(default_factory=no_components)  # rows of COMPONENT_COLUMNS: Jy, pixels, pixels²
    notes: dict[str, float] = field(default_factory=dict)  # the solver's own running figures

    def to_dict(self) -> dict[str, Any]:
        return {"components": self.components.tolist(), "notes": dict(self.notes)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> State:
        rows = np.array(stored["components"], float).reshape(-1, len(COMPONENT_COLUMNS))
        return cls(rows, dict(stored["notes"]))


class Stop(enum.Enum):
    CONVERGED = "no significant emission is left"
    NITER = "reached niter"
    THRESHOLD = "the peak residual is below threshold"
    NSIGMA = "the peak residual is below nsigma times the noise"
    EMPTY_MASK = "the mask is empty"


@dataclass(frozen=True)
class Step:
    """The outcome of one minor cycle.

    If `changed`, `model` is due a major cycle. If `stop` is None, another minor cycle is due after it.
    """

    model: Array
    state: State
    changed: bool
    stop: Stop | None
    iterations: int  # components added
    noise: float  # Jy/beam
    widths: tuple[float, ...]  # pixels, rising
    pixel_misfit: float = 0.0  # Jy²: how much worse `model` fits than the components that it stands for
