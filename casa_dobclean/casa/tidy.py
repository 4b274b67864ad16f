"""Samples that would spoil CASA's images, and a copy of the data in which they cannot."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from casa_dobclean.casa import visibilities
from casa_dobclean.casa.baselines import copy_rows
from casa_dobclean.casa.tools import open_table
from casa_dobclean.casa.visibilities import Chunk
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.parameters import Setup

CROSS_HANDS = ("RL", "LR", "XY", "YX")


def used_correlations(correlations: tuple[str, ...], stokes: str) -> Array:
    """Which correlations' values reach an image of `stokes`."""
    needs_cross_hands = "Q" in stokes or "U" in stokes or ("V" in stokes and correlations[0][0] in "XY")
    return np.array([needs_cross_hands or name not in CROSS_HANDS for name in correlations])


def unusable(chunk: Chunk) -> Array:
    """[correlation, channel, row]: not a number, or without a positive, finite weight."""
    sound = (chunk.stored_weight > 0) & np.isfinite(chunk.stored_weight) & np.isfinite(chunk.uvw).all(axis=0)
    return ~(sound & np.isfinite(chunk.data))


def is_sound(chunk: Chunk) -> bool:
    """Whether no sample is unusable, flagged or not. Quick, for the usual case."""
    with np.errstate(all="ignore"):
        totals = [column.sum() for column in (chunk.data, chunk.stored_weight, chunk.uvw)]
    return bool(np.isfinite(totals).all() and chunk.stored_weight.min() > 0)


def spoils_image(chunk: Chunk, stokes: str) -> bool:
    """Whether CASA would let an unusable sample into the image."""
    bad = unusable(chunk) & ~chunk.flag
    if stokes == "pseudoI":  # the weight of a flagged hand still enters the other's
        bad |= ~((chunk.weight >= 0) & np.isfinite(chunk.weight))
    return bool(bad[used_correlations(chunk.window.correlations, stokes)].any())


def write_tidy_copy(setup: Setup, dataset: int, path: str, weight_spectrum: bool) -> None:
    """Copy the selected rows of one MeasurementSet, and flag and zero what is unusable in the copy."""
    copy_rows(setup.selection.vis[dataset], visibilities.select(setup.selection, dataset)[0], path)
    with open_table(path, writable=True) as table:
        column = visibilities.data_column(table, setup.selection.datacolumn)
        if weight_spectrum and "WEIGHT_SPECTRUM" not in table.colnames():
            cells = {"valueType": "float", "ndim": 2, "dataManagerGroup": "TidyWeights", "dataManagerType": ""}
            table.addcols({"WEIGHT_SPECTRUM": cells | {"option": 0, "maxlen": 0, "comment": ""}})
        with contextlib.closing(visibilities.row_groups(table, range(table.nrows()))) as groups:
            for description, view in groups:
                window = visibilities.describe_window(path, dataset, description, np.zeros((0, 4), int))
                _mend(
                    view, visibilities.read_chunk(view, window, column), column, setup.geometry.stokes, weight_spectrum
                )


def _mend(view: Any, chunk: Chunk, column: str, stokes: str, weight_spectrum: bool) -> None:
    bad = unusable(chunk)
    # A flag on any correlation drops the whole sample, so those that are not imaged are only zeroed.
    used = used_correlations(chunk.window.correlations, stokes)[:, None, None]
    view.putcol("FLAG", chunk.flag | (bad & used))
    view.putcol(column, np.where(bad, 0, chunk.data))
    view.putcol("UVW", _finite(chunk.uvw))
    view.putcol("WEIGHT", _finite(view.getcol("WEIGHT")).clip(0))
    if weight_spectrum:
        view.putcol("WEIGHT_SPECTRUM", _finite(chunk.weight).clip(0))


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
