"""A finished run. Its images lie under `job.prefix`; the products, the report and the returned dictionary read it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.endings import Cycle, Ending, merged_history
from casa_dobclean.deconvolve import MeasuredSource
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.leftover import Leftover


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
    leftover: Leftover
    is_empty: bool
    stored: Mapping[str, Any]  # what a later run needs in order to go on, under the key of the model's pixels
    sketched: int = 0  # how many of the last components a smooth field has replaced, and so only sketch the model
    sources: tuple[MeasuredSource, ...] = ()  # with `uncertainty`


@dataclass(frozen=True, eq=False)
class Result:
    job: Job
    planes: Mapping[Index, PlaneResult]
    major_cycles: int
    is_restored: bool = False  # by its blocks
    chi2: float | None = None
    selfcal: Mapping[str, Any] = field(default_factory=dict)
    scales: Sequence[Mapping[str, Any]] = ()  # of .scales, if it was written
    outliers: tuple[Result, ...] = ()  # one for each of the job's
    warnings: tuple[str, ...] = ()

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
