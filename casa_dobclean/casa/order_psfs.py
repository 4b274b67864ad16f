"""The PSFs of every spectral order on a grid of one's choice, with the weights of the image's own grid."""

from __future__ import annotations

import contextlib
from pathlib import Path

import numpy as np

from casa_dobclean.casa.batches import GridderInput, summing_tool
from casa_dobclean.casa.imager import Imager
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.subsets import on_subsets
from casa_dobclean.casa.tools import closing
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.names import with_terms
from casa_dobclean.core.parameters import Setup
from casa_dobclean.core.records import remove


def order_psfs(setup: Setup, prefix: str, own: Grid | None, wanted: Grid, data: GridderInput) -> Array:
    """[order, x, y]: order k weighs each sample by (ν / ν₀ - 1)^k. Order 0 peaks at 1, unless no data reach it."""
    if data.outline and own:
        with closing(summing_tool(setup, prefix + ".orders", own, data, wanted)) as tool:
            tool.makepsf()
    else:
        setup = on_subsets(setup, data.batches[0]) if data.batches else setup
        with contextlib.closing(Imager(setup, prefix, own)) as imager:
            imager.write_order_psfs(prefix + ".orders", wanted)
    with Images(prefix + ".orders") as images:
        psfs = np.array([images.read(name, dtype=np.float32) for name in with_terms([".psf"], setup.gridding.nterms)])
    remove_images(prefix)
    return psfs / (psfs[0, wanted.shape[0] // 2, wanted.shape[1] // 2] or 1)


def remove_images(prefix: str) -> None:
    for path in Path(prefix).parent.iterdir():
        if path.name.startswith(Path(prefix).name + "."):
            remove(path)
