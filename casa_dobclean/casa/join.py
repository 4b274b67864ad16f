"""Put the images of blocks of channels together into cubes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from casa_dobclean.casa.grid import Grid, Index
from casa_dobclean.casa.images import Beam, Images
from casa_dobclean.casa.tools import casatools, closing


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
            part_beams, masked = part.beams(suffix), _has_mask(part, suffix)
            _copy_pixels(part, block, suffix, cube)
            for channel in block.kept:
                for stokes in range(len(grid.stokes)):
                    index, local = (stokes, channel), (stokes, channel - block.imaged.start)
                    if masked:
                        _write_mask(cube, suffix, index, part, local)
                    if part_beams:
                        beams[index] = part_beams[local]
            part.remove(suffix)
    if beams:
        cube.set_beams(suffix, _with_stand_ins(beams, grid))
    cube.close()


def _copy_pixels(part: Images, block: Block, suffix: str, cube: Images) -> None:
    """All at once: the cube's tiles span channels, so plane by plane each would be written many times."""
    first, last = block.kept[0] - block.imaged.start, block.kept[-1] - block.imaged.start
    pixels = part.tool(suffix).getchunk([0, 0, 0, first], [-1, -1, -1, last])
    cube.tool(suffix).putchunk(pixels, [0, 0, 0, block.kept.start])


def _create_like(part: Images, suffix: str, cube: Images, grid: Grid) -> None:
    template = part.tool(suffix)
    with closing(casatools.image()) as image:
        image.fromshape(cube.path(suffix), [*template.shape()[:3], len(grid.frequencies)], grid.record, log=False)
        image.setbrightnessunit(template.brightnessunit())
        image.setmiscinfo(template.miscinfo())


def _has_mask(images: Images, suffix: str) -> bool:
    return any(name not in ("", "T") for name in images.tool(suffix).maskhandler("default"))


def _write_mask(cube: Images, suffix: str, index: Index, part: Images, local: Index) -> None:
    unmasked = part.unmasked(suffix, local)
    with closing(casatools.regionmanager()) as regions:
        box = regions.box([0, 0, *index], [unmasked.shape[0] - 1, unmasked.shape[1] - 1, *index])
    cube.tool(suffix).putregion(pixelmask=unmasked[:, :, None, None], region=box)


def _with_stand_ins(beams: dict[Index, Beam], grid: Grid) -> dict[Index, Beam]:
    largest = max(beams.values(), key=lambda beam: beam.major * beam.minor)
    return {index: beams.get(index, largest) for index in grid.indices}
