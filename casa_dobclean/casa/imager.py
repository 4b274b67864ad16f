"""CASA's gridding: the PSF, the primary beam, major cycles and the model's visibilities.

The synthesis tools are driven directly, as tclean drives them; importing casatasks would take longer than a small run.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from casa_dobclean.casa.coordinates import grid_of
from casa_dobclean.casa.motion import observatory
from casa_dobclean.casa.tools import casatools, closing, reason
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import A_PROJECTIONS, Setup, Weighting
from casa_dobclean.errors import DobcleanError

SELECTION_NAMES = {
    "field": "field", "spw": "spw", "timerange": "timestr", "uvrange": "uvdist",
    "antenna": "antenna", "scan": "scan", "observation": "obs", "intent": "state",
}  # fmt: skip
IMAGE_OPTIONS = (
    "imsize", "cell", "phasecenter", "stokes", "projection", "specmode", "reffreq",
    "nchan", "start", "width", "outframe", "veltype", "restfreq",
)  # fmt: skip
GRID_OPTIONS = ("gridder", "interpolation", "wprojplanes", "vptable", "usepointing", "conjbeams")
APERTURE_OPTIONS = ("aterm", "psterm", "wbawp", "cfcache", "computepastep", "rotatepastep", "pointingoffsetsigdev")
ROBUST_MODES = {"briggs": "norm", "briggsabs": "abs", "briggsbwtaper": "bwtaper"}


class OtherField(NamedTuple):
    """An outlier field, which is gridded in the same passes over the data."""

    setup: Setup
    prefix: str
    grid: Grid


class Imager:
    """Writes the images `prefix`.*, on `grid` if it is given, or else on the grid that `setup` describes."""

    def __init__(
        self,
        setup: Setup,
        prefix: str,
        grid: Grid | None = None,
        savemodel: str = "none",
        others: Sequence[OtherField] = (),
        tool: Any = None,
    ) -> None:
        """`tool` stands in for CASA's own."""
        self._setup, self._folder = setup, Path(prefix).parent
        # With one cube among the fields, CASA grids and normalises them all as cubes.
        self._continuum = not any(each.geometry.is_cube for each in (setup, *(other.setup for other in others)))
        self._imager = tool or synthesis(setup, prefix, grid, savemodel, others)
        self._normalizers = [
            open_normalizer(setup, prefix),
            *(open_normalizer(each.setup, each.prefix) for each in others),
        ]

    def close(self) -> None:
        self._imager.done()
        self._normalise("done")

    def make_psf(self) -> None:
        """Write .psf with its fitted beam, .sumwt and, for a mosaic, .weight."""
        with self._own_weights():
            self._imager.makepsf()
        self.finish_psf()

    def finish_psf(self) -> None:
        """Normalise those that have been gridded, and fit the beam."""
        if self._continuum:  # a cube is normalised as it is gridded
            self._normalise("gatherpsfweight", "dividepsfbyweight", "divideweightbysumwt")

    def make_pb(self) -> None:
        if self._continuum or self._setup.gridding.gridder != "standard":
            self._imager.makepb()
        self._normalise("normalizeprimarybeam")

    def major_cycle(self) -> None:
        """Write .residual for .model as it is on disk."""
        if self._continuum:
            self._normalise("dividemodelbyweight", "scattermodel")
        with self._own_weights():
            self._imager.executemajorcycle({"lastcycle": False})
        if self._continuum:
            self._normalise("gatherresidual", "divideresidualbyweight", "multiplymodelbyweight")

    def predict(self) -> None:
        """Store the visibilities of .model in the MeasurementSets, as `savemodel` says."""
        self._normalise("dividemodelbyweight", "scattermodel")
        self._imager.predictmodel()
        self._normalise("multiplymodelbyweight")

    def write_order_psfs(self, prefix: str, grid: Grid) -> None:
        """On another grid, with the weights of this one, and not normalised. The imager is of no use afterwards."""
        setup = self._setup.replace(imsize=list(grid.shape))
        if setup.gridding.nterms > 1:
            _define(self._imager, setup, prefix, grid)
            self._imager.makepsf()
        else:  # this grids the new field alone, but knows no orders
            _define(self._imager, setup, prefix + ".grid", grid)
            self._imager.makeimage("psf", prefix + ".psf", "", 1)

    @contextlib.contextmanager
    def _own_weights(self) -> Iterator[None]:
        """CASA keeps a cube's weights in the working directory, and would take up those of another run there."""
        with contextlib.ExitStack() as stack:
            if not self._continuum and not self._setup.gridding.vptable:  # which may name images by relative paths
                stack.callback(os.chdir, Path.cwd())
                os.chdir(self._folder)
            yield

    def _normalise(self, *steps: str) -> None:
        for normalizer in self._normalizers:
            for step in steps:
                getattr(normalizer, step)()


def facet_count(setup: Setup) -> int:
    """On a side. A run with facets has the gridder 'wproject', so a setup for the standard one has none."""
    return setup.gridding.facets if setup.gridding.gridder == "wproject" else 1


