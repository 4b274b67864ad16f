"""The user's masks and start models, carried from any grid to the image's, and CASA's automatic mask.

CASA's own regridding keeps brightness, not flux, and widens a mask by a pixel.
"""

from __future__ import annotations

import codecs
import contextlib
import dataclasses
import functools
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.casa import ds9
from casa_dobclean.casa.coordinates import coordinates, doppler_to_lsrk
from casa_dobclean.casa.imager import taylor_terms
from casa_dobclean.casa.images import Images, beam_of
from casa_dobclean.casa.tools import casatools, closing, plain_name, reason
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Masking
from casa_dobclean.errors import ParameterError

LATTICE = 17  # sky positions are converted exactly on a lattice of this many a side, and by splines between
MOST_SUBPIXELS = 64
COVERED = 0.3  # a pixel is in a mask that covers more than this much of it


class ForeignImage:
    """Raises RuntimeError or ValueError if `path` is no image of the sky."""

    def __init__(self, path: str, grid: Grid) -> None:
        self._grid, self._tool = grid, casatools.image()
        self._names = contextlib.ExitStack()
        with contextlib.ExitStack() as failure:
            failure.callback(self.close)
            name = path if Path(path).is_dir() else self._names.enter_context(plain_name(path))
            if not self._tool.open(str(name)):
                raise ValueError("it is no image")
            self._inspect()
            failure.pop_all()

    def close(self) -> None:
        self._tool.done()
        self._names.close()

    def mask(self, index: Index) -> Array:
        """Where the image is not zero. One Stokes plane serves all, and a channel takes all that fall in it."""
        name = self._grid.stokes[index[0]]
        stokes = self._stokes.index(name) if name in self._stokes else 0
        chosen = np.zeros(self._shape[:2], bool)
        for channel in self._channels(index[1]):
            chosen |= self._pixels(stokes, channel) != 0
        if self._same_pixels:
            return chosen
        return self._deposit(chosen * math.prod(self._cell) / math.prod(self._grid.cell)) > COVERED

    def _channels(self, target: int) -> list[int]:
        """Those that fall in a channel of the grid, or else the nearest; none if the grid's lies outside them all.

        A single channel serves all frequencies.
        """
        frequency = self._grid.frequencies[target]
        if within := np.flatnonzero(abs(self._frequencies - frequency) < 0.499 * self._grid.channel_width).tolist():
            return within
        channel = int(abs(self._frequencies - frequency).argmin())
        reach = abs(np.diff(self._frequencies)).max() if len(self._frequencies) > 1 else math.inf
        return [channel] if abs(self._frequencies[channel] - frequency) <= 0.51 * reach else []

    def _pixels(self, stokes: int, channel: int, blank: float = 0) -> Array:
        first = [{"Stokes": stokes, "Spectral": channel}.get(axis, 0) for axis in self._axes]
        last = [-1, -1, *first[2:]]
        values, unmasked = self._tool.getchunk(first, last), self._tool.getchunk(first, last, getmask=True)
        return np.where(unmasked & np.isfinite(values), values, blank).reshape(self._shape[:2])

    def _inspect(self) -> None:
        self._shape = [int(length) for length in self._tool.shape()]
        with closing(self._tool.coordsys()) as system:
            self._axes = list(system.axiscoordinatetypes(False))
            if self._axes[:2] != ["Direction", "Direction"]:
                raise ValueError("its first two axes are not directions")
            system.setunits(["rad", "rad"], "direction")
            steps = abs(system.increment(type="direction")["numeric"])
            self._cell = float(steps[0]), float(steps[1])
            self._stokes = list(system.stokes()) if "Stokes" in self._axes else ["I"]
            self._frequencies = self._read_frequencies(system)
            self._knots = [np.linspace(-0.5, side - 0.5, LATTICE) for side in self._shape[:2]]
            self._lattice = self._lattice_on_grid(system)
        unmoved = np.allclose(self._lattice, np.meshgrid(*self._knots, indexing="ij"), 0, 1e-2)
        self._same_pixels = unmoved and tuple(self._shape[:2]) == self._grid.shape

    def _read_frequencies(self, system: Any) -> Array:
        if "Spectral" not in self._axes:
            return np.zeros(1)
        axis = self._axes.index("Spectral")
        system.setunits(["Hz"], "spectral")
        frame = system.referencecode("spectral")[0]
        system.setconversiontype(spectral=frame)  # CASA's images may convert to LSRK as they are read
        pixels = np.tile(system.referencepixel()["numeric"][:, None], self._shape[axis])
        pixels[axis] = np.arange(self._shape[axis])
        frequencies = system.toworldmany(pixels)["numeric"][axis]
        return frequencies * self._to_grids_frame(system, frame) if len(frequencies) > 1 else frequencies

    def _to_grids_frame(self, system: Any, frame: str) -> float:
        """The factor on a frequency, by way of LSRK, with each side's own date and telescope.

        An image with no frame is taken to be a cubedata image of the same observation.
        """
        frames = self._grid.data_frame if frame == "Undefined" else frame, self._grid.spectral_frame
        if {"REST", "Undefined"} & set(frames):
            return 1.0
        with coordinates(self._grid.record) as target:
            is_dated = system.epoch()["m0"]["value"] > 0 and system.telescope().upper() not in ("", "UNKNOWN")
            dated = system if is_dated else target
            return doppler_to_lsrk(self._grid, dated, frames[0]) / doppler_to_lsrk(self._grid, target, frames[1])

    def _lattice_on_grid(self, system: Any) -> Array:
        pixels = np.zeros((len(self._shape), LATTICE**2))
        pixels[:2] = np.reshape(np.meshgrid(*self._knots, indexing="ij"), (2, -1))
        system.setconversiontype(direction=self._grid.centre.frame)
        with coordinates(self._grid.record) as target:
            world = np.tile(target.referencevalue()["numeric"][:, None], LATTICE**2)
            world[:2] = system.toworldmany(pixels)["numeric"][:2]
            return target.topixelmany(world)["numeric"][:2].reshape(2, LATTICE, LATTICE)

    def _deposit(self, pixels: Array) -> Array:
        """Split each pixel into parts no larger than the image's, and share each part among its four neighbours."""
        from scipy.interpolate import RectBivariateSpline

        splines = [RectBivariateSpline(*self._knots, axis) for axis in self._lattice]
        parts = min(math.ceil(max(self._cell) / min(self._grid.cell) - 1e-6), MOST_SUBPIXELS)
        offsets = (np.arange(parts) + 0.5) / parts - 0.5
        (x, y), model = np.nonzero(pixels), np.zeros(self._grid.shape)
        flux = pixels[x, y] / parts**2
        for dx in offsets:
            for dy in offsets:
                _share(model, flux, *(spline.ev(x + dx, y + dy) for spline in splines))
        return model


