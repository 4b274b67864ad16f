"""Put the images of blocks of channels together into cubes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casa_dobclean.casa.images import Images, box
from casa_dobclean.casa.tools import casatools, closing, open_table
from casa_dobclean.core.arrays import Index
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.grid import Grid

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
                _create_like(part, suffix, cube, grid)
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


def _create_like(part: Images, suffix: str, cube: Images, grid: Grid) -> None:
    template = part.tool(suffix)
    plane = [int(length) for length in template.shape()[:3]]
    with closing(casatools.image()) as image:
        image.dohistory(False)
        image.fromshape(cube.path(suffix), [1, 1, plane[2], 1], grid.record, log=False)
        image.setbrightnessunit(template.brightnessunit())
        image.setmiscinfo(template.miscinfo())
    with open_table(part.path(suffix)) as table:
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
