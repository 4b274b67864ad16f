"""tclean's ways with a primary beam that changes across the band: A-projection's cache, and Taylor terms via a cube."""

from __future__ import annotations

import contextlib
import itertools
import json
import math
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.casa.imager import Imager, open_normalizer, synthesis
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.tools import casatools, closing, reason
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.names import CUBE, with_terms
from casa_dobclean.core.parameters import Setup
from casa_dobclean.errors import ParameterError

STAMP, STAMP_VERSION = "tdobclean.json", 1
SHAPING = ("aterm", "psterm", "wbawp", "conjbeams", "wprojplanes", "computepastep")


def fill_cache(setup: Setup, grid: Grid, frequencies: list[float], is_ours: bool) -> None:
    """Compute awproject's convolution functions unless `cfcache` has them, for windows about these `frequencies`.

    CASA takes any folder for a whole cache that suits the image. So it gets its name only once it is full, and then
    says what it was made for. If it `is_ours` and does not suit, it is made again.
    """
    cache, setup = Path(setup.gridding.cfcache), setup.as_cube() if setup.geometry.specmode == "mvc" else setup
    wanted: dict[str, Any] = setup.named(*SHAPING) | {
        "version": STAMP_VERSION,
        "field of view": [f"{side * size:.4g}" for side, size in zip(grid.shape, grid.cell, strict=True)],
        "frequencies": sorted({f"{frequency:.3g}" for frequency in frequencies}),
    }
    if (cache / STAMP).is_file():
        made_for = json.loads((cache / STAMP).read_text())
        changed = [name for name in wanted if made_for.get(name) != wanted[name]]
        if set(wanted["frequencies"]) <= set(made_for["frequencies"]) and not setup.gridding.conjbeams:
            changed = [name for name in changed if name != "frequencies"]
        if not changed:
            return log.info(f"Reusing the convolution functions in {cache}")
        if not is_ours:
            cure = f"it was made for other values of {', '.join(changed)}. Name another, or delete it"
            raise ParameterError.of("cfcache", str(cache), cure)
        shutil.rmtree(cache)
    elif any(cache.glob("CFS*")):
        return log.notice(f"Reusing {cache} on trust, as tclean does: it must be of this field of view and band")
    elif cache.is_file() or any(cache.glob("*")):
        raise ParameterError.of("cfcache", str(cache), "this holds no convolution functions. Name another")
    log.info(f"Computing convolution functions into {cache}, which may take minutes")
    cache.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{cache.name}.", dir=cache.parent) as folder:
        partial = Path(folder, "cache")
        try:
            _compute(setup.replace(cfcache=str(partial), weighting="natural", uvtaper=[]), f"{folder}/image")
        except RuntimeError as error:
            cure = f"CASA cannot make its convolution functions: {reason(error)}. Try gridder='mosaic'"
            raise ParameterError.of("gridder", "awproject", cure) from None
        (partial / STAMP).write_text(json.dumps(wanted))
        partial.rename(cache)
    return None


def _compute(setup: Setup, prefix: str) -> None:
    gridding = setup.gridding
    with closing(synthesis(setup, prefix, None)) as imager:
        if not setup.geometry.is_cube:  # they are made as the first pass meets them
            return imager.makepsf()
        imager.drygridding([])
        names = [path.name for path in Path(gridding.cfcache).glob("CFS*")]
        imager.fillcfcache(names, "awproject", gridding.cfcache, gridding.psterm, gridding.aterm, gridding.conjbeams)
    return None


def cube_channels(setup: Setup, fields: dict[int, int]) -> dict[str, str]:
    """The `start` and `width` that tclean takes for specmode='mvc'. `fields` has a selected one of each data set."""
    edges = []
    with closing(casatools.synthesisutils()) as utilities:
        for dataset, field in fields.items():
            vis, spw = setup.selection.vis[dataset], setup.selection.spw[dataset] or "*"
            band = utilities.advisechansel(msname=vis, getfreqrange=True, fieldid=field, spwselection=spw)
            edges += [casatools.quanta().convert(band[edge], "Hz")["value"] for edge in ("freqstart", "freqend")]
    lowest, span, count = min(edges), max(edges) - min(edges), setup.geometry.nchan
    if count < 1:
        tenths = math.floor(span / (0.1 * lowest))
        count = tenths if tenths >= 5 else setup.gridding.nterms + 1
    return {"start": f"{lowest}Hz", "width": f"{span / count}Hz"}


