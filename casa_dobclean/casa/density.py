"""The density of weights in the uv plane, for uniform and Briggs weighting, summed over batches of data."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from casa_dobclean.casa.imager import synthesis
from casa_dobclean.casa.tools import closing, open_image
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Setup


def write_density(batches: Iterable[Setup], prefix: str, grid: Grid) -> str:
    """Returns the name of an image for `setweightdensity`."""
    total, fields = np.zeros(()), set()
    for setup in batches:
        with closing(synthesis(setup, prefix, grid)) as imager:
            path = imager.getweightdensity()
        with open_image(path) as image:
            total, notes = total + image.getchunk(), image.miscinfo()
        fields |= {notes[f"key{number}"] for number in range(notes["multimapsize"])}
    if setup.weights.weighting == "briggs":
        notes["f2"] = _briggs_factor(total, setup.weights.robust)
    with open_image(path) as image:
        image.putchunk(total)
        image.setmiscinfo(notes | _for_all(sorted(fields)))
    return str(path)


def _briggs_factor(density: Array, robust: float) -> Array:
    """f² = (5 × 10^-robust)² Σ density / Σ density²"""
    return np.array([(5 * 10.0**-robust) ** 2 * density.sum() / np.square(density).sum()], np.float32)


def _for_all(fields: list[str]) -> dict[str, Any]:
    """CASA's table of the plane of density that serves each MeasurementSet's fields. Here there is one plane."""
    table: dict[str, Any] = {"multimapsize": len(fields)}
    for number, field in enumerate(fields):
        table |= {f"key{number}": field, f"val{number}": 0}
    return table
