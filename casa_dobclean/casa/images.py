"""A run's CASA images: read and written one plane at a time, and joined from blocks of channels."""

from __future__ import annotations

import itertools
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from casa_dobclean.casa.coordinates import grid_of
from casa_dobclean.casa.tools import casatools, closing, open_table
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.names import of_term

TILE = 128  # pixels


class Images:
    """The images whose names start with `prefix`. Each stays open from its first use until `close`.

    CASA is slow to hand over pixels, so each image's latest plane is kept. Nothing else may write to an open image.
    """

    def __init__(self, prefix: Path | str, term: int | None = None) -> None:
        """With a Taylor `term`, plain suffixes stand for that term's images."""
        self.prefix, self.term = str(prefix), term
        self._tools: dict[str, Any] = {}
        self._latest: dict[str, tuple[Index, Array]] = {}

    def __enter__(self) -> Images:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._latest.clear()
        while self._tools:
            self._tools.popitem()[1].done()

    def path(self, suffix: str) -> str:
        return self.prefix + of_term(suffix, self.term)

    def exists(self, suffix: str) -> bool:
        return Path(self.path(suffix)).exists()

    def tool(self, suffix: str) -> Any:
        self._latest.pop(suffix, None)  # the caller may change the pixels
        return self._open(suffix)

    def _open(self, suffix: str) -> Any:
        if suffix not in self._tools:
            tool = casatools.image()
            tool.open(self.path(suffix))
            tool.dohistory(False)  # or each plane that is written adds two lines to it
            self._tools[suffix] = tool
        return self._tools[suffix]

    def grid(self, suffix: str) -> Grid:
        nx, ny, _, channels = (int(length) for length in self.tool(suffix).shape())
        with closing(self.tool(suffix).coordsys()) as system:
            return grid_of(system.torecord(), (nx, ny), channels)

    def read(self, suffix: str, index: Index = (0, 0), dtype: Any = float) -> Array:
        if suffix not in self._latest or self._latest[suffix][0] != index:
            plane = self.tool(suffix).getchunk([0, 0, *index], [-1, -1, *index])
            self._latest[suffix] = index, _in_order(plane[:, :, 0, 0], np.float32, "C")
        return self._latest[suffix][1].astype(dtype)

    def has_mask(self, suffix: str) -> bool:
        return any(name not in ("", "T") for name in self._open(suffix).maskhandler("default"))

    def unmasked(self, suffix: str, index: Index = (0, 0)) -> Array:
        if not self.has_mask(suffix):
            return np.ones(self._open(suffix).shape()[:2], bool)
        mask = self._open(suffix).getchunk([0, 0, *index], [-1, -1, *index], getmask=True)
        return np.ascontiguousarray(mask[:, :, 0, 0])

    def write(self, suffix: str, index: Index, plane: Array) -> None:
        pixels = _in_order(plane, float, "F")[:, :, None, None]
        region = box([0, 0, *index], [plane.shape[0] - 1, plane.shape[1] - 1, *index])
        self.tool(suffix).putregion(pixels, region=region, usemask=False)
        self._latest[suffix] = index, np.array(plane, np.float32, order="C")

    def write_mask(self, suffix: str, index: Index, shown: Array) -> None:
        region = box([0, 0, *index], [shown.shape[0] - 1, shown.shape[1] - 1, *index])
        self.tool(suffix).putregion(pixelmask=np.asfortranarray(shown)[:, :, None, None], region=region)

    def add_mask(self, suffix: str) -> None:
        """One that hides no pixel."""
        self.tool(suffix).putregion(pixelmask=np.ones((1, 1, 1, 1), bool), region=box([0] * 4, [0] * 4))

    def create(self, suffix: str, like: str = ".residual", unit: str = "") -> None:
        """A blank image with the grid and pixel mask of `like`, and no beam."""
        # A copy keeps the imager's tiling by plane, which the image tool cannot be asked for.
        self.copy(like, suffix)
        tool = self.tool(suffix)
        tool.set(pixels=0.0)
        if tool.restoringbeam():
            tool.setrestoringbeam(remove=True, log=False)
        tool.setbrightnessunit(unit)

    def create_one_stokes(self, suffix: str, like: str, stokes: str, unit: str, channels: slice = slice(None)) -> None:
        """A blank image with the pixels and `channels` of `like`, one plane of CASA's kind `stokes`, and a mask."""
        self.remove(suffix)
        grid = self.grid(like)
        with closing(self.tool(like).coordsys()) as system:
            system.setstokes([stokes])
            grid = replace(grid, record=system.torecord(), frequencies=grid.frequencies[channels])
        _create_like(self, like, self, suffix, grid, 1)
        self.tool(suffix).set(pixels=0.0)
        self.tool(suffix).setbrightnessunit(unit)
        self.add_mask(suffix)

    def copy(self, source: str, suffix: str) -> None:
        self.remove(suffix)
        self._close(source)
        shutil.copytree(self.path(source), self.path(suffix))

    def copy_from(self, source: Images, suffix: str) -> None:
        self.remove(suffix)
        shutil.copytree(source.path(suffix), self.path(suffix))

    def remove(self, suffix: str) -> None:
        self._close(suffix)
        shutil.rmtree(self.path(suffix), ignore_errors=True)

    def beams(self, suffix: str = ".psf") -> dict[Index, Beam]:
        """The beam of every plane; empty if the image has none."""
        record = self.tool(suffix).restoringbeam()
        if not record:
            return {}
        indices = [(int(s), int(c)) for s, c in np.ndindex(*self.tool(suffix).shape()[2:])]
        if "beams" not in record:
            return dict.fromkeys(indices, beam_of(record))
        return {(s, c): beam_of(record["beams"][f"*{c}"][f"*{s}"]) for s, c in indices}

    def beam(self, index: Index) -> Beam:
        """The fitted beam of one plane."""
        return beam_of(self._open(".psf").restoringbeam(channel=index[1], polarization=index[0]))

    def set_beams(self, suffix: str, beams: Beam | dict[Index, Beam]) -> None:
        """One beam for the whole image, or one for each plane."""
        tool = self.tool(suffix)
        if tool.restoringbeam():
            tool.setrestoringbeam(remove=True, log=False)
        if isinstance(beams, Beam) or len(beams) == 1:
            tool.setrestoringbeam(beam=(beams if isinstance(beams, Beam) else beams[0, 0]).to_record(), log=False)
            return
        for (stokes, channel), beam in beams.items():
            tool.setrestoringbeam(beam=beam.to_record(), channel=channel, polarization=stokes, log=False)

    def _close(self, suffix: str) -> None:
        self._latest.pop(suffix, None)
        if suffix in self._tools:
            self._tools.pop(suffix).done()