def taylor_terms(count: int) -> dict[str, Any]:
    """How CASA's tools are told the number."""
    return {"deconvolver": "mtmfs" if count > 1 else "hogbom", "nterms": count}


def synthesis(
    setup: Setup, prefix: str, grid: Grid | None, savemodel: str = "none", others: Sequence[OtherField] = ()
) -> Any:
    """CASA's imager, with its data, grid and weights. The caller closes it."""
    imager = casatools.synthesisimager()
    with contextlib.ExitStack() as failure:
        failure.callback(imager.done)
        _select(imager, setup, savemodel, grid)
        _define(imager, setup, prefix, grid)
        for other in others:
            _define(imager, *other)
        imager.normalizerinfo(_normalisation(setup, prefix))
        imager.setweighting(**_weighting(setup.weights))
        failure.pop_all()
    return imager


def open_normalizer(setup: Setup, prefix: str) -> Any:
    normalizer = casatools.synthesisnormalizer()
    normalizer.setupnormalizer(_normalisation(setup, prefix))
    return normalizer


def plan_grid(setup: Setup, prefix: str) -> Grid:
    """The grid that `setup` describes. Writes nothing."""
    setup = setup.as_continuum() if setup.geometry.specmode == "mvc" else setup
    if setup.gridding.gridder in A_PROJECTIONS:  # which would start its cache
        setup = setup.replace(gridder="standard", wprojplanes=1)
    with closing(casatools.synthesisimager()) as imager:
        _select(imager, setup, "none")
        try:
            _define(imager, setup, prefix, None)
        except RuntimeError as error:
            if any(f"{vis}/" in str(error) for vis in setup.selection.vis):
                raise  # a fault in the data, not in the setup
            given = ", ".join(
                f"{name}={value!r}" for name, value in setup.named(*IMAGE_OPTIONS).items() if value not in ("", [])
            )
            raise DobcleanError(f"CASA cannot lay out the image: {reason(error)}. Check {given}") from None
        channels = 1 if setup.geometry.specmode == "mfs" else imager.updatenchan()
        return grid_of(imager.getcsys()["coordsys"], (setup.geometry.imsize[0], setup.geometry.imsize[1]), channels)


def _select(imager: Any, setup: Setup, savemodel: str, grid: Grid | None = None) -> None:
    is_exact = setup.geometry.specmode == "cubedata" or (grid is not None and grid.selects_in_data_frame)
    frame = {"outframe": "Undefined"} if is_exact else {}
    frame |= {"outframe": "REST"} if setup.geometry.specmode == "cubesource" else {}
    access = {"readonly": savemodel == "none", "usescratch": savemodel == "modelcolumn"}
    for dataset, vis in enumerate(setup.selection.vis):
        selection = {SELECTION_NAMES[name]: text for name, text in setup.selection.of(dataset).items()}
        imager.selectdata({"msname": vis, "datacolumn": setup.selection.datacolumn, **selection, **access, **frame})


def _define(imager: Any, setup: Setup, prefix: str, grid: Grid | None) -> None:
    image = setup.named(*IMAGE_OPTIONS)
    image |= {"imagename": prefix, "restart": True, "startmodel": "", **taylor_terms(setup.gridding.nterms)}
    if grid is not None:
        image |= {"csys": grid.record, "nchan": len(grid.frequencies), "start": "", "width": ""}
        image["obslocation_rec"] = observatory(grid, setup.selection.vis[0])  # for the parallax of a moving target
        if grid.record["spectral2"]["system"] in ("Undefined", "REST"):
            image["outframe"] = "REST"  # or CASA, when handed a grid, shifts the data's frequencies to LSRK
    gridding = setup.named(*GRID_OPTIONS) | ({"padding": grid.padding} if grid and grid.padding != Grid.padding else {})
    if setup.gridding.gridder in A_PROJECTIONS:
        gridding |= setup.named(*APERTURE_OPTIONS) | {"mterm": True, "dopbcorr": True}
    imager.defineimage(
        image,
        gridding
        | {"imagename": prefix, "facets": facet_count(setup), "chanchunks": 1, "deconvolver": image["deconvolver"]},
    )


def _normalisation(setup: Setup, prefix: str) -> dict[str, Any]:
    settings = setup.named("pblimit", "psfcutoff") | {"normtype": "flatnoise"}  # imaging/normtype.py makes the others
    return settings | {"imagename": prefix, "facets": 1, **taylor_terms(setup.gridding.nterms)}


def _weighting(weights: Weighting) -> dict[str, Any]:
    scheme = weights.weighting
    return {
        "type": "briggs" if scheme in ROBUST_MODES else scheme,
        "rmode": ROBUST_MODES.get(scheme, "none"),
        "robust": weights.robust,
        "noise": f"{weights.noise}Jy",
        "npixels": weights.npixels,
        "uvtaper": weights.uvtaper,
        "multifield": weights.mosweight,
        "usecubebriggs": weights.perchanweightdensity,
    }
