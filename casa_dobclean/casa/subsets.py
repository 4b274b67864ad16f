"""Scratch MeasurementSets that stand for some rows of the user's: references and copies."""

from __future__ import annotations

import dataclasses
import math
import shutil
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from casa_dobclean.casa import visibilities
from casa_dobclean.casa.tools import closing, open_table, plain_name
from casa_dobclean.casa.visibilities import CHUNK_ROWS, Chunk, open_subtable
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Direction
from casa_dobclean.core.parameters import SELECTIONS, Selection, Setup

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


MOST_ROWS = 2**15  # of one pointing in one data set: they give its PSF to half a per cent
SAME_PLACE = 1e-7  # radians: far less than any primary beam


@dataclass(frozen=True)
class PointingRows:
    direction: Direction
    dishes: tuple[float, float]  # metres, at the two ends of its baselines
    subsets: tuple[RowSubset, ...]


def split_by_pointing(
    selection: Selection, directions: dict[tuple[int, int], Direction], prefix: str
) -> list[PointingRows]:
    """Writes small reference tables named `prefix`.*. `directions` is by data set and field."""
    places: dict[tuple[int, ...], Direction] = {}
    subsets: dict[tuple[tuple[int, ...], tuple[float, float]], list[RowSubset]] = defaultdict(list)
    for dataset, vis in enumerate(selection.vis):
        for number, ((field, *dishes), rows) in enumerate(_rows_by_kind(selection, dataset).items()):
            if direction := directions.get((dataset, int(field))):
                place = tuple(round(value / SAME_PLACE) for value in direction.axes()[2])
                places.setdefault(place, direction)
                subset = RowSubset(f"{prefix}.{dataset}-{number}.ms", dataset)
                write_reference(vis, rows, subset.path)
                subsets[place, (dishes[0], dishes[1])].append(subset)
    return [PointingRows(places[place], dishes, tuple(own)) for (place, dishes), own in subsets.items()]


def _rows_by_kind(selection: Selection, dataset: int) -> dict[tuple[float, ...], Array]:
    """By field, smaller dish and larger dish."""
    vis, rows = selection.vis[dataset], visibilities.select(selection, dataset)[0]
    with open_subtable(vis, "ANTENNA") as table:
        diameters = table.getcol("DISH_DIAMETER").round()
    found: dict[tuple[float, ...], list[Array]] = defaultdict(list)
    with open_table(vis) as table:
        for start in range(0, len(rows), visibilities.CHUNK_ROWS):
            numbers = np.asarray(rows[start : start + visibilities.CHUNK_ROWS])
            with closing(table.selectrows(numbers.tolist())) as view:
                field, first, second, flagged = map(view.getcol, ("FIELD_ID", "ANTENNA1", "ANTENNA2", "FLAG_ROW"))
            used = (first != second) & ~flagged
            keys = np.vstack([field, np.sort([diameters[first], diameters[second]], axis=0)])[:, used]
            kinds, which = np.unique(keys, axis=1, return_inverse=True)
            for place, kind in enumerate(kinds.T.tolist()):
                found[tuple(kind)].append(numbers[used][which.ravel() == place])
    random = np.random.default_rng(0)
    return {kind: np.sort(random.permutation(np.concatenate(parts))[:MOST_ROWS]) for kind, parts in found.items()}
