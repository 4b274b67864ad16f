"""The model split by the dictionary's scales: .scales."""

from __future__ import annotations

import math
from typing import Any

from casa_dobclean.casa.images import Images
from casa_dobclean.casa.scale_cube import write_scale_cube
from casa_dobclean.deconvolve import MEASURED, Atom, Dictionary, measured_share, split_by_scale
from casa_dobclean.imaging.posing import dictionary_of, uv_of
from casa_dobclean.imaging.result import Result


def write_scales(result: Result, images: Images) -> list[dict[str, Any]]:
    """Returns what each scale is."""
    job, live = result.job, result.live
    # One dictionary serves all planes, or a scale would mean something else in each.
    middle = live[len(live) // 2]
    dictionary, uv = dictionary_of(job, images, middle), uv_of(job, middle)
    scales = [{"kind": "finer", "width": 0.0, "angle": 0.0, "coverage": 0.0, "measured": False}]
    scales += [_describe(atom, dictionary, measured_share(atom, uv, job.grid.shape)) for atom in dictionary.atoms]
    planes = ((index, split_by_scale(images.read(".model", index), dictionary)) for index in live)
    write_scale_cube(images.path(".scales"), job.grid, scales, planes)
    return scales


def _describe(atom: Atom, dictionary: Dictionary, covered: float) -> dict[str, Any]:
    kind = {None: "smoothing", dictionary.nangles: "residual"}.get(atom.direction, "directional")
    angle = math.degrees(atom.terms[1][1].angle) % 180 if kind == "directional" else 0.0
    width = float(dictionary.widths[atom.scale])
    return {"kind": kind, "width": width, "angle": angle, "coverage": covered, "measured": covered >= MEASURED}
