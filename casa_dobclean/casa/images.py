"""A run's CASA images, read and written one plane at a time."""

from __future__ import annotations

import itertools
import shutil
from pathlib import Path
from typing import Any, Literal

import numpy as np

from casa_dobclean.casa.coordinates import grid_of
from casa_dobclean.casa.tools import casatools, closing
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
