"""What other instruments and programs say of a dish: its map of the sky, and its primary beam."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from casa_dobclean.casa.coordinates import to_pixels
from casa_dobclean.casa.images import Images, beam_of
from casa_dobclean.casa.masks import ForeignImage
from casa_dobclean.casa.tools import casatools, closing, reason
from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array, Index
from casa_dobclean.core.grid import Direction, Grid
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.errors import ParameterError

BOLTZMANN = 1380.649  # Jy m² / K
PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "M": 1e6}
KELVINS = ("k", "kelvin", "k(tmb)", "k(t_mb)", "k.tmb", "tmb")  # of the main beam; an antenna temperature is lower


class DishSamples(NamedTuple):
    values: Array  # [x, y] Jy for each pixel of the image's grid, under the beam; NaN where the map is blank
    places: Array  # [2, x, y] in the image's pixels
    beam: Array  # (2, 2) its covariance there
    frequency: float  # Hz


class DishImage(ForeignImage):
    def __init__(self, path: str, grid: Grid) -> None:
        try:
            super().__init__(path, grid)
        except (RuntimeError, ValueError) as error:
            cure = "Give a map or a cube in Jy/beam or K, with its beam in the header; imhead can set both"
            raise ParameterError.of("sdimage", path, f"{reason(error)}. {cure}") from None

    def samples(self, index: Index, is_cube: bool) -> DishSamples | None:
        """Means over about half a beam, and so nearly independent. None if the map lacks this plane, or this sky."""
        from scipy.interpolate import RectBivariateSpline

        name, shares = self._grid.stokes[index[0]], self._shares(index[1], is_cube)
        name = "I" if name not in self._stokes and name in TOTAL_INTENSITY else name
        if name not in self._stokes or not shares.any():
            return None
        stokes, channels = self._stokes.index(name), np.flatnonzero(shares)
        beam = beam_of(self._tool.restoringbeam(int(channels[len(channels) // 2]), stokes))
        sides = [min(max(1, int(beam.minor / 2 / size)), n) for size, n in zip(self._cell, self._shape, strict=False)]
        counts = [length // side for length, side in zip(self._shape, sides, strict=False)]
        first = [(length % side) // 2 for length, side in zip(self._shape, sides, strict=False)]
        pixels = sum(shares[channel] * self._brightness(stokes, int(channel)) for channel in channels)
        held = np.asarray(pixels)[first[0] :, first[1] :][: counts[0] * sides[0], : counts[1] * sides[1]]
        values = held.reshape(counts[0], sides[0], counts[1], sides[1]).mean(axis=(1, 3)) * math.prod(self._grid.cell)
        x, y = (first[n] + (sides[n] - 1) / 2 + sides[n] * np.arange(counts[n]) for n in (0, 1))
        places = np.array([RectBivariateSpline(*self._knots, axis)(x, y) for axis in self._lattice])
        spread = np.mean((np.square(sides) - 1) / 12 * np.square(self._cell)) / np.square(self._grid.cell)
        covariance = beam.covariance(self._grid.cell) + np.diag(spread)
        middle, reach = np.array(self._grid.shape) / 2, 2 * np.sqrt(np.diag(covariance))
        values[(abs(places.T - middle) > middle + reach).any(axis=-1).T] = np.nan
        frequency = float(shares @ self._frequencies) or float(self._grid.frequencies[index[1]])
        return DishSamples(values, places, covariance, frequency) if np.isfinite(values).any() else None

    def _shares(self, target: int, is_cube: bool) -> Array:
        """Of each channel in one of the grid's. A single channel serves continuum, and a cube of one channel."""
        if len(self._frequencies) == 1:
            return np.array([float(not is_cube or len(self._grid.frequencies) == 1)])
        offsets, halves = self._frequencies - self._grid.frequencies[target], abs(np.gradient(self._frequencies)) / 2
        half = self._grid.channel_width / 2
        overlaps = (np.minimum(offsets + halves, half) - np.maximum(offsets - halves, -half)).clip(0)
        overlaps[overlaps < 1e-3 * overlaps.max()] = 0
        is_covered = overlaps.sum() > (half if is_cube else 0)
        return np.asarray(overlaps / overlaps.sum() if is_covered else 0 * overlaps)

    def _brightness(self, stokes: int, channel: int) -> Array:
        """Jy/sr"""
        pixels = self._factor * self._pixels(stokes, channel, blank=np.nan)
        if self._unit == "jy/beam":
            return pixels / beam_of(self._tool.restoringbeam(channel, stokes)).area((1, 1))
        if self._unit == "k":
            frequency = self._frequencies[channel] or self._grid.frequencies.mean()
            return np.asarray(pixels * 2 * BOLTZMANN * (frequency / LIGHT_SPEED) ** 2)
        return pixels / (math.prod(self._cell) if self._unit == "jy/pixel" else 1)

    def _inspect(self) -> None:
        super()._inspect()
        given = self._tool.brightnessunit().replace(" ", "")
        known = {unit: unit for unit in ("jy/beam", "jy/pixel", "jy/sr")} | dict.fromkeys(KELVINS, "k")
        for prefix, factor in PREFIXES.items():
            if given.startswith(prefix) and (unit := known.get(given[len(prefix) :].lower())):
                self._unit, self._factor = unit, factor
                break
        else:
            raise ValueError(f"its unit, {given!r}, cannot be turned into Jy" if given else "it has no unit")
        if not self._tool.restoringbeam():
            raise ValueError("it has no beam")


