"""What a minor cycle is given, what it returns, and why it ended.

Images are indexed [x, y] as in CASA: x grows to the west and y to the north. Lengths are
in pixels and spatial frequencies in cycles per pixel, along those same axes.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from casa_dobclean.core.arrays import Array, Index

STATE_VERSION = 2

COMPONENT_COLUMNS = ("flux", "x", "y", "xx", "xy", "yy")


class Ending(enum.Enum):
    """Reasons to stop, with tclean's nearest stopcode. A cube reports the first of these that any plane had."""

    USER = 3, "stopped by the user"
    MISFIT = 5, "the misfit would have risen, so the last good model was kept"
    STALLED = 4, "the cycles stopped making progress, or reached their limit"
    UNEXPLAINED = 4, "the fit stalled at a residual that the noise does not explain"
    NMAJOR = 9, "reached nmajor"
    NITER = 1, "reached niter"
    THRESHOLD = 2, "the peak residual is below threshold"
    NSIGMA = 8, "the peak residual is below nsigma times the noise"
    DYNAMIC_RANGE = 8, "reached the dynamic range that the data allow"
    CONVERGED = 8, "no significant emission is left"
    EMPTY_MASK = 7, "the mask is empty"
    NO_DATA = 7, "no data fall in the image's channels"

    def __init__(self, code: int, description: str) -> None:
        self.code, self.description = code, description


@dataclass(frozen=True)
class Cycle:
    """How things stood after one major cycle."""

    cycle: int  # its number
    iterations: int  # components added so far
    peak: float  # Jy/beam in the residual
    flux: float  # Jy in the model
    peak_in_mask: float = 0.0  # Jy/beam
    mask_pixels: int = 0


def merged_history(histories: Mapping[Index, Sequence[Cycle]]) -> list[Cycle]:
    """Of all planes together. The flux is that of the first Stokes plane."""
    merged = []
    for number in sorted({entry.cycle for history in histories.values() for entry in history}):
        latest = {index: _latest(history, number) for index, history in histories.items() if history}
        iterations = sum(entry.iterations for entry in latest.values())
        flux = sum(entry.flux for index, entry in latest.items() if index[0] == 0)
        merged.append(Cycle(number, iterations, max(entry.peak for entry in latest.values()), flux))
    return merged


def _latest(history: Sequence[Cycle], number: int) -> Cycle:
    return next((entry for entry in reversed(history) if entry.cycle <= number), history[0])


def no_components() -> Array:
    return np.zeros((0, len(COMPONENT_COLUMNS)))


def _table(rows: list[list[float]]) -> Array:
    return np.array(rows, float).reshape(-1, len(COMPONENT_COLUMNS))


class DishFigures(NamedTuple):
    """How a plane fits a single dish's map."""

    scale: float  # the map's flux over the array's
    scale_error: float
    noise: float  # Jy in the dish's beam
    chi2: float  # reduced


class Hessian(Protocol):
    """Aᴴ W A: from a sky in Jy/pixel to its dirty image in Jy/beam. It is symmetric."""

    psfs: Array  # [order, 2 nx, 2 ny]: what it is near any one pixel. Order 0 has a peak of 1 at pixel (nx, ny)
    is_convolution: bool  # whether it is that everywhere

    def __call__(self, sky: Array) -> Array:
        """Of a stack of Taylor terms [term, x, y], or of the first term alone [x, y]."""


class ScanErrors(NamedTuple):
    """The errors that a plane's visibilities show beyond its thermal noise, and in the same terms."""

    left_by: Callable[[Array], float]  # a model [x, y], or its Taylor terms [term, x, y]
    is_exact: bool  # or else what a new model leaves is only estimated, until a major cycle has seen it


@dataclass(frozen=True)
class Plane:
    """One Stokes parameter of one channel, as the last major cycle left it."""

    residual: Array  # (nx, ny) Jy/beam: the data minus `model`; zero where `valid` is false
    model: Array  # (nx, ny) Jy/pixel
    hessian: Hessian  # with the residual's own weights
    mask: Array  # (nx, ny) bool: where a component may be centred
    valid: Array  # (nx, ny) bool: where the residual is data, that is, above `pblimit`
    uv: Array  # (2, n) cycles per pixel along x and y: a sample with the shortest and longest baselines
    beam_angle: float = 0.0  # radians: the beam's major axis, north through east
    thermal_noise: float = 0.0  # Jy/beam: the image noise that natural weights would give; 0 if unknown
    uv_weight: Array | None = None  # (n,) the natural weight that each sample of `uv` stands for, on any scale
    scan_errors: ScanErrors | None = None

    @property
    def psf(self) -> Array:
        return np.asarray(self.hessian.psfs[0])


