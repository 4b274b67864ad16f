"""Visibilities beside the model that CASA predicted for them, and the names of their stations."""

from __future__ import annotations

import dataclasses
import math
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from casa_dobclean.casa import visibilities
from casa_dobclean.casa.aliases import plain_name
from casa_dobclean.casa.tools import closing, open_table
from casa_dobclean.casa.visibilities import Chunk
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.parameters import Selection


def station_names(vis: str) -> list[str]:
    """Some UVFITS files number their antennas and keep the station codes in STATION."""
    with visibilities.open_subtable(vis, "ANTENNA") as table:
        names, pads = table.getcol("NAME").tolist(), table.getcol("STATION").tolist()
    return [pad if pad and (not name or name.isdigit()) else name for name, pad in zip(names, pads, strict=True)]


def read_with_model(selection: Selection) -> Iterator[tuple[Chunk, Chunk]]:
    """Each chunk of the selected data, and the same chunk with MODEL_DATA in place of the data."""
    for dataset, vis in enumerate(selection.vis):
        rows, channels = visibilities.select(selection, dataset)
        with open_table(vis) as table:
            column = visibilities.data_column(table, selection.datacolumn)
            for description, view in visibilities.row_groups(table, rows):
                window = visibilities.describe_window(vis, dataset, description, channels)
                chunk = visibilities.read_chunk(view, window, column)
                yield chunk, dataclasses.replace(chunk, data=visibilities.read_chunk(view, window, "MODEL_DATA").data)


def copy_rows(vis: str, rows: Array | range, path: str) -> None:
    if visibilities.is_reference(vis):  # under another name it would not find its parent
        with open_table(vis) as table:
            rows = np.asarray(table.rownumbers())[np.asarray(rows)]
        vis = str(visibilities.subtable_path(vis, "FIELD").parent)
    with (
        plain_name(vis) as source,
        plain_name(Path(path).parent) as folder,
        open_table(source) as table,
        closing(table.selectrows(np.asarray(rows).tolist())) as view,
    ):
        view.copy(str(folder / Path(path).name), deep=True, valuecopy=True, returnobject=True).done()
    for ephemeris in visibilities.subtable_path(vis, "FIELD").glob("EPHEM*"):  # which CASA's copy leaves behind
        shutil.copytree(ephemeris, Path(path, "FIELD", ephemeris.name), dirs_exist_ok=True)


def some_integrations(selection: Selection, dataset: int, fraction: float) -> Array:
    """The selected rows of about `fraction` of the integrations, with at least one of each field and window."""
    rows = np.asarray(visibilities.select(selection, dataset)[0])
    with open_table(selection.vis[dataset]) as table:
        time, field, window = (table.getcol(name)[rows] for name in ("TIME", "FIELD_ID", "DATA_DESC_ID"))
    groups, kept = field * (window.max() + 1) + window, np.zeros(len(rows), bool)
    for group in np.unique(groups):
        own = groups == group
        kept[own] = np.unique(time[own], return_inverse=True)[1] % math.ceil(1 / fraction) == 0
    return rows[kept]
