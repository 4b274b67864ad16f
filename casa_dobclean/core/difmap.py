"""Difmap's model files: one component to a line, as flux, radius, theta, major axis, axial ratio, phi and type."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from casa_dobclean.core.beam import Beam
from casa_dobclean.core.units import ARCSEC

MAS = 1e-3 * ARCSEC
POINT, GAUSSIAN = 0, 1  # Difmap's types. Its discs, rings and rectangles are not Gaussians
NAMED = re.compile(r"!\s*name:\s*([\w.+-]+)\s*$", re.ASCII)  # our own comment, on the line before a component


@dataclass(frozen=True)
class ModelComponent:
    flux: float  # Jy
    east: float  # radians from the data's phase centre
    north: float
    shape: Beam
    name: str = ""
    is_free: tuple[bool, ...] = (True,) * 4  # flux, position, size, and the axial ratio with its angle


def is_model_file(path: str) -> bool:
    return path.lower().endswith((".mod", ".mfit")) and Path(path).is_file()


def read_model(path: str) -> list[ModelComponent]:
    """If any value is marked `v` for variable, the others are fixed. Raises ValueError."""
    lines, name = [], ""
    for number, line in enumerate(Path(path).read_text("utf-8-sig", "replace").splitlines(), 1):
        if match := NAMED.match(line.strip()):
            name = match[1]
        elif words := line.partition("!")[0].lower().split():
            try:
                values = [float(word.removesuffix("v").replace("d", "e")) for word in words]
            except ValueError:
                values = []
            if len(values) < 3 or not all(map(math.isfinite, values)):
                raise ValueError(f"line {number} is not a component of a Difmap model")
            lines.append((number, name, values, [word.endswith("v") for word in words] + [False] * 3))
            name = ""
    if not lines:
        raise ValueError("it holds no component")
    has_marks = any(any(marks) for *_, marks in lines)
    return [_component(number, name, values, marks if has_marks else None) for number, name, values, marks in lines]


def _component(number: int, name: str, values: list[float], marks: list[bool] | None) -> ModelComponent:
    flux, radius, theta, major, ratio, phi, kind = (values + [0.0, 1.0, 0.0, GAUSSIAN][len(values) - 3 :])[:7]
    if kind not in (POINT, GAUSSIAN) or major < 0 or ratio < 0:
        raise ValueError(f"line {number} is neither a point nor a Gaussian")
    width, ratio = (major * MAS, ratio) if kind == GAUSSIAN and major else (0.0, 1.0)
    shape = Beam(width * max(ratio, 1), width * min(ratio, 1), math.radians(phi + 90 * (ratio > 1)))
    is_free = (marks[0], any(marks[1:3]), marks[3], any(marks[4:6])) if marks else (True, True, True, ratio != 1)
    east, north = (radius * MAS * function(math.radians(theta)) for function in (math.sin, math.cos))
    return ModelComponent(flux, east, north, shape, name, is_free)


def write_model(path: str, components: Sequence[ModelComponent], frequency: float) -> None:
    lines = ["! Flux (Jy) Radius (mas) Theta (deg) Major (mas) Axial ratio Phi (deg) T Freq (Hz) SpecIndex"]
    for each in components:
        place = math.hypot(each.east, each.north) / MAS, math.degrees(math.atan2(each.east, each.north))
        shape = each.shape
        form = shape.major / MAS, shape.minor / shape.major if shape.major else 1.0, math.degrees(shape.angle)
        marks = ("v" * each.is_free[group] for group in (0, 1, 1, 2, 3, 3))
        words = (f"{value:.9g}{mark}" for value, mark in zip((each.flux, *place, *form), marks, strict=True))
        lines += [f"! name: {each.name}", f"{' '.join(words)} {GAUSSIAN} {frequency:.6e} 0"]
    Path(path).write_text("\n".join(lines) + "\n")