@dataclass(frozen=True)
class Settings:
    refit: bool = True
    positive: bool = True  # whether components are positive
    nangles: int = 4
    widths: tuple[float, ...] = ()  # pixels: 1 / uv radius of each disc; empty takes them from the gaps
    gain: float = 0.1
    niter: float = math.inf  # the most components that this call may add
    threshold: float = 0.0  # Jy/beam
    nsigma: float = 0.0
    psf_error: float = 2e-3  # how far the Hessian can be trusted; sets how deep one minor cycle goes
    strict: bool = False  # with `positive`: no pixel may be negative, whatever that costs the fit
    has_pedestal: bool = False  # as in `State`, but from an earlier fit of this sky


@dataclass(frozen=True)
class State:
    """What one minor cycle hands to the next. Whatever the model holds beyond it is a start model."""

    components: Array = field(default_factory=no_components)  # rows of COMPONENT_COLUMNS: Jy, pixels, pixels²
    model_flux: float | None = None  # Jy: Σ |pixel| of the model that the refit made, by which it knows it again
    dirty_peak: float = 0.0  # Jy/beam: the highest residual so far
    has_pixels: bool = False  # whether the model holds more than the components: a start model or a smooth field
    finished: bool = False  # whether the refit had converged
    cycles: int = 0  # of the refit, since it last converged
    left_out: Array = field(default_factory=no_components)  # fitted, but off the mask or of a forbidden sign
    drawn_to: float | None = None  # Jy/beam: the noise to which the components were drawn; None if none rings
    sketched: int = 0  # how many of the last `components` the smooth field has replaced, and so only sketch it
    touched_up: bool = False  # whether the model holds the field's refit of the Gaussians from their outline
    has_pedestal: bool = False  # whether extrapolating has failed to reach the noise, and so has its price
    start_flux: float = 0.0  # Jy: Σ |pixel| of the start model, if there was one
    recent_gain: float | None = None  # the published method's running mean of chi-squared saved by a pass

    def to_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        values = {each.name: np.asarray(getattr(self, each.name)).tolist() for each in fields(self)}
        return {"version": STATE_VERSION} | values

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> State:
        rows = _table(stored["components"])
        if "version" not in stored:
            return cls._from_version_1(rows, stored["notes"])
        known = {each.name: stored[each.name] for each in fields(cls) if each.name in stored}
        return replace(cls(**known), components=rows, left_out=_table(stored.get("left_out", [])))

    @classmethod
    def _from_version_1(cls, rows: Array, notes: dict[str, float]) -> State:
        return cls(
            rows,
            model_flux=notes.get("flux"),
            dirty_peak=notes.get("peak", notes.get("dirty_peak", 0.0)),
            has_pixels=bool(notes.get("start")),
            finished=bool(notes.get("finished")),
            cycles=int(notes.get("cycles", 0)),
            recent_gain=notes.get("gained"),
        )


@dataclass(frozen=True)
class Problem:
    """One minor cycle's input: a plane for each Taylor term. The settings and the state are those of the first."""

    planes: Sequence[Plane]
    settings: Settings
    state: State


@dataclass(frozen=True)
class Step:
    """The outcome of one minor cycle.

    If `changed`, `model` is due a major cycle. If `stop` is None, another minor cycle is due after it.
    """

    model: Array
    state: State
    changed: bool
    stop: Ending | None
    iterations: int  # components added
    noise: float  # Jy/beam
    widths: tuple[float, ...]  # pixels, rising
    # Jy²: the misfit that `model` gives up on purpose, to be drawn in pixels, to keep to the rules, or to be simpler.
    given_up: float = 0.0


_MAD_TO_SIGMA = 1.4826
_SAMPLES = 256  # along each axis


def robust_rms(values: Array) -> float:
    """The rms of zero-mean noise, from the median absolute value."""
    if not values.size:
        return 0.0
    return _MAD_TO_SIGMA * float(np.partition(np.abs(values), values.size // 2, axis=None)[values.size // 2])


def image_noise(residual: Array, valid: Array) -> float:
    every = tuple(slice(None, None, max(1, n // _SAMPLES)) for n in residual.shape)
    return robust_rms(residual[every][valid[every]])


def limit_reached(residual: Array, plane: Plane, settings: Settings) -> Ending | None:
    """Which of `threshold` and `nsigma` the peak on the mask has fallen to, if either."""
    if not (settings.threshold or settings.nsigma):
        return None
    peak = np.abs(residual[plane.mask & plane.valid]).max(initial=0)
    if peak <= settings.threshold:
        return Ending.THRESHOLD
    return Ending.NSIGMA if peak <= settings.nsigma * image_noise(residual, plane.valid) else None
