"""Grid many rows a portion at a time and add the images: CASA keeps about 100 bytes for each row that it grids."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_dobclean.casa.density import write_density
from casa_dobclean.casa.grid import Array, Grid
from casa_dobclean.casa.imager import Imager, Options, open_normalizer, synthesis
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.pieces import Piece, on_pieces
from casa_dobclean.casa.tools import closing, open_image

LOCAL_WEIGHTINGS = ("natural", "radial")  # a visibility's weight does not depend on the others


@dataclass(frozen=True)
class Supply:
    """What CASA grids. Without portions, it is the user's MeasurementSets as selected."""

    portions: tuple[tuple[Piece, ...], ...] = ()
    outline: tuple[Piece, ...] = ()  # if there are several portions: a row of each time, field and window


def can_be_summed(options: Options) -> bool:
    """Other gridders fit their kernels to all the data, and CASA keeps a cube's density of weights to itself."""
    return options["gridder"] == "standard" and (
        options["specmode"] == "mfs" or options["weighting"] in LOCAL_WEIGHTINGS
    )


def open_imager(options: Options, prefix: str, grid: Grid, supply: Supply, is_block: bool) -> Imager | SummingImager:
    if len(supply.portions) > 1:
        return SummingImager(options, prefix, grid, supply)
    if supply.portions:
        return Imager(on_pieces(options, supply.portions[0]), prefix, grid)
    return Imager(options, prefix, grid if is_block else None)


class SummingImager:
    """Writes the images that an `Imager` of all the portions would."""

    def __init__(self, options: Options, prefix: str, grid: Grid, supply: Supply) -> None:
        self._options, self._prefix, self._grid, self._supply = options, prefix, grid, supply
        self._continuum = options["specmode"] == "mfs"
        portions = (on_pieces(options, portion) for portion in supply.portions)
        self._density = "" if options["weighting"] in LOCAL_WEIGHTINGS else write_density(portions, prefix, grid)

    def close(self) -> None:
        """Nothing stays open between calls."""

    def make_psf(self) -> None:
        self._sum_psf(self._prefix, self._grid)
        with closing(open_normalizer(self._options, self._prefix)) as normalizer:
            normalizer.gatherpsfweight()
            normalizer.dividepsfbyweight()
            normalizer.makepsfbeamset()

    def make_pb(self) -> None:
        natural = {**on_pieces(self._options, self._supply.outline), "weighting": "natural"}
        with contextlib.closing(Imager(natural, self._prefix, self._grid)) as imager:
            imager.make_pb()

    def major_cycle(self) -> None:
        weights, total = _read(self._prefix + ".sumwt"), np.zeros(self._grid.full_shape, np.float32, "F")
        for imager in self._imagers(self._prefix, self._grid):
            imager.executemajorcycle({"lastcycle": False})
            total += self._unnormalised(self._prefix, ".residual")
        _write(self._prefix + ".residual", total)
        _write(self._prefix + ".sumwt", weights)
        with closing(open_normalizer(self._options, self._prefix)) as normalizer:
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
            if image.restoringbeam():  # of the last portion alone
                image.setrestoringbeam(remove=True, log=False)

    def _imagers(self, prefix: str, grid: Grid) -> Iterator[Any]:
        options = {**self._options, "imsize": list(grid.shape)} | ({"weighting": "natural"} if self._density else {})
        for portion in self._supply.portions:
            with closing(synthesis(on_pieces(options, portion), prefix, grid)) as imager:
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
