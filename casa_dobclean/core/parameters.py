"""The checked parameters, in groups by concern.

xml/tdobclean.xml declares each one's meaning and default, and a test holds these fields to it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

SELECTIONS = ("field", "spw", "timerange", "uvrange", "antenna", "scan", "observation", "intent")
A_PROJECTIONS = ("awproject",)
BEAM_GRIDDERS = ("mosaic", *A_PROJECTIONS)
# What an outlier field leaves to the main one.
MAIN_FIELD_ONLY: dict[str, Any] = dict.fromkeys(("report", "scalecube", "interactive", "crosscheck"), False) | {
    "selfcal": [],
    "totalflux": 0.0,
    "modelfit": "",
    "sdimage": "",
}

_Grouped = TypeVar("_Grouped", bound="Setup")


@dataclass(frozen=True)
class Selection:
    """Which visibilities are imaged. Each list has one entry for each data set in `vis`."""

    vis: list[str]
    selectdata: bool
    field: list[str]
    spw: list[str]
    timerange: list[str]
    uvrange: list[str]
    antenna: list[str]
    scan: list[str]
    observation: list[str]
    intent: list[str]
    datacolumn: str

    def of(self, dataset: int) -> dict[str, str]:
        """The text of each of `SELECTIONS` for one data set."""
        return {name: getattr(self, name)[dataset] for name in SELECTIONS}


@dataclass(frozen=True)
class Geometry:
    """The image's pixels and planes."""

    imsize: list[int]
    cell: list[str]
    phasecenter: str | int
    stokes: str
    projection: str
    specmode: str
    reffreq: str
    nchan: int
    start: str | int | dict[str, Any]
    width: str | int | dict[str, Any]
    outframe: str
    veltype: str
    restfreq: list[str]

    @property
    def is_cube(self) -> bool:
        return self.specmode.startswith("cube")


@dataclass(frozen=True)
class Gridding:
    """How CASA goes between visibilities and pixels."""

    gridder: str
    interpolation: str
    wprojplanes: int
    vptable: str
    pbimage: str  # or 'katbeam', once MeerKAT's data have been seen
    usepointing: bool
    conjbeams: bool
    aterm: bool
    psterm: bool
    wbawp: bool
    cfcache: str
    computepastep: float
    rotatepastep: float
    pointingoffsetsigdev: list[float]
    pblimit: float
    normtype: str
    psfcutoff: float
    psfphasecenter: str | int
    facets: int
    deconvolver: str
    nterms: int  # 1 unless deconvolver is 'mtmfs'
    outlierfile: str

    @property
    def has_beams(self) -> bool:
        """Whether each pointing is gridded with its primary beam, so that the images are in flat noise."""
        return self.gridder in BEAM_GRIDDERS

    def label(self, term: int = 0) -> int | None:
        """The number that a Taylor term's images have in their names: none if it is the only one."""
        return term if self.nterms > 1 else None


@dataclass(frozen=True)
class Weighting:
    weighting: str
    robust: float
    noise: float  # Jy
    npixels: int
    uvtaper: list[str]
    mosweight: bool
    perchanweightdensity: bool


@dataclass(frozen=True)
class Solver:
    """What the cycles do, and when they stop."""

    niter: int
    gain: float
    threshold: float  # Jy/beam
    nsigma: float
    nmajor: int
    interactive: bool
    refit: bool
    widths: list[float | str]  # pixels, or an angle with its unit
    nangles: int
    positive: bool | Literal["auto"]
    selfcal: list[str]
    joint: bool
    findoutliers: bool
    fitgains: bool
    totalflux: float  # Jy; 0 keeps the data's flux scale
    solveuvrange: str
    sdimage: str


@dataclass(frozen=True)
class Masking:
    usemask: str
    mask: list[str]
    pbmask: float
    sidelobethreshold: float
    noisethreshold: float
    lownoisethreshold: float
    negativethreshold: float
    smoothfactor: float
    minbeamfrac: float
    cutthreshold: float
    growiterations: int
    dogrowprune: bool
    minpercentchange: float
    verbose: bool
    fastnoise: bool


@dataclass(frozen=True)
class Continuing:
    """What a run starts from."""

    startmodel: list[str]
    restart: bool
    calcres: bool
    calcpsf: bool
    overwrite: bool


@dataclass(frozen=True)
class Postprocessing:
    """Changes to the model once it has converged."""

    fillscales: float
    modelclip: float
    modelblur: float
    hogbomniter: int


@dataclass(frozen=True)
class Outputs:
    imagename: str
    restoration: bool
    restoringbeam: Literal["common"] | list[str]
    pbcor: bool
    savemodel: str
    savepowerlaws: bool
    addresidual: bool
    scalecube: bool
    complist: bool
    fits: bool
    report: bool
    uncertainty: bool
    fullsummary: bool
    sharpbeam: list[str]
    crosscheck: bool
    modelfit: str | int  # "auto", a number of components or a file; empty for none


@dataclass(frozen=True)
class Parallelism:
    parallel: bool
    scheduler: str
    nworkers: int


@dataclass(frozen=True)
class Setup:
    """The groups that decide the dirty image, which is all that CASA's imager needs."""

    selection: Selection
    geometry: Geometry
    gridding: Gridding
    weights: Weighting

    @property
    def applies_beam(self) -> bool:
        """Whether the model is divided by .pb on its way to the visibilities, and so ends at `pblimit`."""
        return self.gridding.has_beams or self.geometry.specmode == "mvc"

    def as_cube(self: _Grouped) -> _Grouped:
        """The one that specmode='mvc' grids."""
        return self.replace(specmode="cube", nterms=1, interpolation="nearest", reffreq="")

    def as_continuum(self: _Grouped) -> _Grouped:
        return self.replace(specmode="mfs", nchan=-1, start="", width="", perchanweightdensity=False)

    def replace(self: _Grouped, **changes: Any) -> _Grouped:
        """A copy with new values, in their checked form, for parameters of any group."""
        groups: dict[str, Any] = {}
        for name, value in changes.items():
            group = GROUP_OF[name]
            groups[group] = dataclasses.replace(groups.get(group) or getattr(self, group), **{name: value})
        return dataclasses.replace(self, **groups)

    def named(self, *names: str) -> dict[str, Any]:
        """Values by name, for records, messages and CASA's own dictionaries."""
        return {name: getattr(getattr(self, GROUP_OF[name]), name) for name in names}


@dataclass(frozen=True)
class Parameters(Setup):
    solver: Solver
    masking: Masking
    continuing: Continuing
    postprocessing: Postprocessing
    outputs: Outputs
    parallelism: Parallelism
    given: Mapping[str, Any]  # what the caller set to other than its default
    outliers: tuple[Parameters, ...] = ()  # of the fields in `outlierfile`

    @classmethod
    def of(cls, values: Mapping[str, Any], given: Mapping[str, Any]) -> Parameters:
        groups = {
            group: kind(**{field.name: values[field.name] for field in dataclasses.fields(kind)})
            for group, kind in GROUPS.items()
        }
        return cls(**groups, given=given)

    def call_text(self) -> str:
        return f"tdobclean({', '.join(f'{name}={value!r}' for name, value in self.given.items())})"


GROUPS: dict[str, Any] = {
    "selection": Selection,
    "geometry": Geometry,
    "gridding": Gridding,
    "weights": Weighting,
    "solver": Solver,
    "masking": Masking,
    "continuing": Continuing,
    "postprocessing": Postprocessing,
    "outputs": Outputs,
    "parallelism": Parallelism,
}
GROUP_OF = {field.name: group for group, kind in GROUPS.items() for field in dataclasses.fields(kind)}
