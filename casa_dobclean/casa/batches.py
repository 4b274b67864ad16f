"""Grid many rows a batch at a time and add the images: CASA keeps about 100 bytes for each row that it grids."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_dobclean.casa.density import write_density
from casa_dobclean.casa.imager import Imager, open_normalizer, synthesis
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.subsets import RowSubset, on_subsets
from casa_dobclean.casa.tools import closing, open_image
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Setup

LOCAL_WEIGHTINGS = ("natural", "radial")  # a visibility's weight does not depend on the others


@dataclass(frozen=True)
class GridderInput:
    """What CASA grids. Without batches, it is the user's MeasurementSets as selected."""

    batches: tuple[tuple[RowSubset, ...], ...] = ()
    outline: tuple[RowSubset, ...] = ()  # if there are several batches: a row of each time, field and window


def can_be_summed(setup: Setup) -> bool:
    """Other gridders fit their kernels to all the data, and CASA keeps a cube's density of weights to itself."""
    return setup.gridding.gridder == "standard" and (
        setup.geometry.specmode == "mfs" or setup.weights.weighting in LOCAL_WEIGHTINGS
    )


def open_imager(
    setup: Setup, prefix: str, grid: Grid, gridder_input: GridderInput, is_block: bool
) -> Imager | SummingImager:
    if len(gridder_input.batches) > 1:
        return SummingImager(setup, prefix, grid, gridder_input)
    if gridder_input.batches:
        return Imager(on_subsets(setup, gridder_input.batches[0]), prefix, grid)
    return Imager(setup, prefix, grid if is_block or not setup.geometry.is_cube else None)


class SummingImager:
    """Writes the images that an `Imager` of all the batches would."""

    def __init__(self, setup: Setup, prefix: str, grid: Grid, gridder_input: GridderInput) -> None:
        self._setup, self._prefix, self._grid, self._input = setup, prefix, grid, gridder_input
        self._continuum = setup.geometry.specmode == "mfs"
        batches = (on_subsets(setup, batch) for batch in gridder_input.batches)
        self._density = "" if setup.weights.weighting in LOCAL_WEIGHTINGS else write_density(batches, prefix, grid)

    def close(self) -> None:
        """Nothing stays open between calls."""

    def make_psf(self) -> None:
        self._sum_psf(self._prefix, self._grid)
        with closing(open_normalizer(self._setup, self._prefix)) as normalizer:
            normalizer.gatherpsfweight()
            normalizer.dividepsfbyweight()
            normalizer.makepsfbeamset()

    def make_pb(self) -> None:
        natural = on_subsets(self._setup, self._input.outline).replace(weighting="natural")
        with contextlib.closing(Imager(natural, self._prefix, self._grid)) as imager:
            imager.make_pb()

    def major_cycle(self) -> None:
        weights, total = _read(self._prefix + ".sumwt"), np.zeros(self._grid.full_shape, np.float32, "F")
        for imager in self._imagers(self._prefix, self._grid):
            imager.executemajorcycle({"lastcycle": False})
            total += self._unnormalised(self._prefix, ".residual")
        _write(self._prefix + ".residual", total)
        _write(self._prefix + ".sumwt", weights)
        with closing(open_normalizer(self._setup, self._prefix)) as normalizer:
            normalizer.gatherresidual()
            normalizer.divideresidualbyweight()

    def write_continuum_psf(self, path: str, grid: Grid) -> None:
        """The PSF on another grid, with the weights of this one, and not normalised."""
        self._sum_psf(path, grid)
        with Images(path) as images:
            images.copy(".psf", "")

    def _sum_psf(self, prefix: str, grid: Grid) -> None:
        weights, total = np.zeros([1, 1, *grid.full_shape[2:]]), np.zeros(grid.full_shape, np.float32, "F")
        for imager in self._imagers(prefix, grid):
            imager.makepsf()
            total += self._unnormalised(prefix, ".psf")
            weights += (own := _read(prefix + ".sumwt"))
            _write(prefix + ".sumwt", 0 * own)  # CASA writes it only while it is zero
        _write(prefix + ".psf", total)
        _write(prefix + ".sumwt", weights)
        with open_image(prefix + ".psf") as image:
            if image.restoringbeam():  # of the last batch alone
                image.setrestoringbeam(remove=True, log=False)

    def _imagers(self, prefix: str, grid: Grid) -> Iterator[Any]:
        setup = self._setup.replace(imsize=list(grid.shape), **({"weighting": "natural"} if self._density else {}))
        for batch in self._input.batches:
            with closing(synthesis(on_subsets(setup, batch), prefix, grid)) as imager:
                if self._density:
                    imager.setweightdensity(self._density)
                yield imager

    def _unnormalised(self, prefix: str, suffix: str) -> Array:
        """CASA normalises a cube as it grids it."""
        pixels = _read(prefix + suffix)
        return pixels if self._continuum else pixels * _read(prefix + ".sumwt")


def _read(path: str) -> Array:
    with open_image(path) as image:
        return np.asarray(image.getchunk())


def _write(path: str, pixels: Array) -> None:
    with open_image(path) as image:
        image.putchunk(pixels)
