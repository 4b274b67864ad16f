"""Scratch MeasurementSets that stand for selected rows of the user's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casa_dobclean.casa.tools import closing, open_table
from casa_dobclean.casa.visibilities import CHUNK_ROWS
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.parameters import SELECTIONS, Setup

GROUP_COLUMNS = ("TIME", "FIELD_ID", "DATA_DESC_ID")


@dataclass(frozen=True)
class RowSubset:
    path: str
    dataset: int  # position in `vis` of the data that it comes from


def on_subsets(setup: Setup, subsets: Sequence[RowSubset]) -> Setup:
    """The setup with `subsets` as their data. Those hold only selected rows, so only channels are left to select."""
    selections = dict.fromkeys(SELECTIONS, [""] * len(subsets)) | {
        "spw": [setup.selection.spw[p.dataset] for p in subsets]
    }
    return setup.replace(**selections, vis=[subset.path for subset in subsets])


def write_reference(vis: str, rows: Array | range, path: str) -> None:
    """A table of row numbers, which opens as a MeasurementSet of those rows."""
    with open_table(vis) as table:
        table.selectrows(np.asarray(rows).tolist(), path).done()


def group_leaders(vis: str, rows: Array | range) -> Array:
    """The first row of each time, field and window: all that CASA needs to lay out an image or make a primary beam."""
    found = []
    with open_table(vis) as table:
        for start in range(0, len(rows), CHUNK_ROWS):
            numbers = np.asarray(rows[start : start + CHUNK_ROWS])
            with closing(table.selectrows(numbers.tolist())) as view:
                found.append(_first_of_each(np.stack([numbers, *(view.getcol(name) for name in GROUP_COLUMNS)])))
    return _first_of_each(np.hstack(found))[0].astype(int)


def _first_of_each(columns: Array) -> Array:
    """Of [row number and keys, row], the lowest row for each set of keys, in order."""
    columns = columns[:, np.lexsort(columns)]
    firsts = columns[:, np.append(True, np.diff(columns[1:]).any(axis=0))]
    return firsts[:, firsts[0].argsort()]
