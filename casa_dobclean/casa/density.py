"""The density of weights in the uv plane, for uniform and Briggs weighting, summed over batches of data."""

from __future__ import annotations

import functools
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from casa_dobclean.casa.imager import synthesis
from casa_dobclean.casa.subsets import Batch, on_subsets
from casa_dobclean.casa.tools import closing, open_image
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.crew import at_hand
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Setup

Owner = tuple[int, int] | None  # of a plane of density: a data set and field, or None for all of them


def write_densities(setup: Setup, grid: Grid, batches: Sequence[Batch], prefix: str, are_merged: bool) -> list[str]:
    """For each batch, the name of an image for `setweightdensity` that holds the density of all.

    A sample of weight w in a cell of density d is gridded with w / (f² d + d²), with CASA's factors f² and d².
    `are_merged` says that each sample stands for two hands, so that w and d are twice those of either.
    """
    paths = [f"{prefix}.density{number}" for number in range(len(batches))]
    list(at_hand().each(functools.partial(_write_own, setup, grid), list(zip(batches, paths, strict=True))))
    owners = [_owners(path, batch, setup.weights.mosweight) for path, batch in zip(paths, batches, strict=True)]
    totals: dict[Owner, Array] = {}
    for path, own in zip(paths, owners, strict=True):
        with open_image(path) as image:
            planes = image.getchunk().reshape(*image.shape()[:2], -1)
        for plane, owner in enumerate(own):
            totals[owner] = totals.get(owner, 0) + planes[..., plane]
    for path, own in zip(paths, owners, strict=True):
        with open_image(path) as image:
            image.putchunk(np.stack([totals[owner] for owner in own], axis=-1).reshape(image.shape()))
            notes = image.miscinfo()
            factors = np.array([_briggs_factor(totals[owner], setup.weights.robust) for owner in own])
            if setup.weights.weighting != "briggs":
                factors = np.asarray(notes["f2"]) / (2 if are_merged else 1)
            image.setmiscinfo(notes | {"f2": factors.astype(np.float32)})
    return paths


def noise_penalty(path: str) -> float:
    """The image's noise with the weights of this density d, over that with natural ones: sqrt(Σ d g² Σ d) / Σ d g."""
    with open_image(path) as image:
        planes, notes = image.getchunk().reshape(*image.shape()[:2], -1), image.miscinfo()
    filled = planes > 0
    density, gain = planes[filled], 1 / (notes["f2"] * planes + notes["d2"])[filled]
    return float(np.sqrt(density @ gain**2 * density.sum()) / (density @ gain)) if filled.any() else 0.0


def _write_own(setup: Setup, grid: Grid, task: tuple[Batch, str]) -> None:
    batch, path = task
    for leftover in (path, path + ".work"):
        shutil.rmtree(leftover, ignore_errors=True)
    Path(path + ".work").mkdir()
    with closing(synthesis(on_subsets(setup, batch), path + ".work/image", grid)) as imager:
        written = imager.getweightdensity()
    Path(written).rename(path)
    shutil.rmtree(path + ".work")


def _owners(path: str, batch: Batch, are_apart: bool) -> list[Owner]:
    """Of each plane, from CASA's table whose keys are '<place in the batch>_<field>'."""
    if not are_apart:
        return [None]
    with open_image(path) as image:
        notes = image.miscinfo()
    keys = {notes[f"val{n}"]: notes[f"key{n}"].split("_") for n in range(notes["multimapsize"])}
    return [
        (batch[int(place)].dataset if batch else int(place), int(field)) for _, (place, field) in sorted(keys.items())
    ]


def _briggs_factor(density: Array, robust: float) -> float:
    """f² = (5 × 10^-robust)² Σ density / Σ density²"""
    return float((5 * 10.0**-robust) ** 2 * density.sum() / (np.square(density).sum() or 1))