# The gain at offsets to the west and to the north of the pointing, in radians, and at a frequency in Hz.
Pattern = Callable[[Array, Array, float], Array]
ON_AXIS = 0.9  # of a beam's peak, which its centre must reach


class BeamImage(ForeignImage):
    """A primary beam about its reference pixel. Between its channels, and beyond them, it scales with wavelength."""

    def __init__(self, path: str, grid: Grid) -> None:
        try:
            super().__init__(path, grid)
        except (RuntimeError, ValueError) as error:
            cure = "Give an image of the power pattern, with the pointing at its reference pixel"
            raise ParameterError.of("pbimage", path, f"{reason(error)}. {cure}") from None

    def __call__(self, west: Array, north: Array, frequency: float) -> Array:
        channel = int(abs(self._frequencies - frequency).argmin())
        ratio = frequency / (self._frequencies[channel] or frequency)
        pixels = self._pixels(0, channel)
        offsets = np.broadcast_arrays(-west, north)
        places = [self._origin[n] + ratio * offsets[n] / self._steps[n] for n in (0, 1)]
        return np.asarray(ndimage.map_coordinates(pixels / (pixels.max() or 1), places, order=3).clip(0))

    def _inspect(self) -> None:
        super()._inspect()
        with closing(self._tool.coordsys()) as system:
            system.setunits(["rad", "rad"], "direction")
            self._origin = system.referencepixel("direction")["numeric"]
            self._steps = system.increment(type="direction")["numeric"]
        if self(np.zeros(1), np.zeros(1), self._frequencies[len(self._frequencies) // 2] or 1.0)[0] < ON_AXIS:
            raise ValueError("it does not peak at its reference pixel")


MEERKAT_BANDS = {"MKAT-AA-UHF-JIM-2020": (5.4e8, 1.09e9), "MKAT-AA-L-JIM-2020": (8.5e8, 1.72e9)}  # Hz
MEERKAT_BANDS |= {"MKAT-AA-S-JIM-2020": (1.75e9, 3.5e9)}
KATBEAM = "katbeam"


def meerkat_beam(lowest: float, highest: float) -> Pattern | None:
    """The observatory's own, averaged round the axis as a track does. None without katbeam, or its band."""
    for name in (name for name, band in MEERKAT_BANDS.items() if band[0] <= lowest and highest <= band[1]):
        with contextlib.suppress(ImportError, ValueError):
            from katbeam import JimBeam

            beam = JimBeam(name)
            return _round(lambda x, y, hertz: beam.I(np.degrees(x), np.degrees(y), hertz / 1e6))  # noqa: B023
    return None


def _round(pattern: Pattern, turns: int = 16) -> Pattern:
    def mean(west: Array, north: Array, frequency: float) -> Array:
        distance, angles = np.hypot(west, north), np.arange(turns) * math.tau / turns
        radii = np.linspace(0, distance.max(), 1024)
        gains = pattern(np.outer(radii, np.cos(angles)), np.outer(radii, np.sin(angles)), frequency)
        return np.asarray(np.interp(distance, radii, gains.mean(axis=1)))

    return mean


def write_primary_beam(images: Images, grid: Grid, pattern: Pattern, pointing: Direction, limit: float) -> None:
    """In place of CASA's .pb, and blank below a `limit` that is positive, as that is."""
    centre = to_pixels(grid, pointing)
    west, north = ((np.arange(side) - centre[axis]) * grid.cell[axis] for axis, side in enumerate(grid.shape))
    for index in grid.indices:
        gain = pattern(west[:, None], north[None], float(grid.frequencies[index[1]]))
        images.write(".pb", index, gain * (gain > limit))
        if limit > 0:
            images.write_mask(".pb", index, gain > limit)


VOLTAGE_SIDE = 256  # pixels


def write_voltage_table(path: Path, grid: Grid, pattern: Pattern, frequency: float, reach: float) -> None:
    """The pattern's mean round its axis, for CASA's mosaic gridder, out to its first null or to `reach` radians.

    It is an image of the Jones matrix, since that gridder ignores any other kind for most telescopes.
    """
    radii = np.linspace(0, reach, 4 * VOLTAGE_SIDE)
    gains = _round(pattern)(radii, 0 * radii, frequency)
    nulls = np.flatnonzero((np.diff(gains) >= 0) & (gains[:-1] < 0.1 * gains[0]))
    edge = radii[nulls[0]] if nulls.size else reach
    step, middle = 2.2 * edge / VOLTAGE_SIDE, VOLTAGE_SIDE // 2
    distance = step * np.hypot(*(np.indices((VOLTAGE_SIDE, VOLTAGE_SIDE)) - middle))
    voltage = np.sqrt(np.interp(distance, radii, gains / gains[0])) * (distance < edge)
    jones, hands = voltage[:, :, None, None] * np.array([[1], [0], [0], [1 + 0j]]), ["XX", "XY", "YX", "YY"]
    with closing(casatools.coordsys().newcoordsys(direction=True, spectral=True, stokes=hands)) as system:
        system.setunits(["rad", "rad", "", "Hz"])
        system.setreferencepixel([middle, middle, 0, 0])
        system.setincrement([-step, step], "direction")
        system.setreferencevalue(frequency, "spectral")
        with closing(casatools.image()) as image:
            image.fromarray(f"{path}.jones", jones, system.torecord(), overwrite=True, log=False)
    manager = casatools.vpmanager()
    try:
        manager.reset()
        manager.setpbimage(telescope=grid.record["telescope"], compleximage=f"{path}.jones", antnames=["*"])
        manager.saveastable(str(path))
    finally:
        manager.reset()