def _in_order(plane: Array, dtype: Any, order: Literal["C", "F"]) -> Array:
    """A copy, made in tiles that stay in cache: for a large plane that is several times as fast."""
    copy = np.empty(plane.shape, dtype, order)
    for x, y in itertools.product(*(range(0, side, TILE) for side in plane.shape)):
        copy[x : x + TILE, y : y + TILE] = plane[x : x + TILE, y : y + TILE]
    return copy


def beam_of(record: dict[str, Any]) -> Beam:
    quanta = casatools.quanta()
    return Beam(*(quanta.convert(record[key], "rad")["value"] for key in ("major", "minor", "positionangle")))


def box(first: list[int], last: list[int]) -> dict[str, Any]:
    with closing(casatools.regionmanager()) as regions:
        return regions.box(first, last)


def is_table(path: Path | str) -> bool:
    return Path(path, "table.dat").is_file()


TILE_PIXELS = 2**16
FIXED_SHAPE = 4  # casacore's option for a column


@dataclass(frozen=True)
class Block:
    prefix: str
    imaged: range  # channels of the whole cube
    kept: range  # those of them that this block gives to it


def join(blocks: Sequence[Block], suffix: str, cube: Images, grid: Grid) -> None:
    beams: dict[Index, Beam] = {}
    for block in blocks:
        with Images(block.prefix) as part:
            if block is blocks[0]:
                _create_like(part, suffix, cube, suffix, grid, len(grid.stokes))
            if part.has_mask(suffix) and not cube.has_mask(suffix):
                cube.add_mask(suffix)
            _copy_pixels(part, block, suffix, cube)
            for (stokes, local), beam in part.beams(suffix).items():
                if block.imaged[local] in block.kept:
                    beams[stokes, block.imaged[local]] = beam
            part.remove(suffix)
    if beams:
        cube.set_beams(suffix, _with_stand_ins(beams, grid))
    cube.close()


def _copy_pixels(part: Images, block: Block, suffix: str, cube: Images) -> None:
    """With their mask, if the cube has one."""
    corner = [int(length) - 1 for length in part.tool(suffix).shape()[:3]]
    first, last = block.kept[0] - block.imaged.start, block.kept[-1] - block.imaged.start
    region = box([0, 0, 0, first], [*corner, last])
    cube.tool(suffix).insert(part.path(suffix), region, [0, 0, 0, block.kept.start], verbose=False)


def _create_like(part: Images, like: str, cube: Images, suffix: str, grid: Grid, stokes: int) -> None:
    template = part.tool(like)
    plane = [*(int(length) for length in template.shape()[:2]), stokes]
    with closing(casatools.image()) as image:
        image.dohistory(False)
        image.fromshape(cube.path(suffix), [1, 1, plane[2], 1], grid.record, log=False)
        image.setbrightnessunit(template.brightnessunit())
        image.setmiscinfo(template.miscinfo())
    with open_table(part.path(like)) as table:
        names = {
            key: value for key, value in table.getkeywords().get("imageinfo", {}).items() if isinstance(value, str)
        }
    # The image tool's tiles would span channels, so that to read or write one plane would be to move many.
    tiles = {"DEFAULTTILESHAPE": np.array([plane[0], min(plane[1], -(-TILE_PIXELS // plane[0])), 1, 1], np.int32)}
    with open_table(cube.path(suffix), writable=True) as table:
        column = table.getcoldesc("map") | {"shape": [*plane, len(grid.frequencies)], "option": FIXED_SHAPE}
        table.putkeyword("imageinfo", names)
        table.removecols(["map"])
        table.addcols({"map": column}, {"TYPE": "TiledCellStMan", "NAME": "map", "SPEC": tiles})


def _with_stand_ins(beams: dict[Index, Beam], grid: Grid) -> dict[Index, Beam]:
    largest = max(beams.values(), key=lambda beam: beam.major * beam.minor)
    return {index: beams.get(index, largest) for index in grid.indices}