class StartModel(ForeignImage):
    def __init__(self, path: str, grid: Grid) -> None:
        try:
            super().__init__(path, grid)
        except (RuntimeError, ValueError) as error:
            raise ParameterError.of("startmodel", path, f"{reason(error)}. Give a sky image in Jy/pixel") from None

    def plane(self, index: Index) -> Array:
        """Jy/pixel on the image's grid; zero where the start model has no such Stokes parameter or frequency."""
        name, channels = self._grid.stokes[index[0]], self._channels(index[1])
        if name not in self._stokes and name in ("RR", "LL", "XX", "YY"):
            name = "I"
        if name not in self._stokes or not channels:
            return np.zeros(self._grid.shape)
        stokes = self._stokes.index(name)
        pixels = functools.reduce(np.add, (self._per_pixel(stokes, channel) / len(channels) for channel in channels))
        return pixels if self._same_pixels else self._deposit(pixels)

    def _per_pixel(self, stokes: int, channel: int) -> Array:
        pixels = self._pixels(stokes, channel)
        if self._unit == "jy/beam":
            pixels /= beam_of(self._tool.restoringbeam(channel, stokes)).area(self._cell)
        return pixels

    def _inspect(self) -> None:
        super()._inspect()
        self._unit = self._tool.brightnessunit().lower()
        if self._unit not in ("", "jy", "jy/pixel", "jy/pix", "jy/beam"):
            raise ValueError(f"its unit is {self._tool.brightnessunit()}")
        if self._unit == "jy/beam" and not self._tool.restoringbeam():
            raise ValueError("it is in Jy/beam but has no beam")


