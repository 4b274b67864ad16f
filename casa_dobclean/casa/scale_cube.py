"""An image with a fifth axis, for the model split by scale."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from casa_dobclean.casa.coordinates import coordinates
from casa_dobclean.casa.tools import casatools, closing
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.grid import Grid

FORMAT_VERSION = 1


def write_scale_cube(
    path: str, grid: Grid, scales: Sequence[Mapping[str, Any]], planes: Iterable[tuple[Index, Iterable[Array]]]
) -> None:
    """Each column of `scales` becomes a list in the header's `miscinfo`, and each row a line of its history."""
    with coordinates(grid.record) as system, closing(casatools.image()) as image:
        system.addcoordinate(linear=1)
        system.setnames(["Scale"], "linear")
        image.fromshape(path, [*grid.full_shape, len(scales)], system.torecord(), log=False)
        image.setbrightnessunit("Jy/pixel")
        image.setmiscinfo({"version": FORMAT_VERSION} | {name: [row[name] for row in scales] for name in scales[0]})
        image.sethistory("tdobclean", [f"scale {number}: {dict(row)}" for number, row in enumerate(scales)])
        for index, parts in planes:
            for number, part in enumerate(parts):
                image.putchunk(part.astype(float)[:, :, None, None, None], [0, 0, *index, number])
