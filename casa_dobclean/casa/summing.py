"""A stand-in for CASA's imager that grids the data a batch at a time, here or on workers, and adds the images."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import re
import shutil
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.casa.imager import OtherField, facet_count, open_normalizer, synthesis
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
    others: tuple[OtherField, ...]
    number: int
    owner: str  # tells this sum from earlier ones with its prefix

    @property
    def prefixes(self) -> list[str]:
        return [self.prefix, *(other.prefix for other in self.others)]


class SummingTool:
    """Has the methods of `synthesisimager` that `Imager` calls, and leaves the images as those do, unnormalised."""

    def __init__(
        self,
        main: OtherField,
        others: Sequence[OtherField],
        batches: Sequence[Batch],
        densities: Sequence[str],
        outline: Batch,
    ) -> None:
        (self._setup, self._prefix, self._grid), self._others, self._outline = main, others, outline
        self._crew, self._owner = at_hand(), uuid.uuid4().hex
        setup = self._setup.replace(weighting="natural") if densities else self._setup
        self._shares = [
            Share(
                on_subsets(setup, batch),
                self._prefix,
                self._grid,
                densities[n] if densities else "",
                tuple(others),
                n,
                self._owner,
            )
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
        natural = on_subsets(self._setup, self._outline).replace(weighting="natural", facets=1)
        with closing(synthesis(natural, self._prefix, self._grid, others=self._others)) as imager:
            imager.makepb()

    def done(self) -> None:
        self._crew.everywhere(functools.partial(_close, self._owner))

    def _sum(self, kinds: tuple[str, ...]) -> None:
        totals: dict[str, Array] = {}
        for images in self._crew.each(functools.partial(_grid_share, kinds), self._shares):
            for path, pixels in images.items():
                totals[path] = totals.get(path, 0) + pixels.astype(float)
        for path, total in totals.items():
            if self._setup.geometry.is_cube and path.endswith(".psf"):  # CASA normalises a cube as it grids it
                weights = totals[path.removesuffix(".psf") + ".sumwt"]
                total /= np.where(weights > 0, weights, 1)
            with open_image(path) as image:
                image.putchunk(total)
                if path.endswith(".psf") and image.restoringbeam():  # of the first batch alone
                    image.setrestoringbeam(remove=True, log=False)


class _OpenShare:
    """CASA's imager for a share, with images of its own. It stays open, as it holds the gridding kernels."""

    def __init__(self, share: Share) -> None:
        self.share, folder = share, Path(share.prefix).with_name(f"share-{uuid.uuid4().hex}")
        folder.mkdir()
        self.prefixes = [str(folder / f"field{number}") for number in range(len(share.prefixes))]
        others = [other._replace(prefix=prefix) for other, prefix in zip(share.others, self.prefixes[1:], strict=True)]
        with contextlib.ExitStack() as stack:
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            if facet_count(share.setup) > 1:
                self.take(("model",))
            self.imager = stack.enter_context(
                closing(synthesis(share.setup, self.prefixes[0], share.grid, others=others))
            )
            if share.density:
                self.imager.setweightdensity(share.density)
            self.close = stack.pop_all().close

    def take(self, kinds: tuple[str, ...]) -> None:
        """Copy these images from the sum."""
        for own, whole in zip(self.prefixes, self.share.prefixes, strict=True):
            for suffix in _suffixes(whole, kinds):
                _copy(whole + suffix, own + suffix)


_open: dict[str, _OpenShare] = {}  # in this process: the last share of each sum


def _grid_share(kinds: tuple[str, ...], share: Share) -> dict[str, Array]:
    """The pixels of its images of these kinds, by the sum's path. The first share lends its headers to the sum."""
    if kinds == PSF_KINDS:  # with facets CASA would give the PSF of one facet, and a sum of weights for each
        share = dataclasses.replace(share, setup=share.setup.replace(facets=1))
    last = _open[share.owner].share if share.owner in _open else None
    # Facets are views of the model that was there when the imager was opened.
    if kinds == PSF_KINDS or not last or last.number != share.number or facet_count(share.setup) > 1:
        _close(share.owner)
        _open[share.owner] = _OpenShare(share)
    opened, is_cube = _open[share.owner], share.setup.geometry.is_cube
    pairs = list(zip(opened.prefixes, share.prefixes, strict=True))
    if kinds == PSF_KINDS:
        opened.imager.makepsf()
    else:
        if facet_count(share.setup) == 1:
            opened.take(("model", "psf", "sumwt", "pb") if is_cube else ("model",))
        opened.imager.executemajorcycle({"lastcycle": False})
    images: dict[str, Array] = {}
    for own, whole in pairs:
        images |= {whole + suffix: _read(own + suffix) for suffix in _suffixes(own, kinds)}
        if is_cube and kinds == PSF_KINDS:
            images[whole + ".psf"] *= images[whole + ".sumwt"]
        for suffix in _suffixes(own, (*kinds, "pb") if is_cube else kinds) if share.number == 0 else ():
            if not Path(whole + suffix).exists():
                _copy(own + suffix, own + "-whole")
                Path(own + "-whole").rename(whole + suffix)
    return images


def _close(owner: str) -> None:
    if owner in _open:
        _open.pop(owner).close()


def _suffixes(prefix: str, kinds: tuple[str, ...]) -> list[str]:
    """Of the images of these kinds, of any Taylor term, whose names start with `prefix`."""
    pattern = re.compile(rf"{re.escape(Path(prefix).name)}(\.({'|'.join(kinds)})(\.tt\d+)?)")
    return sorted(found[1] for path in Path(prefix).parent.iterdir() if (found := pattern.fullmatch(path.name)))


def _copy(source: str, target: str) -> None:
    shutil.rmtree(target, ignore_errors=True)
    shutil.copytree(source, target)


def _read(path: str) -> Array:
    with open_image(path) as image:
        return np.asarray(image.getchunk(), np.float32)
