"""CASA's gridding: the PSF, the primary beam, major cycles and the model's visibilities.

The synthesis tools are driven directly, as tclean drives them; importing casatasks would take longer than a small run.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

from casa_dobclean.casa.grid import Grid
from casa_dobclean.casa.tools import casatools, closing, reason
from casa_dobclean.errors import DobcleanError

Options = Mapping[str, Any]  # the task's checked parameters

SELECTIONS = {
    "field": "field", "spw": "spw", "timerange": "timestr", "uvrange": "uvdist",
    "antenna": "antenna", "scan": "scan", "observation": "obs", "intent": "state",
}  # fmt: skip
IMAGE_OPTIONS = (
    "imsize", "cell", "phasecenter", "stokes", "projection", "specmode", "reffreq",
    "nchan", "start", "width", "outframe", "veltype", "restfreq",
)  # fmt: skip
GRID_OPTIONS = ("gridder", "interpolation", "wprojplanes", "vptable", "usepointing", "conjbeams")
ROBUST_MODES = {"briggs": "norm", "briggsabs": "abs", "briggsbwtaper": "bwtaper"}
SINGLE_TERM = {"deconvolver": "hogbom", "nterms": 1}


class Imager:
    """Writes the images `prefix`.*, on `grid` if it is given, or else on the grid that the options describe."""

    def __init__(self, options: Options, prefix: str, grid: Grid | None = None, savemodel: str = "none") -> None:
        self._options = options
        self._continuum = options["specmode"] == "mfs"
        self._imager = synthesis(options, prefix, grid, savemodel)
        self._normalizer = open_normalizer(options, prefix)

    def close(self) -> None:
        self._imager.done()
        self._normalizer.done()

    def make_psf(self) -> None:
        """Write .psf with its fitted beam, .sumwt and, for a mosaic, .weight."""
        self._imager.makepsf()
        if self._continuum:  # a cube is normalised as it is gridded
            self._normalizer.gatherpsfweight()
            self._normalizer.dividepsfbyweight()
            self._normalizer.divideweightbysumwt()

    def make_pb(self) -> None:
        if self._continuum or self._options["gridder"] != "standard":
            self._imager.makepb()
        self._normalizer.normalizeprimarybeam()

    def major_cycle(self) -> None:
        """Write .residual for .model as it is on disk."""
        if self._continuum:
            self._normalizer.dividemodelbyweight()
            self._normalizer.scattermodel()
        self._imager.executemajorcycle({"lastcycle": False})
        if self._continuum:
            self._normalizer.gatherresidual()
            self._normalizer.divideresidualbyweight()
            self._normalizer.multiplymodelbyweight()

    def predict(self) -> None:
        """Store the visibilities of .model in the MeasurementSets, as `savemodel` says."""
        self._normalizer.dividemodelbyweight()
        self._normalizer.scattermodel()
        self._imager.predictmodel()
        self._normalizer.multiplymodelbyweight()

    def write_continuum_psf(self, path: str, grid: Grid) -> None:
        """The PSF on another grid, with the weights of this one. The imager is of no further use afterwards."""
        _define(self._imager, {**self._options, "imsize": list(grid.shape)}, path + ".grid", grid)
        self._imager.makeimage("psf", path, "", 1)


def synthesis(options: Options, prefix: str, grid: Grid | None, savemodel: str = "none") -> Any:
    """CASA's imager, with its data, grid and weights. The caller closes it."""
    imager = casatools.synthesisimager()
    with contextlib.ExitStack() as failure:
        failure.callback(imager.done)
        _select(imager, options, savemodel)
        _define(imager, options, prefix, grid)
        imager.normalizerinfo(_normalisation(options, prefix))
        imager.setweighting(**_weighting(options))
        failure.pop_all()
    return imager


def open_normalizer(options: Options, prefix: str) -> Any:
    normalizer = casatools.synthesisnormalizer()
    normalizer.setupnormalizer(_normalisation(options, prefix))
    return normalizer


def plan_grid(options: Options, prefix: str) -> Grid:
    """The grid that the options describe. Writes nothing."""
    with closing(casatools.synthesisimager()) as imager:
        _select(imager, options, "none")
        try:
            _define(imager, options, prefix, None)
        except RuntimeError as error:
            if any(f"{vis}/" in str(error) for vis in options["vis"]):
                raise  # a fault in the data, not in the options
            given = ", ".join(f"{name}={options[name]!r}" for name in IMAGE_OPTIONS if options[name] not in ("", []))
            raise DobcleanError(f"CASA cannot lay out the image: {reason(error)}. Check {given}") from None
        channels = 1 if options["specmode"] == "mfs" else imager.updatenchan()
        return Grid.of(imager.getcsys()["coordsys"], tuple(options["imsize"]), channels)


def _select(imager: Any, options: Options, savemodel: str) -> None:
    frame = {"outframe": "Undefined"} if options["specmode"] == "cubedata" else {}
    access = {"readonly": savemodel == "none", "usescratch": savemodel == "modelcolumn"}
    for part, vis in enumerate(options["vis"]):
        selection = {key: options[name][part] for name, key in SELECTIONS.items()}
        imager.selectdata({"msname": vis, "datacolumn": options["datacolumn"], **selection, **access, **frame})


def _define(imager: Any, options: Options, prefix: str, grid: Grid | None) -> None:
    image = {name: options[name] for name in IMAGE_OPTIONS}
    image |= {"imagename": prefix, "restart": True, "startmodel": "", **SINGLE_TERM}
    if grid is not None:
        image |= {"csys": grid.record, "nchan": len(grid.frequencies), "start": "", "width": ""}
        if grid.record["spectral2"]["system"] in ("Undefined", "REST"):
            image["outframe"] = "REST"  # or CASA, when handed a grid, shifts the data's frequencies to LSRK
    gridding = {name: options[name] for name in GRID_OPTIONS}
    imager.defineimage(image, gridding | {"imagename": prefix, "facets": 1, "chanchunks": 1, "deconvolver": "hogbom"})


def _normalisation(options: Options, prefix: str) -> dict[str, Any]:
    settings = {name: options[name] for name in ("pblimit", "normtype", "psfcutoff")}
    return settings | {"imagename": prefix, "facets": 1, **SINGLE_TERM}


def _weighting(options: Options) -> dict[str, Any]:
    scheme = options["weighting"]
    return {
        "type": "briggs" if scheme in ROBUST_MODES else scheme,
        "rmode": ROBUST_MODES.get(scheme, "none"),
        "robust": options["robust"],
        "noise": f"{options['noise']}Jy",
        "npixels": options["npixels"],
        "uvtaper": options["uvtaper"],
        "multifield": options["mosweight"],
        "usecubebriggs": options["perchanweightdensity"],
    }
