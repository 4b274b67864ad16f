"""A scratch copy of the data that CASA grids quickly.

CASA takes the rows of one time, field and window together, and spends about a millisecond on each such group before it
grids any. A small array has thousands of groups of a few rows. Where time hardly bears on the image, the copy gives
many rows one time, so that the same sums are done in a few large groups.
"""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from casa_dobclean.casa import visibilities
from casa_dobclean.casa.aliases import plain_name
from casa_dobclean.casa.tools import casatools, closing, open_table
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.parameters import Selection

COPIED = ("ANTENNA1", "ANTENNA2", "ARRAY_ID", "DATA_DESC_ID", "FIELD_ID", "OBSERVATION_ID", "FLAG_ROW", "UVW")
BLANK = (
    "EXPOSURE", "FEED1", "FEED2", "FLAG_CATEGORY", "INTERVAL", "PROCESSOR_ID", "SCAN_NUMBER", "SIGMA", "STATE_ID",
    "TIME_CENTROID",
)  # fmt: skip
SUBTABLES = ("ANTENNA", "DATA_DESCRIPTION", "FEED", "FIELD", "OBSERVATION", "POLARIZATION", "SOURCE", "SPECTRAL_WINDOW")
EMPTY_SUBTABLES = ("FLAG_CMD", "HISTORY", "POINTING", "PROCESSOR", "STATE")
TILE_VALUES, BUCKET_BYTES = 2**15, 2**17
BYTES_PER_ROW, BYTES_PER_SAMPLE = 80, 12


def row_bytes(vis: str, window: visibilities.SpectralWindow) -> int:
    """The room that a row takes in a copy."""
    with visibilities.open_subtable(vis, "SPECTRAL_WINDOW") as table:
        channels = int(table.getcell("NUM_CHAN", window.number))
    return BYTES_PER_ROW + BYTES_PER_SAMPLE * channels * len(window.correlations)


def write_packed_copy(selection: Selection, dataset: int, path: str, interval: float) -> None:
    """The selected rows of one MeasurementSet, with the chosen data column as DATA and one time in each `interval`."""
    vis, rows = selection.vis[dataset], visibilities.select(selection, dataset)[0]
    with open_table(vis) as source, closing(casatools.table()) as copy:
        arrays = {"DATA": visibilities.data_column(source, selection.datacolumn), "FLAG": "FLAG", "WEIGHT": "WEIGHT"}
        if visibilities.has_weight_spectrum(source):
            arrays["WEIGHT_SPECTRUM"] = "WEIGHT_SPECTRUM"
        _create(copy, path, source, arrays, source.getcell("FLAG", int(rows[0])).shape)
        _add_subtables(copy, path, vis, source.keywordnames())
        with contextlib.closing(visibilities.row_groups(source, rows, autocorrelations=True)) as groups:
            for _, view in groups:
                start = copy.nrows()
                copy.addrows(view.nrows())
                for name, original in (arrays | {name: name for name in COPIED}).items():
                    copy.putcol(name, view.getcol(original), start, view.nrows())
                copy.putcol("TIME", _first_times(view, interval), start, view.nrows())


def _first_times(view: Any, interval: float) -> Array:
    """For each row, the first time of its field in its interval. CASA takes the primary beam at the very first."""
    time, field = view.getcol("TIME"), view.getcol("FIELD_ID")
    group = np.unique(time // interval * (field.max() + 1) + field, return_inverse=True)[1]
    first = np.full(group.max() + 1, np.inf)
    np.minimum.at(first, group, time)
    return first[group]


def _create(copy: Any, path: str, source: Any, arrays: dict[str, str], cell: tuple[int, int]) -> None:
    columns = arrays | {name: name for name in (*COPIED, *BLANK, "TIME")}
    description = {name: source.getcoldesc(original) for name, original in columns.items()}
    managers: list[tuple[str, list[str], dict[str, Any]]] = [
        ("StandardStMan", [*COPIED, "TIME"], {"BUCKETSIZE": BUCKET_BYTES}),
        ("IncrementalStMan", list(BLANK), {}),  # in which they take no room
    ]
    for name in arrays:
        shape = [cell[0]] if name == "WEIGHT" else list(cell)
        tile = np.array([*shape, max(TILE_VALUES // np.prod(shape), 1)], np.int32)
        description[name]["ndim"] = len(shape)
        managers.append(("TiledShapeStMan", [name], {"DEFAULTTILESHAPE": tile}))
    storage = {}
    for number, (kind, names, settings) in enumerate(managers, start=1):
        storage[f"*{number}"] = {"TYPE": kind, "NAME": names[0], "COLUMNS": names, "SPEC": settings}
        for name in names:
            description[name] |= {"dataManagerType": kind, "dataManagerGroup": names[0]}
    copy.create(path, description, dminfo=storage)
    copy.putinfo(source.info())
    copy.putkeyword("MS_VERSION", source.getkeyword("MS_VERSION"))


def _add_subtables(copy: Any, path: str, vis: str, present: list[str]) -> None:
    with plain_name(visibilities.subtable_path(vis, "FIELD").parent) as source, plain_name(path) as target:
        for name in filter(present.__contains__, SUBTABLES + EMPTY_SUBTABLES):
            with open_table(source / name) as table:
                is_empty = name in EMPTY_SUBTABLES
                table.copy(str(target / name), deep=True, valuecopy=True, norows=is_empty, returnobject=True).done()
            copy.putkeyword(name, f"Table: {path}/{name}")
