"""Products in other formats: FITS images, CASA component lists and the cube of scales."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.casa.coordinates import coordinates
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.tools import casatools, closing, plain_name
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.grid import Direction, Grid
from casa_dobclean.uvfits.header import Header

IN_CHANNEL = (0.0, 0.0, 1.0, 1.0, 0.0, 0.0)  # the spectrum of a cube's component
EDGE = 0.01  # channels over which a tabulated spectrum falls, on each side of its channel's edge
# Stokes I, Q, U and V of one jansky in a plane. The hands share it, so that RR and LL add up to their mean.
STOKES_SHARES = {
    "I": (1, 0, 0, 0), "Q": (0, 1, 0, 0), "U": (0, 0, 1, 0), "V": (0, 0, 0, 1),
    "RR": (1, 0, 0, 1), "LL": (1, 0, 0, -1), "XX": (1, 1, 0, 0), "YY": (1, -1, 0, 0),
}  # fmt: skip


@dataclass(frozen=True)
class Component:
    index: Index
    flux: float  # Jy, as in .model
    gain: float  # of the primary beam at its centre
    pixel: tuple[float, float]
    direction: Direction
    shape: Beam
    alpha: float = 0.0  # its spectral index
    is_sketch: bool = False  # a smooth field has replaced it in the model


def write_fits(images: Images, suffix: str, grid: Grid) -> None:
    path = images.path(suffix) + ".fits"
    if is_residual := suffix.startswith(".residual"):  # tclean's has no unit and no beam, which other programs need
        images.copy(suffix, suffix := ".exported")
        images.tool(suffix).setbrightnessunit("Jy/beam")
        images.set_beams(suffix, images.beams(".psf" if images.exists(".psf") else ".psf.tt0"))
    with plain_name(Path(path).parent) as folder:
        images.tool(suffix).tofits(f"{folder}/{Path(path).name}", overwrite=True)
    if is_residual:
        images.remove(suffix)
    # CASA writes 13 digits, which place the centre to a fifth of a microarcsecond only.
    centre = {"CRVAL1": math.degrees(grid.centre.longitude) % 360, "CRVAL2": math.degrees(grid.centre.latitude)}
    with Path(path).open("r+b") as file:
        header = Header.read(file).updated(centre)
        file.seek(0)
        file.write(b"".join(map(_in_ascii, header.cards)))


def _in_ascii(card: str) -> bytes:
    """CASA copies the bytes of names into the header, where only printable ASCII may stand."""
    letters = unicodedata.normalize("NFD", card.encode("latin-1").decode("utf-8", "replace"))
    plain = "".join(each if " " <= each <= "~" else "?" for each in letters if not unicodedata.combining(each))
    return plain.ljust(len(card))[: len(card)].encode()


def write_plane(path: str, grid: Grid, plane: Array) -> None:
    """A model of total intensity, in Jy/pixel, with one channel."""
    with coordinates(grid.record) as system, closing(casatools.image()) as image:
        system.setstokes(["I"])
        image.fromarray(path, plane.astype(float)[:, :, None, None], system.torecord(), log=False)
        image.setbrightnessunit("Jy/pixel")


def write_component_list(path: str, components: Iterable[Component], grid: Grid, is_cube: bool) -> None:
    frame = "TOPO" if grid.spectral_frame == "Undefined" else grid.spectral_frame
    with closing(casatools.componentlist()) as table:
        for number, component in enumerate(components):
            name, channel = grid.stokes[component.index[0]], component.index[1]
            flux = component.flux if len(name) == 1 or len(grid.stokes) == 1 else component.flux / 2
            shares = STOKES_SHARES["I" if len(name) == 2 and len(grid.stokes) == 1 else name]
            where, shape = component.direction, component.shape
            table.addcomponent(flux=[flux * share for share in shares], fluxunit="Jy", label=f"channel {channel}")
            table.setrefdirframe(number, where.frame, log=False)
            table.setrefdir(number, f"{where.longitude!r}rad", f"{where.latitude!r}rad", log=False)
            table.setfreq(number, float(grid.frequencies[channel]), "Hz", log=False)
            table.setfreqframe(number, frame, log=False)
            if is_cube:
                spectra = (np.multiply(IN_CHANNEL, flux * share).tolist() for share in shares)
                centre = f"{float(grid.frequencies[channel])!r}Hz"
                table.setstokesspectrum(number, "tabular", [0.0], _knots(grid, channel), *spectra, centre, frame)
            elif component.alpha and math.isfinite(component.alpha):
                table.setspectrum(number, "spectral index", component.alpha)
            if shape.major > 0:
                widths = (f"{width!r}rad" for width in (shape.major, max(shape.minor, 1e-3 * shape.major)))
                table.setshape(number, "Gaussian", *widths, f"{shape.angle!r}rad", log=False)
        table.rename(path, log=False)


def _knots(grid: Grid, channel: int) -> list[float]:
    """The frequencies of `IN_CHANNEL`. A channel's edges cross its neighbours', so that their sum stays 1."""
    centre, ends = float(grid.frequencies[channel]), np.sort(grid.frequencies)
    gaps = np.diff(ends, prepend=ends[0] - grid.channel_width, append=ends[-1] + grid.channel_width)
    below, above = gaps[np.searchsorted(ends, centre) :][:2].tolist()
    steps = [-(0.5 + EDGE) * below, -(0.5 - EDGE) * below, (0.5 - EDGE) * above, (0.5 + EDGE) * above]
    return [0.5 * (centre + steps[0]), *(centre + step for step in steps), 2 * (centre + steps[-1])]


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
