"""A stand-in for CASA's imager that grids the data a batch at a time, here or on workers, and adds the images."""

from __future__ import annotations

import contextlib
import functools
import re
import shutil
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.casa.imager import open_normalizer, synthesis
from casa_dobclean.casa.subsets import Batch, on_subsets
from casa_dobclean.casa.tools import closing, open_image
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.crew import at_hand
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Setup

PSF_KINDS, RESIDUAL_KINDS = ("psf", "sumwt", "weight"), ("residual",)


@dataclass(frozen=True, eq=False)
class Share:
    """One batch's part in the images `prefix`.*"""

    setup: Setup  # with the batch as its data
    prefix: str
    grid: Grid
    density: str  # of all the batches' weights; empty where a weight does not depend on the others
    number: int
    owner: str  # tells this sum from earlier ones with its prefix


class SummingTool:
    """Has the methods of `synthesisimager` that `Imager` calls, and leaves the images as those do, unnormalised."""

    def __init__(
        self, setup: Setup, prefix: str, grid: Grid, batches: Sequence[Batch], densities: Sequence[str], outline: Batch
    ) -> None:
        self._setup, self._prefix, self._grid, self._outline = setup, prefix, grid, outline
        self._crew, self._owner = at_hand(), uuid.uuid4().hex
        setup = setup.replace(weighting="natural") if densities else setup
        self._shares = [
            Share(on_subsets(setup, batch), prefix, grid, densities[n] if densities else "", n, self._owner)
            for n, batch in enumerate(batches)
        ]

    def makepsf(self) -> None:
        self._sum(PSF_KINDS)
        if self._setup.geometry.is_cube:
            with closing(open_normalizer(self._setup, self._prefix)) as normalizer:
                normalizer.gatherpsfweight()
                normalizer.makepsfbeamset()

    def executemajorcycle(self, _: dict[str, Any]) -> None:
        self._sum(RESIDUAL_KINDS)

    def makepb(self) -> None:
        natural = on_subsets(self._setup, self._outline).replace(weighting="natural")
        with closing(synthesis(natural, self._prefix, self._grid)) as imager:
            imager.makepb()

    def done(self) -> None:
        self._crew.everywhere(functools.partial(_close, self._owner))

    def _sum(self, kinds: tuple[str, ...]) -> None:
        totals: dict[str, Array] = {}
        for images in self._crew.each(functools.partial(_grid_share, kinds), self._shares):
            for suffix, pixels in images.items():
                totals[suffix] = totals.get(suffix, 0) + pixels.astype(float)
        for suffix, total in totals.items():
            if self._setup.geometry.is_cube and suffix == ".psf":  # CASA normalises a cube as it grids it
                total /= np.where(totals[".sumwt"] > 0, totals[".sumwt"], 1)
            with open_image(self._prefix + suffix) as image:
                image.putchunk(total)
                if suffix == ".psf" and image.restoringbeam():  # of the first batch alone
                    image.setrestoringbeam(remove=True, log=False)


class _OpenShare:
    """CASA's imager for a share, with images of its own. It stays open, as it holds the gridding kernels."""

    def __init__(self, share: Share) -> None:
        self.share, self._folder = share, Path(f"{share.prefix}-share-{uuid.uuid4().hex}")
        self._folder.mkdir()
        self.prefix = str(self._folder / "image")
        with contextlib.ExitStack() as stack:
            stack.callback(shutil.rmtree, self._folder, ignore_errors=True)
            self.imager = stack.enter_context(closing(synthesis(share.setup, self.prefix, share.grid)))
            if share.density:
                self.imager.setweightdensity(share.density)
            self.close = stack.pop_all().close


_open: dict[str, _OpenShare] = {}  # in this process: the last share of each sum


def _grid_share(kinds: tuple[str, ...], share: Share) -> dict[str, Array]:
    """The pixels of its images of these kinds, by suffix. The first share's images lend their headers to the sum."""
    if share.owner not in _open or _open[share.owner].share.number != share.number or kinds == PSF_KINDS:
        _close(share.owner)
        _open[share.owner] = _OpenShare(share)
    own, is_cube = _open[share.owner], share.setup.geometry.is_cube
    if kinds == PSF_KINDS:
        own.imager.makepsf()
    else:
        for suffix in _suffixes(share.prefix, ("model", "psf", "sumwt", "pb") if is_cube else ("model",)):
            _copy(share.prefix + suffix, own.prefix + suffix)
        own.imager.executemajorcycle({"lastcycle": False})
    images = {suffix: _read(own.prefix + suffix) for suffix in _suffixes(own.prefix, kinds)}
    for suffix in _suffixes(own.prefix, (*kinds, "pb") if is_cube else kinds) if share.number == 0 else ():
        if not Path(share.prefix + suffix).exists():
            _copy(own.prefix + suffix, own.prefix + "-whole")
            Path(own.prefix + "-whole").rename(share.prefix + suffix)
    if is_cube and ".psf" in images:
        images[".psf"] *= images[".sumwt"]
    return images


def _close(owner: str) -> None:
    if owner in _open:
        _open.pop(owner).close()


def _suffixes(prefix: str, kinds: tuple[str, ...]) -> list[str]:
    """Of the images of these kinds, of any Taylor term or further field, whose names start with `prefix`."""
    pattern = re.compile(rf"{re.escape(Path(prefix).name)}((\.outlier\w*)?\.({'|'.join(kinds)})(\.tt\d+)?)")
    return sorted(found[1] for path in Path(prefix).parent.iterdir() if (found := pattern.fullmatch(path.name)))


def _copy(source: str, target: str) -> None:
    shutil.rmtree(target, ignore_errors=True)
    shutil.copytree(source, target)


def _read(path: str) -> Array:
    with open_image(path) as image:
        return np.asarray(image.getchunk(), np.float32)
