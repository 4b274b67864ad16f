"""A mosaic's rows, by where the dishes pointed and how large they are."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from casa_dobclean.casa import visibilities
from casa_dobclean.casa.subsets import RowSubset, write_reference
from casa_dobclean.casa.tools import closing, open_table
from casa_dobclean.casa.visibilities import open_subtable
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.direction import Direction
from casa_dobclean.core.parameters import Selection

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
