"""Scratch MeasurementSets that stand for selected rows of the user's."""

from __future__ import annotations

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from casa_dobclean.casa.tools import closing, open_table
from casa_dobclean.casa.visibilities import CHUNK_ROWS, open_subtable
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.parameters import SELECTIONS, Setup

GROUP_COLUMNS = ("TIME", "FIELD_ID", "DATA_DESC_ID")


@dataclass(frozen=True)
class RowSubset:
    path: str
    dataset: int  # position in `vis` of the data that it comes from


Batch = tuple[RowSubset, ...]  # what one of CASA's imagers grids; empty for the user's data as selected


def on_subsets(setup: Setup, subsets: Sequence[RowSubset]) -> Setup:
    """The setup with `subsets` as their data. Those hold only selected rows, so only channels are left to select."""
    if not subsets:
        return setup
    selections = dict.fromkeys(SELECTIONS, [""] * len(subsets)) | {
        "spw": [setup.selection.spw[p.dataset] for p in subsets]
    }
    return setup.replace(**selections, vis=[subset.path for subset in subsets])


def write_reference(vis: str, rows: Array | range, path: str) -> None:
    """A table of row numbers, which opens as a MeasurementSet of those rows."""
    shutil.rmtree(path, ignore_errors=True)
    with open_table(vis) as table:
        table.selectrows(np.asarray(rows).tolist(), path).done()


def group_leaders(vis: str, rows: Array | range, every_time: bool = True) -> Array:
    """The first row of each field and window, at every time or the earliest.

    The former are all that CASA needs to lay out an image, and the latter to make a primary beam.
    """
    found, keys = [], len(GROUP_COLUMNS) - (not every_time)
    with open_table(vis) as table:
        for start in range(0, len(rows), CHUNK_ROWS):
            numbers = np.asarray(rows[start : start + CHUNK_ROWS])
            with closing(table.selectrows(numbers.tolist())) as view:
                found.append(_first_of_each(np.stack([numbers, *map(view.getcol, GROUP_COLUMNS)]), keys))
    return _first_of_each(np.hstack(found), keys)[0].astype(int)


def row_of_largest_w(vis: str, rows: Array | range, frequencies: Mapping[int, float]) -> tuple[float, int]:
    """The largest |w| × frequency, in m Hz, and its row. `frequencies` has one for each selected window."""
    with open_subtable(vis, "DATA_DESCRIPTION") as table:
        scales = np.array([frequencies.get(window, 0.0) for window in table.getcol("SPECTRAL_WINDOW_ID")])
    found = []
    with open_table(vis) as table:
        for start in range(0, len(rows), CHUNK_ROWS):
            numbers = np.asarray(rows[start : start + CHUNK_ROWS])
            with closing(table.selectrows(numbers.tolist())) as view:
                sizes = abs(view.getcol("UVW")[2]) * scales[view.getcol("DATA_DESC_ID")]
            found.append((float(sizes.max()), int(numbers[sizes.argmax()])))
    return max(found)


def _first_of_each(columns: Array, keys: int) -> Array:
    """Of [row number and `GROUP_COLUMNS`, row], the earliest row for each value of the last `keys`, in order."""
    columns = columns[:, np.lexsort(columns)]
    firsts = columns[:, np.append(True, np.diff(columns[-keys:]).any(axis=0))]
    return firsts[:, firsts[0].argsort()]
