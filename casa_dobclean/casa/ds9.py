"""Regions in DS9's format, which CARTA writes too, as the pixels whose centres they hold."""

from __future__ import annotations

import math
import re

import numpy as np

from casa_dobclean.casa.coordinates import coordinates, in_frame
from casa_dobclean.core import units
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Direction, Grid

FRAMES = {
    "fk5": "J2000", "j2000": "J2000", "icrs": "ICRS", "fk4": "B1950", "b1950": "B1950", "galactic": "GALACTIC",
    "ecliptic": "ECLIPTIC", "image": "", "physical": "", "wcs": "own",
}  # fmt: skip
VALUES = {"circle": 3, "annulus": 4, "ellipse": 4, "box": 4, "polygon": 6, "point": 2}  # the fewest that each takes
ANNOTATIONS = ("global", "line", "vector", "text", "ruler", "compass", "projection", "segment", "composite")
LENGTHS = {'"': units.ARCSEC, "'": 60 * units.ARCSEC, "d": 3600 * units.ARCSEC, "r": 1.0}
STATEMENT = re.compile(r"([-+]?)\s*([a-z]\w*)\s*(.*)")


def is_ds9(text: str) -> bool:
    """CASA's format has a square bracket after a shape's name."""
    shape = rf"(^|;)[ \t]*[-+]?({'|'.join(VALUES)})(\s*\(|[ \t]+[-+\d])"
    return bool(re.search(shape, text, re.MULTILINE | re.IGNORECASE)) or text.startswith("# Region file format: DS9")


def pixels_of(text: str, grid: Grid) -> Array:
    """Those in any region, less those in any that starts with a minus. Raises ValueError."""
    frame, drawn = "", dict[str, list[Array]](plus=[], minus=[])
    statements = (
        part.strip(" \t|") for line in text.lower().splitlines() for part in line.partition("#")[0].split(";")
    )
    for statement in filter(None, statements):
        sign, name, rest = found.groups() if (found := STATEMENT.fullmatch(statement)) else ("", "", "")
        if name in FRAMES:
            frame = grid.centre.frame if FRAMES[name] == "own" else FRAMES[name]
        elif name not in ANNOTATIONS:
            values = re.findall(r"[^\s,()]+", rest)
            try:
                if len(values) < VALUES[name]:
                    raise ValueError
                drawn["minus" if sign == "-" else "plus"].append(_inside(name, values, frame, grid))
            except (KeyError, ValueError):
                raise ValueError(f"cannot read {statement!r} as a DS9 {', '.join(VALUES)}") from None
    if not any(drawn.values()):
        raise ValueError("it holds no region")
    return (np.any(drawn["plus"], axis=0) | (not drawn["plus"])) & ~np.any(drawn["minus"], axis=0)


def _inside(shape: str, values: list[str], frame: str, grid: Grid) -> Array:
    x, y = np.indices(grid.shape, sparse=True)
    if shape == "polygon":
        corners = [_place(*pair, frame, grid)[0] for pair in zip(values[::2], values[1::2], strict=True)]
        inside = np.zeros(grid.shape, bool)
        for (x1, y1), (x2, y2) in zip(corners, np.roll(corners, 1, axis=0), strict=True):
            if y1 != y2:  # a ray from a pixel inside crosses an odd number of sides
                inside ^= ((y1 > y) != (y2 > y)) & (x < x1 + (y - y1) * (x2 - x1) / (y2 - y1))
        return inside
    centre, turn = _place(values[0], values[1], frame, grid)
    nearest = (x == round(centre[0])) & (y == round(centre[1]))
    if shape == "point":
        return nearest
    scale = grid.cell if frame else (grid.cell[0],) * 2
    offset = (x - centre[0]) * scale[0] + 1j * (y - centre[1]) * scale[1]
    if shape in ("circle", "annulus"):
        radii = [0.0] * (shape == "circle") + [_length(text, frame, grid) for text in values[2:4]]
        return ((radii[0] <= abs(offset)) & (abs(offset) <= radii[1])) | (nearest & (shape == "circle"))
    if len(values) > 5:
        raise ValueError
    offset = offset * np.exp(-1j * (turn + math.radians(float(values[4]) if values[4:] else 0)))
    width, height = (_length(text, frame, grid) for text in values[2:4])
    if shape == "box":
        return nearest | ((abs(offset.real) <= width / 2) & (abs(offset.imag) <= height / 2))
    return nearest | (np.hypot(offset.real * height, offset.imag * width) <= width * height)


def _place(first: str, second: str, frame: str, grid: Grid) -> tuple[Array, float]:
    """The pixel, and the angle from the image's y axis to the frame's north there. DS9 counts pixels from 1."""
    if not frame or first.endswith(("i", "p")):
        return np.array([float(first.rstrip("ip")), float(second.rstrip("ip"))]) - 1, 0.0
    in_hours = "h" in first or (":" in first and frame not in ("GALACTIC", "ECLIPTIC"))
    longitude, latitude = _angle(first) * (15 if in_hours else 1), _angle(second)
    step = -math.copysign(grid.cell[1], latitude)
    here, beside = (_pixel(Direction(frame, longitude, latitude + offset), grid) for offset in (0, step))
    north = (beside - here) * grid.cell / step
    return here, math.atan2(-north[0], north[1])


def _pixel(direction: Direction, grid: Grid) -> Array:
    own = in_frame(direction, grid.centre.frame, grid.record["obsdate"])
    with coordinates(grid.record) as system:
        world = system.referencevalue()["numeric"]
        world[:2] = own.longitude, own.latitude
        return np.array(system.topixel(world)["numeric"][:2])


def _angle(text: str) -> float:
    """Radians from degrees, which may be sexagesimal."""
    if text.endswith("r"):
        return float(text[:-1])
    parts = [abs(float(part)) for part in re.split("[:hdms]", text.rstrip("hdms"))]
    return math.radians(sum(part / 60**place for place, part in enumerate(parts))) * (-1 if text[0] == "-" else 1)


def _length(text: str, frame: str, grid: Grid) -> float:
    """Radians. A bare number is degrees on the sky, or pixels."""
    if text[-1] in LENGTHS:
        return float(text[:-1]) * LENGTHS[text[-1]]
    return float(text.rstrip("ip")) * (LENGTHS["d"] if frame and text[-1] not in "ip" else grid.cell[0])