class CubeImager(Imager):
    """Writes Taylor terms, but grids a cube, in which each channel sees the model under its own primary beam."""

    def __init__(self, setup: Setup, prefix: str, grid: Grid, savemodel: str = "none") -> None:
        self.mend_beam: Callable[[Images], None] = lambda cube: None  # may write another .pb into the cube
        self._terms, self._grid, self._prefix, self._savemodel = setup, grid, prefix, savemodel
        self._names = {"cubename": prefix + CUBE, "mtname": prefix}
        self._series = {"nterms": setup.gridding.nterms, "reffreq": f"{float(grid.frequencies[0])!r}Hz"}
        self._limit, self._cube = abs(setup.gridding.pblimit), Images(prefix + CUBE)
        with self._cube as cube:  # some of the rows must be predicted in the channels of them all
            channels = cube.grid(".psf") if savemodel != "none" else None
        super().__init__(setup.as_cube(), self._cube.prefix, channels, savemodel)
        self._utilities = casatools.synthesisutils()

    def close(self) -> None:
        self._utilities.done()
        super().close()

    def make_cube(self) -> None:
        """Its PSF and primary beam, unless they are there."""
        if not self._cube.exists(".pb"):
            super().make_psf()
            super().make_pb()
            with self._cube as cube:
                self.mend_beam(cube)

    def make_psf(self) -> None:
        self.make_cube()
        plain = self._terms.as_continuum().replace(gridder="standard", wprojplanes=1, weighting="natural", uvtaper=[])
        with contextlib.closing(Imager(plain, self._prefix, self._grid)) as imager:  # for the images' headers
            imager.make_psf()
        self.make_pb()  # by which CASA weighs the channels
        self._sum("psf", "sumwt")
        with closing(open_normalizer(plain, self._prefix)) as normalizer:
            normalizer.makepsfbeamset()
        if self._terms.gridding.has_beams:
            self._sum_weights()

    def make_pb(self) -> None:
        self.make_cube()
        with Images(self._prefix, 0) as images:
            images.create(".pb", like=".psf")
        self._sum("pb")
        with Images(self._prefix, 0) as images:
            for index in self._grid.indices if self._terms.gridding.pblimit > 0 else ():
                images.write_mask(".pb", index, images.read(".pb", index) > self._limit)

    def major_cycle(self) -> None:
        self.make_cube()
        self._spread_model()
        super().major_cycle()
        self._utilities.remove_freq_dep_pb(**self._names, pblimit=self._limit)
        with Images(self._prefix) as images:
            for name in (names := with_terms([".residual"], self._terms.gridding.nterms)):
                images.create(name, like=".pb.tt0")
        self._sum("residual")
        with Images(self._prefix) as images:  # CASA leaves 0 / 0 where no channel's beam reaches
            for name, index in itertools.product(names, self._grid.indices):
                images.write(name, index, np.nan_to_num(images.read(name, index), posinf=0, neginf=0))

    def predict(self) -> None:
        self._spread_model()
        super().predict()

    def _spread_model(self) -> None:
        with self._cube as cube:
            cube.create(".model", like=".psf", unit="Jy/pixel")
        self._utilities.taylor_coeffs_to_cube(**self._names, **self._series)
        self._utilities.apply_freq_dep_pb(**self._names, pblimit=self._limit)

    def _sum(self, *kinds: str) -> None:
        for kind in kinds:
            number = ("psf", "residual", "pb", "sumwt").index(kind)
            self._utilities.cube_to_taylor_sum(**self._names, **self._series, imtype=number, pblimit=self._limit)

    def _sum_weights(self) -> None:
        with self._cube as cube, Images(self._prefix) as images:
            sums = cube.tool(".sumwt").getchunk()[0, 0]
            offsets = cube.grid(".psf").frequencies / self._grid.frequencies[0] - 1
            for order, name in enumerate(with_terms([".weight"], self._terms.gridding.nterms)):
                images.create(name, like=".psf.tt0")
                for stokes, own in enumerate(sums):
                    shares = own * offsets**order / (own.sum() or 1)
                    planes = (share * cube.read(".weight", (stokes, channel)) for channel, share in enumerate(shares))
                    images.write(name, (stokes, 0), np.asarray(sum(planes)))
