"""An imager that grids the data a batch at a time, here or on workers, with the weights of them all."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import re
import shutil
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.casa.imager import Imager, OtherField, facet_count, open_normalizer, synthesis
from casa_dobclean.casa.subsets import Batch, on_subsets
from casa_dobclean.casa.tools import closing, open_image
from casa_dobclean.casa.wideband import CubeImager
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.execution import current_executor
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Setup, Weighting

Owner = tuple[int, int] | None  # of a plane of density: a data set and field, or None for all of them


def write_densities(setup: Setup, grid: Grid, batches: Sequence[Batch], prefix: str, are_merged: bool) -> list[str]:
    """For each batch, the name of an image for `setweightdensity` that holds the density of all.

    A sample of weight w in a cell of density d is gridded with w / (f² d + d²), with CASA's factors f² and d².
    `are_merged` says that each sample stands for two hands, so that w and d are twice those of either.
    """
    paths = [f"{prefix}.density{number}" for number in range(len(batches))]
    list(current_executor().each(functools.partial(_write_own, setup, grid), list(zip(batches, paths, strict=True))))
    owners = [_owners(path, batch, setup.weights.mosweight) for path, batch in zip(paths, batches, strict=True)]
    totals: dict[Owner, Array] = {}
    for path, own in zip(paths, owners, strict=True):
        with open_image(path) as image:
            planes = image.getchunk().reshape(*image.shape()[:2], -1)
        for plane, owner in enumerate(own):
            totals[owner] = totals.get(owner, 0) + planes[..., plane]
    for path, own in zip(paths, owners, strict=True):
        with open_image(path) as image:
            image.putchunk(np.stack([totals[owner] for owner in own], axis=-1).reshape(image.shape()))
            notes = image.miscinfo()
            factors = np.array([briggs_factor(totals[owner], setup.weights.robust) for owner in own])
            if setup.weights.weighting != "briggs":
                factors = np.asarray(notes["f2"]) / (2 if are_merged else 1)
            image.setmiscinfo(notes | {"f2": factors.astype(np.float32)})
    return paths


def noise_penalty(path: str) -> float:
    """The image's noise with the weights of this density d, over that with natural ones: sqrt(Σ d g² Σ d) / Σ d g."""
    with open_image(path) as image:
        planes, notes = image.getchunk().reshape(*image.shape()[:2], -1), image.miscinfo()
    filled = planes > 0
    density, gain = planes[filled], 1 / (notes["f2"] * planes + notes["d2"])[filled]
    return float(np.sqrt(density @ gain**2 * density.sum()) / (density @ gain)) if filled.any() else 0.0


def _write_own(setup: Setup, grid: Grid, task: tuple[Batch, str]) -> None:
    batch, path = task
    for leftover in (path, path + ".work"):
        shutil.rmtree(leftover, ignore_errors=True)
    Path(path + ".work").mkdir()
    with closing(synthesis(on_subsets(setup, batch), path + ".work/image", grid)) as imager:
        written = imager.getweightdensity()
    Path(written).rename(path)
    shutil.rmtree(path + ".work")


def _owners(path: str, batch: Batch, are_apart: bool) -> list[Owner]:
    """Of each plane, from CASA's table whose keys are '<place in the batch>_<field>'."""
    if not are_apart:
        return [None]
    with open_image(path) as image:
        notes = image.miscinfo()
    keys = {notes[f"val{n}"]: notes[f"key{n}"].split("_") for n in range(notes["multimapsize"])}
    return [
        (batch[int(place)].dataset if batch else int(place), int(field)) for _, (place, field) in sorted(keys.items())
    ]


def briggs_factor(density: Array, robust: float) -> float:
    """f² = (5 × 10^-robust)² Σ density / Σ density²"""
    return float((5 * 10.0**-robust) ** 2 * density.sum() / (np.square(density).sum() or 1))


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
        self._crew, self._owner = current_executor(), uuid.uuid4().hex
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


LOCAL_WEIGHTINGS = ("natural", "radial")  # a visibility's weight does not depend on the others


@dataclass(frozen=True)
class GridderInput:
    """What CASA grids. Without batches, it is the user's MeasurementSets as selected."""

    batches: tuple[Batch, ...] = ()
    outline: Batch = ()  # if the batches' images are summed: the first row of each field and window, for .pb
    merges_hands: bool = False
    densities: dict[str, list[str]] = field(default_factory=dict)  # that were written, by their weighting and grid


def can_be_summed(setup: Setup) -> bool:
    """CASA keeps a cube's density of weights to itself, and fits a cube's kernels to all the data."""
    return not setup.geometry.is_cube or (setup.gridding.gridder == "standard" and _is_local(setup.weights))


def open_imager(
    setup: Setup,
    prefix: str,
    grid: Grid,
    gridder_input: GridderInput,
    is_block: bool,
    others: Sequence[OtherField] = (),
) -> Imager:
    if setup.geometry.specmode == "mvc":
        return CubeImager(setup, prefix, grid)
    if gridder_input.outline or facet_count(setup) > 1:
        return Imager(
            setup, prefix, grid, others=others, tool=summing_tool(setup, prefix, grid, gridder_input, others=others)
        )
    if gridder_input.batches:
        return Imager(on_subsets(setup, gridder_input.batches[0]), prefix, grid, others=others)
    return Imager(setup, prefix, grid if is_block or others or not setup.geometry.is_cube else None, others=others)


def summing_tool(
    setup: Setup,
    prefix: str,
    grid: Grid,
    gridder_input: GridderInput,
    onto: Grid | None = None,
    others: Sequence[OtherField] = (),
) -> SummingTool:
    """With the pixels of `onto`, if it is given."""
    paths = densities(setup, prefix, [grid, *(other.grid for other in others)], gridder_input)
    main = OtherField(setup.replace(imsize=list((onto or grid).shape)), prefix, onto or grid)
    return SummingTool(main, others, gridder_input.batches or ((),), paths, gridder_input.outline)


def densities(setup: Setup, prefix: str, grids: Sequence[Grid], gridder_input: GridderInput) -> list[str]:
    """The image of the weights' density for each batch, if they have one. It is the largest field's, as in CASA."""
    largest = max(grids, key=lambda each: math.prod(each.shape))
    batches, key = gridder_input.batches or ((),), repr((setup.weights, largest.shape, largest.cell))
    written = gridder_input.densities.get(key)
    if not _is_local(setup.weights) and not (written and Path(written[0]).exists()):  # it may go with an earlier fit
        plain = setup.replace(gridder="standard", wprojplanes=1, nterms=1, imsize=list(largest.shape))
        name = str(Path(prefix).with_name(f"weights-{uuid.uuid4().hex}"))  # they outlast the images of `prefix`
        gridder_input.densities[key] = write_densities(plain, largest, batches, name, gridder_input.merges_hands)
    return gridder_input.densities.get(key, [])


def _is_local(weights: Weighting) -> bool:
    return weights.weighting in LOCAL_WEIGHTINGS
