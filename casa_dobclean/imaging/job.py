"""All that is needed to image a whole cube or a block of its channels, here or on another machine."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from casa_dobclean.casa.batches import GridderInput
from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Index
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.data.summary import DataSummary


@dataclass(frozen=True)
class Inheritance:
    """What a run takes over from earlier ones with its imagename."""

    images: frozenset[str] = frozenset()  # suffixes of the products that it may go on from
    resume: bool = False  # from the checkpoint
    solver: bool = True  # whether the stored components were made by the same kind of minor cycle
    states: Path | None = None  # the record of the earlier model's components
    shifts: tuple[list[float], ...] = ()  # by which the earlier model's bands were aligned


@dataclass(frozen=True, eq=False)
class Job:
    parameters: Parameters
    profile: DataSummary
    grid: Grid  # of this job's channels only
    prefix: str  # of the images that it writes
    checkpoint: Path | None  # None keeps none
    inheritance: Inheritance
    gridder_input: GridderInput
    first_channel: int | None = None  # in the whole cube, if this is a block of it
    idle: frozenset[int] = frozenset()  # of this job's channels, those that need no model
    kept: range | None = None  # of a block's channels, those that go into the cube
    outliers: tuple[Job, ...] = ()  # further fields, which are gridded and fitted with this one
    places: tuple[int, ...] = ()  # of each data set in the call's `vis`: CASA needs them in order of time
    like: str = ""  # if only the model is wanted: the prefix of an earlier fit's images, of the same rows
    has_pedestal: bool = False  # whether an earlier fit has extrapolated in vain
    tag: str = ""  # of an outlier field that the run found: what its names add to the main image's

    @property
    def is_block(self) -> bool:
        return self.first_channel is not None

    def in_cube(self, index: Index) -> Index:
        return index[0], index[1] + (self.first_channel or 0)

    @property
    def starts_elsewhere(self) -> bool:
        """Whether the first model is not that of the earlier products."""
        is_new = bool(self.parameters.continuing.startmodel) and ".model" not in self.inheritance.images
        return self.inheritance.resume or is_new

    @property
    def fields(self) -> tuple[Job, ...]:
        return (self, *self.outliers)

    @property
    def terms(self) -> int:
        """Taylor terms of the spectrum."""
        return self.parameters.gridding.nterms

    @property
    def psf_terms(self) -> int:
        """The solver's power laws need the PSFs that one more Taylor term would."""
        return self.terms + (self.terms > 1)

    def images(self, term: int = 0, prefix: str = "") -> Images:
        """Its own, or their like under another `prefix`."""
        return Images(prefix or self.prefix, self.parameters.gridding.label(term))

    def channel_of(self, index: Index) -> int | None:
        """None for continuum, whose one plane holds every frequency."""
        return index[1] if self.parameters.geometry.is_cube else None
