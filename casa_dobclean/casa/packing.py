"""A scratch copy of the data that CASA grids quickly.

CASA takes the rows of one time, field and window together, and spends about a millisecond on each such group before it
grids any. A small array has thousands of groups of a few rows. Where time hardly bears on the image, the copy gives
many rows one time, so that the same sums are done in a few large groups.

For Stokes I it grids each hand in turn onto one plane. The copy can hold their mean, which is gridded once.
"""

from __future__ import annotations

import contextlib
import functools
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.casa import visibilities
from casa_dobclean.casa.subsets import copy_rows
from casa_dobclean.casa.tools import casatools, closing, open_table, plain_name
from casa_dobclean.casa.visibilities import Chunk
from casa_dobclean.core.arrays import SINGLE_HANDS, Array
from casa_dobclean.core.parameters import Setup

COPIED = ("ANTENNA1", "ANTENNA2", "ARRAY_ID", "DATA_DESC_ID", "FIELD_ID", "OBSERVATION_ID", "FLAG_ROW", "UVW")
BLANK = (
    "EXPOSURE", "FEED1", "FEED2", "FLAG_CATEGORY", "INTERVAL", "PROCESSOR_ID", "SCAN_NUMBER", "SIGMA", "STATE_ID",
    "TIME_CENTROID",
)  # fmt: skip
SUBTABLES = ("ANTENNA", "DATA_DESCRIPTION", "FEED", "FIELD", "OBSERVATION", "POLARIZATION", "SOURCE", "SPECTRAL_WINDOW")
EMPTY_SUBTABLES = ("FLAG_CMD", "HISTORY", "POINTING", "PROCESSOR", "STATE")
TILE_VALUES, BUCKET_BYTES = 2**15, 2**17
BYTES_PER_ROW, BYTES_PER_SAMPLE = 80, 12


@dataclass(frozen=True)
class Packing:
    interval: float = 0.0  # seconds: the rows in each get one time
    merges_hands: bool = False  # into one correlation, with the sum of their weights
    is_flagged: bool = False  # throughout


def row_bytes(vis: str, window: visibilities.SpectralWindow, packing: Packing) -> int:
    """The room that a row takes in a copy."""
    correlations = 1 if packing.merges_hands else len(window.correlations)
    return BYTES_PER_ROW + BYTES_PER_SAMPLE * channel_count(vis, window) * correlations


def channel_count(vis: str, window: visibilities.SpectralWindow) -> int:
    """Selected or not: a copy holds them all."""
    with visibilities.open_subtable(vis, "SPECTRAL_WINDOW") as table:
        return int(table.getcell("NUM_CHAN", window.number))


def parallel_hands(correlations: Sequence[str]) -> list[int]:
    return [place for place, name in enumerate(correlations) if name in SINGLE_HANDS]


def write_packed_copy(vis: str, datacolumn: str, rows: Array | range, path: str, packing: Packing) -> None:
    """Those rows, with the chosen data column as DATA."""
    shutil.rmtree(path, ignore_errors=True)
    with open_table(vis) as source, closing(casatools.table()) as copy:
        arrays = {"DATA": visibilities.data_column(source, datacolumn), "FLAG": "FLAG", "WEIGHT": "WEIGHT"}
        if visibilities.has_weight_spectrum(source):
            arrays["WEIGHT_SPECTRUM"] = "WEIGHT_SPECTRUM"
        correlations, channels = source.getcell("FLAG", int(rows[0])).shape
        _create(copy, path, source, arrays, (1 if packing.merges_hands else correlations, channels))
        _add_subtables(copy, path, vis, source.keywordnames())
        window = functools.cache(lambda number: visibilities.describe_window(vis, 0, number, np.zeros((0, 4), int)))
        with contextlib.closing(visibilities.row_groups(source, rows, autocorrelations=True)) as groups:
            for description, view in groups:
                columns = {name: view.getcol(original) for name, original in (arrays | {n: n for n in COPIED}).items()}
                columns["TIME"] = _first_times(view, packing.interval) if packing.interval else view.getcol("TIME")
                columns["FLAG"] |= packing.is_flagged
                if packing.merges_hands:
                    columns |= _merged(columns, parallel_hands(window(description).correlations))
                start = copy.nrows()
                copy.addrows(view.nrows())
                for name, values in columns.items():
                    copy.putcol(name, values, start, view.nrows())
    if packing.merges_hands:
        _keep_first_correlation(path)


def _merged(columns: dict[str, Array], hands: list[int]) -> dict[str, Array]:
    """As CASA grids them: a flag on any correlation drops the sample, and each hand has the mean of the end weights."""
    with np.errstate(all="ignore"):  # flagged samples may hold anything
        merged = {name: columns[name][0] + columns[name][-1] for name in columns if name.startswith("WEIGHT")}
        merged["DATA"] = (columns["DATA"][hands[0]] + columns["DATA"][hands[1]]) * 0.5
    merged["FLAG"] = functools.reduce(np.logical_or, columns["FLAG"])
    return {name: values[None] for name, values in merged.items()}


def _keep_first_correlation(path: str) -> None:
    with open_table(f"{path}/POLARIZATION", writable=True) as table:
        for row in range(table.nrows()):
            table.putcell("NUM_CORR", row, 1)
            table.putcell("CORR_TYPE", row, table.getcell("CORR_TYPE", row)[:1])
            table.putcell("CORR_PRODUCT", row, table.getcell("CORR_PRODUCT", row)[:, :1])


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
    for name in (*arrays, "SIGMA", "FLAG_CATEGORY"):  # the source's cells may be of a fixed shape
        description[name] = {key: value for key, value in description[name].items() if key != "shape"} | {"option": 0}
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
                is_emptied = name in EMPTY_SUBTABLES and table.nrows() > 0
                if is_emptied or table.iswritable() or not (source / name / "table.f0").exists():
                    options = {"deep": True, "valuecopy": True, "norows": is_emptied, "returnobject": True}
                    table.copy(str(target / name), **options).done()
                else:  # a plain table, all of which is on disk: its files are ten times quicker to copy
                    _copy_files(source / name, target / name)
            copy.putkeyword(name, f"Table: {path}/{name}")


def _copy_files(source: Path, target: Path) -> None:
    """Without their permissions, since the source may be read-only."""
    target.mkdir()
    for path in source.iterdir():
        (_copy_files if path.is_dir() else shutil.copyfile)(path, target / path.name)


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
    """Copy the selected rows of one MeasurementSet, and mend the copy: flag what is unusable, and fill the weights."""
    copy_rows(setup.selection.vis[dataset], visibilities.select(setup.selection, dataset)[0], path)
    visibilities.redirect_windows(path)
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
    has_weights = visibilities.filled_share(view, "WEIGHT") == 1
    weight = _finite(view.getcol("WEIGHT") if has_weights else chunk.weight.mean(axis=1)).clip(0)
    view.putcol("WEIGHT", weight)
    if visibilities.filled_share(view, "SIGMA") < 1:
        view.putcol("SIGMA", np.where(weight > 0, weight, 1) ** -0.5)
    if weight_spectrum:
        view.putcol("WEIGHT_SPECTRUM", _finite(chunk.weight).clip(0))


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
