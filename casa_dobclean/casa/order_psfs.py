"""The PSFs of every spectral order on a grid of one's choice, with the weights of the image's own grid."""

from __future__ import annotations

import contextlib
from pathlib import Path

import numpy as np

from casa_dobclean.casa.batches import GridderInput, summing_tool
from casa_dobclean.casa.coordinates import widened, with_stokes_i
from casa_dobclean.casa.folding import write_folded
from casa_dobclean.casa.imager import Imager
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.subsets import on_subsets
from casa_dobclean.casa.tools import closing
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.names import with_terms
from casa_dobclean.core.parameters import Setup
from casa_dobclean.core.records import remove

BETWEEN_FRAMES = 2e-3  # more than any two spectral frames differ by: CASA takes a new field's channel to be in LSRK
SINGLE_PLANES = ("RR", "LL", "XX", "YY", "pseudoI")


def psf_stokes(setup: Setup) -> str:
    """One plane will do, since CASA gives all Stokes planes the same weights."""
    return setup.geometry.stokes if setup.geometry.stokes in SINGLE_PLANES else "I"


def as_one_convolution(setup: Setup, grid: Grid) -> tuple[Setup, Grid]:
    """For the standard gridder, whichever one images: a mosaic's own PSF is tapered, and right at one place only."""
    plain = setup.replace(gridder="standard", wprojplanes=1, stokes=psf_stokes(setup))
    return plain, grid if plain.geometry.stokes in SINGLE_PLANES else with_stokes_i(grid)


def doubled_psfs(setup: Setup, prefix: str, grid: Grid, data: GridderInput, own_terms: int = 0) -> Array:
    """Those of a continuum image, at twice its size. Summed batches can also give `prefix`.psf, for `own_terms`."""
    setup, grid = as_one_convolution(setup, grid)
    if not data.outline:
        setup = on_subsets(setup, data.batches[0]) if data.batches else setup
        return order_psfs(setup, prefix + ".wide", grid, widened(grid.doubled(), BETWEEN_FRAMES))
    with closing(summing_tool(setup, prefix + ".wide.orders", grid, data, grid.doubled())) as tool:
        tool.makepsf()
    if own_terms:
        with Images(prefix + ".wide.orders") as wide, Images(prefix) as own:
            write_folded(wide, own, own_terms)
    return _collect(prefix + ".wide", setup.gridding.nterms)


def order_psfs(setup: Setup, prefix: str, own: Grid | None, wanted: Grid) -> Array:
    """[order, x, y]: order k weighs each sample by (ν / ν₀ - 1)^k. Order 0 peaks at 1, unless no data reach it."""
    with contextlib.closing(Imager(setup, prefix, own)) as imager:
        imager.write_order_psfs(prefix + ".orders", wanted)
    return _collect(prefix, setup.gridding.nterms)


def _collect(prefix: str, terms: int) -> Array:
    with Images(prefix + ".orders") as images:
        psfs = np.array([images.read(name, dtype=np.float32) for name in with_terms([".psf"], terms)])
    remove_images(prefix)
    return psfs / (psfs[0, psfs.shape[1] // 2, psfs.shape[2] // 2] or 1)


def remove_images(prefix: str) -> None:
    for path in Path(prefix).parent.iterdir():
        if path.name.startswith(Path(prefix).name + "."):
            remove(path)