def _share(model: Array, flux: Array, x: Array, y: Array) -> None:
    left, low = np.floor(x).astype(int), np.floor(y).astype(int)
    for column, row in ((left, low), (left + 1, low), (left, low + 1), (left + 1, low + 1)):
        inside = (column >= 0) & (column < model.shape[0]) & (row >= 0) & (row < model.shape[1])
        share = flux * (1 - abs(x - column)) * (1 - abs(y - row))
        np.add.at(model, (column[inside], row[inside]), share[inside])


REGION_FILE_LIMIT = 2**26  # bytes


def is_region_text(entry: str) -> bool:
    return ("[" in entry or ds9.is_ds9(entry)) and not os.path.exists(entry)  # noqa: PTH110 (Path raises on a name that is too long)


def as_images(entries: list[str], grid: Grid, folder: Path) -> list[str]:
    """Check the entries of `mask`, and draw those that are regions as images in `folder`."""
    images = []
    for number, entry in enumerate(entries):
        try:
            if is_region_text(entry) or not _is_image(Path(entry)):
                text = entry if is_region_text(entry) else decoded(Path(entry))
                text, path = text.replace("\xa0", " ").replace("\N{MINUS SIGN}", "-"), folder / f"region{number}"
                images.append(_draw_ds9(text, grid, path) if ds9.is_ds9(text) else _draw(_as_crtf(text), grid, path))
            else:
                with contextlib.closing(ForeignImage(entry, grid)):
                    images.append(entry)
        except (RuntimeError, ValueError, OSError) as error:
            cure = "Give a CASA region such as 'circle[[64pix, 64pix], 10pix]', a CRTF or DS9 file, or an image"
            raise ParameterError.of("mask", entry, f"{reason(error)}. {cure}") from None
    return images


def grow_automatic_mask(masking: Masking, specmode: str, terms: int, images: Images) -> None:
    """Add to .mask what CASA's auto-multithresh finds in .residual."""
    images.close()
    settings = dataclasses.asdict(masking) | {"specmode": specmode}
    # A new tool each time: one that has run no minor cycle of its own thinks that its last mask still holds.
    with closing(casatools.synthesisdeconvolver()) as tool:
        tool.setupdeconvolution(settings | {"imagename": images.prefix, "id": 0, "mask": "", **taylor_terms(terms)})
        tool.initminorcycle()
        tool.setupmask()


def _is_image(path: Path) -> bool:
    if path.is_dir():
        return True
    with path.open("rb") as file:
        return file.read(9) == b"SIMPLE  ="


def decoded(path: Path) -> str:
    with path.open("rb") as file:
        raw = file.read(REGION_FILE_LIMIT)
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("latin-1")  # outside comments and labels, only µ can be meant


def without_comment(line: str) -> str:
    """A comment starts with a # that is outside quotes and not within a word."""
    return re.sub(r"""((?<![\d.])'[^']*'|(?<![\d.])"[^"]*")|(?<!\S)#.*""", lambda found: found[1] or "", line).strip()


def _as_crtf(text: str) -> str:
    text = re.sub(r"(?<=[\d.])\s*([µμ]as|micro-?arcsec(ond)?s?)\b", "uas", text)
    regions = list(filter(None, map(without_comment, text.splitlines())))
    if not regions:
        raise ValueError("it holds no region")
    return "\n".join(["#CRTFv0", *regions, ""])


def _draw_ds9(text: str, grid: Grid, path: Path) -> str:
    pixels = ds9.pixels_of(text, grid).astype(np.float32)
    with closing(casatools.image()) as image:
        image.fromshape(str(path), [*grid.shape, 1, 1], grid.record, log=False)
        image.putchunk(pixels[:, :, None, None])
    return str(path)


def _draw(regions: str, grid: Grid, path: Path) -> str:
    path.with_suffix(".crtf").write_text(regions, "utf-8")
    with closing(casatools.image()) as image, closing(casatools.regionmanager()) as manager:
        image.fromshape(str(path), grid.full_shape, grid.record, log=False)
        try:
            image.set(1.0, region=manager.fromtextfile(str(path.with_suffix(".crtf")), grid.full_shape, grid.record))
        except RuntimeError as error:
            if "No regions found" not in str(error):  # which is CASA's word for regions that all miss the image
                raise
    return str(path)
