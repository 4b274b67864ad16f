"""Mend what CASA's imager leaves in a MeasurementSet, so that later steps find the model that they expect."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from casa_dobclean.casa import visibilities
from casa_dobclean.casa.subsets import copy_rows
from casa_dobclean.casa.tools import closing, open_table
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.parameters import Selection
from casa_dobclean.core.records import as_published

MOST_COPIED = 2**26  # samples in one scratch copy


def mend_virtual_models(vis: str) -> None:
    """Give each the entries without which uvsub fails, and the name that its image has once `vis` is published."""
    with visibilities.open_subtable(vis, "SPECTRAL_WINDOW") as table:
        channels = table.getcol("NUM_CHAN")
    missing = {
        "selectedspw": np.arange(len(channels), dtype=np.int32),
        "doconversion": np.zeros(len(channels), bool),
        "multichanmaprec": {f"*{window + 1}": np.zeros(count, np.int32) for window, count in enumerate(channels)},
    }
    with open_table(vis) as table:
        has_sources = "SOURCE" in table.keywordnames()
    if not has_sources:
        return
    with open_table(visibilities.subtable_path(vis, "SOURCE"), writable=True) as table:
        for row in range(table.nrows() if "SOURCE_MODEL" in table.colnames() else 0):
            if table.iscelldefined("SOURCE_MODEL", row) and (record := table.getcell("SOURCE_MODEL", row)):
                table.putcell("SOURCE_MODEL", row, _mended(record, missing))


def rows_without_model(selection: Selection, dataset: int) -> Iterator[Array]:
    """The selected rows in which CASA left flagged samples at zero, in batches that are small enough to copy."""
    vis, (rows, channels) = selection.vis[dataset], visibilities.select(selection, dataset)
    found, samples = [], 0
    with open_table(vis) as table, contextlib.closing(visibilities.row_groups(table, rows)) as groups:
        for description, view in groups:
            chosen = visibilities.describe_window(vis, dataset, description, channels).channels
            flags = view.getcol("FLAG")[:, chosen] | view.getcol("FLAG_ROW")
            if flags.any():
                lacking = (flags.any(axis=0) & ~view.getcol("MODEL_DATA")[:, chosen].any(axis=0)).any(axis=0)
                found.append(np.asarray(view.rownumbers())[lacking])
                samples += view.getcell("FLAG", 0).size * len(found[-1])
    if samples:
        numbers = visibilities.own_rows(vis, np.sort(np.concatenate(found)))
        yield from np.array_split(numbers, -(-samples // MOST_COPIED))


def write_unflagged_copy(vis: str, rows: Array, path: str) -> None:
    copy_rows(vis, rows, path)
    with open_table(path, writable=True) as table:
        for _, view in visibilities.row_groups(table, range(table.nrows())):
            view.putcol("FLAG", np.zeros_like(view.getcol("FLAG")))
            view.putcol("FLAG_ROW", np.zeros(view.nrows(), bool))
            view.putcol("UVW", np.nan_to_num(view.getcol("UVW"), posinf=0, neginf=0))


def take_model(copy: str, vis: str, rows: Array) -> None:
    """From a copy of those `rows`."""
    with open_table(copy) as source, open_table(vis, writable=True) as target:
        for _, view in visibilities.row_groups(source, range(source.nrows())):
            with closing(target.selectrows(rows[np.asarray(view.rownumbers())].tolist())) as same:
                same.putcol("MODEL_DATA", view.getcol("MODEL_DATA"))


def _mended(record: dict[str, Any], missing: dict[str, Any]) -> dict[str, Any]:
    mended = {key: _mended(value, missing) if isinstance(value, dict) else value for key, value in record.items()}
    if "diskimage" in mended:
        mended["diskimage"] = as_published(record["diskimage"])
    return missing | mended if "chanmap" in mended else mended
