"""tdobclean, and the imagers that a user would pick instead. Each returns its model in Jy/pixel."""

from __future__ import annotations

import importlib
import shutil
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from casa_dobclean.casa.tools import open_image

from .cases import Case
from .outside import Missing
from .scores import read_stokes_i, true_support
from .simulator import read_plane

OURS = "tdobclean"
Imager = Callable[[Case, Path, Path], np.ndarray]  # of the case, its MeasurementSet and the products' name


def task(imager: str) -> Callable[..., Any]:
    """The task that an imager's name starts with. casatasks is slow to load, so it waits until it is needed."""
    name = imager.partition("-")[0]
    return getattr(importlib.import_module("casa_dobclean" if name == OURS else "casatasks"), name)


def tdobclean(case: Case, vis: Path, name: Path, **options: object) -> np.ndarray:
    task(OURS)(vis=str(vis), imagename=str(name), **case.grid, **options)
    return read_plane(f"{name}.model")


def wsclean(vis: Path, name: Path, imsize: int, cell_mas: float, options: str, *more: str) -> np.ndarray:
    if not shutil.which("wsclean"):
        raise Missing("install WSClean, such as Debian's package wsclean")
    common = f"-size {imsize} {imsize} -scale {cell_mas}masec -multiscale -nwlayers 1 -no-update-model-required"
    command = ["wsclean", "-name", str(name), *common.split(), *options.split(), *more, str(vis)]
    subprocess.run(command, check=True, capture_output=True)
    return fits.getdata(f"{name}-model.fits")[0, 0].T.astype(float)


def _threshold(vis: Path, weighting: str) -> float:
    return float(read_stokes_i(vis).weight.sum() ** -0.5) * (2 if weighting == "natural" else 3)


def _informed_tclean(case: Case, vis: Path, name: Path, deconvolver: str, weighting: str) -> np.ndarray:
    tclean = partial(
        task("tclean"), vis=str(vis), imagename=str(name), **case.grid, weighting=weighting, robust=0.0, pblimit=-1e-6,
        deconvolver=deconvolver,
    )  # fmt: skip
    tclean(niter=0, restoration=False)
    with open_image(f"{name}.psf") as psf:
        beam = psf.restoringbeam()
    beam_pixels = 1e3 * (beam["major"]["value"] * beam["minor"]["value"]) ** 0.5 / case.cell_mas
    scales = sorted({round(beams * beam_pixels) for beams in (0, 1, 2, 4) if beams * beam_pixels < case.imsize / 6})
    with open_image(mask := shutil.copytree(f"{name}.residual", f"{name}.support")) as image:
        image.putchunk(true_support(case.truth).astype(float)[:, :, None, None])
    threshold = f"{_threshold(vis, weighting)}Jy"
    tclean(niter=50000, threshold=threshold, scales=scales, mask=mask, calcpsf=False, calcres=False)
    return read_plane(f"{name}.model")


def _informed_wsclean(case: Case, vis: Path, name: Path, weighting: str) -> np.ndarray:
    fits.writeto(mask := f"{name}-support.fits", true_support(case.truth).T.astype("f4"))
    depth = f"-niter 50000 -mgain 0.8 -multiscale-max-scales 4 -threshold {_threshold(vis, weighting)}"
    return wsclean(vis, name, case.imsize, case.cell_mas, f"-weight {weighting} {depth}", "-fits-mask", mask)


# Each gets two things that no real user has: the true noise as its threshold, and the true extent as its mask.
INFORMED_PEERS: dict[str, Imager] = {
    **{
        f"tclean-{deconvolver}-{weighting}": partial(_informed_tclean, deconvolver=deconvolver, weighting=weighting)
        for deconvolver in ("hogbom", "multiscale")
        for weighting in ("natural", "briggs")
    },
    "wsclean-natural": partial(_informed_wsclean, weighting="natural"),
    "wsclean-briggs": partial(_informed_wsclean, weighting="briggs 0"),
}
