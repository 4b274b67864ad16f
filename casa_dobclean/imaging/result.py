"""A finished run. Its images lie under `job.prefix`; the products, the report and the returned dictionary read it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import ndimage

from casa_dobclean.calibrate.patches import PatchErrors
from casa_dobclean.casa.log import Finding
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.difmap import ModelComponent
from casa_dobclean.core.problem import Cycle, DishFigures, Ending, State, image_noise, merged_history
from casa_dobclean.deconvolve.uncertainty.sources import MeasuredSource
from casa_dobclean.imaging.job import Job

RIM = 0.03  # of the image's side: a source that is cut by the edge piles its flux up here


@dataclass(frozen=True)
class ResidualStatistics:
    peak: float = 0.0  # Jy/beam, with its sign: the residual's extreme
    pixel: tuple[int, int] = (0, 0)  # where that is
    is_in_mask: bool = True
    spread: float = 0.0  # Jy/beam: the residual's rms, from its median
    signal: float = 0.0  # Jy/beam: about the most that the model holds in one beam
    rim_share: float = 0.0  # of the model's absolute flux, along the image's edge

    @classmethod
    def of(cls, residual: Array, valid: Array, mask: Array, model: Array, beam_area: float) -> ResidualStatistics:
        """`beam_area` is in pixels."""
        x, y = (int(place) for place in np.unravel_index(abs(residual).argmax(), residual.shape))
        peak, spread = float(residual[x, y]), image_noise(residual, valid)
        if not model.any():
            return cls(peak, (x, y), bool(mask[x, y]), spread)
        side, flux = max(1, round(math.sqrt(beam_area))), abs(model)
        signal = float(abs(ndimage.uniform_filter(model, side, mode="constant")).max()) * side**2
        across, up = (max(1, round(RIM * length)) for length in model.shape)
        return cls(peak, (x, y), bool(mask[x, y]), spread, signal, 1 - flux[across:-across, up:-up].sum() / flux.sum())


@dataclass(frozen=True, eq=False)
class PlaneResult:
    ending: Ending | None  # None if it was interrupted
    has_data: bool
    iterations: int
    noise: float  # Jy/beam, as the minor cycle measured it; 0 if none ran
    widths: tuple[float, ...]  # pixels
    history: tuple[Cycle, ...]
    components: Array  # rows of COMPONENT_COLUMNS
    flux: float  # Jy in the model
    rms: float  # Jy/beam in the residual
    leftover: ResidualStatistics
    is_empty: bool
    stored: Mapping[str, Any]  # what a later run needs in order to go on, under the key of the model's pixels
    sketched: int = 0  # how many of the last components a smooth field has replaced, and so only sketch the model
    sources: tuple[MeasuredSource, ...] = ()  # with `uncertainty`
    measured_flux: float = 0.0  # Jy: the part of `flux` that the baselines, or the single dish, see
    dish: DishFigures | None = None

    @property
    def state(self) -> State:
        (progress,) = self.stored.values()
        return State.from_dict(progress["state"])


@dataclass(frozen=True)
class Sharpness:
    beam: Beam  # of .sharp
    error: float  # its estimated rms error over its own rms, in the brightest planes; 0 if it is blank


@dataclass(frozen=True)
class Crosscheck:
    """Of two halves of the data."""

    difference: float  # the rms of half the difference of their .sharp over that of its mean
    fluxes: tuple[float, float]  # Jy


@dataclass(frozen=True)
class FittedComponents:
    components: tuple[ModelComponent, ...]  # from the core outwards, with offsets from the image's centre
    chi2: float  # reduced, with the gains free


@dataclass(frozen=True, eq=False)
class Result:
    job: Job
    planes: Mapping[Index, PlaneResult]
    major_cycles: int
    is_restored: bool = False  # by its blocks
    chi2: float | None = None
    selfcal: Mapping[str, Any] = field(default_factory=dict)
    gains: Mapping[str, Any] = field(default_factory=dict)  # what was fitted of the stations' gains
    sky_errors: PatchErrors | None = None  # what they leave open of the main field's sky
    scales: Sequence[Mapping[str, Any]] = ()  # of .scales, if it was written
    sharp: Sharpness | None = None  # once .sharp is written
    modelfit: FittedComponents | None = None
    crosscheck: Crosscheck | None = None
    outliers: tuple[Result, ...] = ()  # one for each of the job's
    findings: tuple[Finding, ...] = ()

    @property
    def warnings(self) -> list[str]:
        return [finding.message for finding in self.findings]

    @property
    def live(self) -> list[Index]:
        """The planes that hold data."""
        return [index for index in self.job.grid.indices if self.planes[index].has_data]

    @property
    def ending(self) -> Ending:
        endings = {plane.ending for field in (self, *self.outliers) for plane in field.planes.values()}
        return next((ending for ending in Ending if ending in endings), Ending.USER)

    @property
    def flux(self) -> float:
        """Jy in the first Stokes plane, summed over the channels."""
        return sum(plane.flux for index, plane in self.planes.items() if index[0] == 0)

    @property
    def measured_flux(self) -> float:
        """The part of `flux` that is not extrapolated to spacings shorter than the data's."""
        return sum(plane.measured_flux for index, plane in self.planes.items() if index[0] == 0)

    @property
    def dynamic_range(self) -> float:
        """The brightest emission over the rms of the residual in its plane."""
        left = max((plane.leftover for plane in self.planes.values()), key=lambda left: left.signal)
        return left.signal / left.spread if left.spread else 0.0

    @property
    def history(self) -> list[Cycle]:
        return merged_history({index: plane.history for index, plane in self.planes.items()})

    @property
    def changed(self) -> bool:
        """Whether the model may differ from the earlier products'."""
        is_new = self.job.starts_elsewhere or any(field.changed for field in self.outliers)
        return is_new or any(len(plane.history) > 1 for plane in self.planes.values())


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the result of the last good major cycle."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result
