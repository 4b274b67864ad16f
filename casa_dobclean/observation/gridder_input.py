"""Choose the form in which CASA reads the data: as they are, packed for speed, or in batches to bound its memory."""

from __future__ import annotations

import math
import shutil
from pathlib import Path

import numpy as np

from casa_dobclean.casa import motion, packing, visibilities
from casa_dobclean.casa.batches import GridderInput, can_be_summed
from casa_dobclean.casa.subsets import RowSubset, group_leaders, on_subsets, write_reference
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Setup
from casa_dobclean.observation.frames import DOPPLER_RATE, drifts
from casa_dobclean.observation.profile import DataProfile

BATCH_ROWS = 2**19  # or as many as a plane has pixels, since each batch costs its own FFTs
GROUP_COST = 250  # CASA spends as long on each group of rows as on reading this many
FEWEST_GROUPS, MOST_GROUP_BYTES = 100, 2**16  # for packing to pay
FIXED_FRAMES = {"J2000", "ICRS"}
MOST_SHIFT = 1e-4  # pixels

Rows = Array | range


def prepare(setup: Setup, profile: DataProfile, grid: Grid, prefix: str) -> GridderInput:
    """Writes scratch MeasurementSets named `prefix`.*"""
    rows = _selected_rows(setup)
    sources = [RowSubset(vis, dataset) for dataset, vis in enumerate(setup.selection.vis)]
    interval = _negligible_time(setup, profile, grid)
    is_packed = interval > 0 and _packing_pays(setup, profile, interval, Path(prefix).parent)
    if is_packed:
        sources = [RowSubset(f"{prefix}.packed{dataset}.ms", dataset) for dataset in range(len(rows))]
        for source in sources:
            packing.write_packed_copy(setup.selection, source.dataset, source.path, interval)
        rows = [range(len(numbers)) for numbers in rows]
    most = max(BATCH_ROWS, math.prod(grid.shape))
    if sum(map(len, rows)) <= most or not can_be_summed(setup):
        return GridderInput((tuple(sources),) if is_packed else ())
    return GridderInput(_batches(sources, rows, most, prefix), _outline(sources, rows, prefix))


def outlined(setup: Setup, prefix: str) -> Setup:
    """A setup that gives the same grid from few rows."""
    rows = _selected_rows(setup)
    if sum(map(len, rows)) <= BATCH_ROWS:
        return setup
    sources = [RowSubset(vis, dataset) for dataset, vis in enumerate(setup.selection.vis)]
    return on_subsets(setup, _outline(sources, rows, prefix + ".plan"))


def cost_of_a_pass(profile: DataProfile) -> int:
    """What CASA spends on the data however few channels it grids, in the time to read a row."""
    return profile.rows + GROUP_COST * profile.groups


def _selected_rows(setup: Setup) -> list[Rows]:
    return [visibilities.select(setup.selection, dataset)[0] for dataset in range(len(setup.selection.vis))]


def _negligible_time(setup: Setup, profile: DataProfile, grid: Grid) -> float:
    """The seconds by which a row's time may change with no effect on the images."""
    frames = {direction.frame for direction in (grid.centre, *profile.directions.values())}
    is_fixed = frames <= FIXED_FRAMES and not motion.is_moving(setup)
    if setup.gridding.gridder != "standard" or setup.geometry.specmode not in ("mfs", "cubedata") or not is_fixed:
        return 0
    if not setup.geometry.is_cube and drifts(profile) and len({window.frame for window in profile.weights}) > 1:
        return 0
    # CASA scales each baseline by its Doppler-shifted frequency, which stretches the sky about the field's centre.
    centre = grid.centre.axes()[2]
    offset = max(float(np.linalg.norm(field.axes()[2] - centre)) for field in profile.directions.values())
    reach = max(grid.shape) / 2 + offset / min(grid.cell)
    return MOST_SHIFT / reach / DOPPLER_RATE


def _packing_pays(setup: Setup, profile: DataProfile, interval: float, folder: Path) -> bool:
    sample = profile.sample
    keys = np.stack([sample.time // interval, sample.dataset, sample.window, sample.field])
    saved = profile.groups - (np.diff(keys[:, np.lexsort(keys)]).any(axis=0).sum() + 1)
    if saved < FEWEST_GROUPS or profile.rows > GROUP_COST * saved:
        return False
    size = profile.rows * max(
        packing.row_bytes(setup.selection.vis[window.dataset], window) for window in profile.weights
    )
    return size < min(MOST_GROUP_BYTES * profile.groups, shutil.disk_usage(folder).free / 4)


def _batches(sources: list[RowSubset], rows: list[Rows], most: int, prefix: str) -> tuple[tuple[RowSubset, ...], ...]:
    """Of equal size, whichever MeasurementSets their rows are in."""
    starts = np.cumsum([0, *map(len, rows)]).tolist()
    count = math.ceil(starts[-1] / most)
    batches = []
    for number in range(count):
        first, stop = (starts[-1] * end // count for end in (number, number + 1))
        subsets = []
        for source, numbers, start in zip(sources, rows, starts, strict=False):
            if len(own := numbers[max(first - start, 0) : max(stop - start, 0)]):
                subsets.append(RowSubset(f"{prefix}.batch{number}-{source.dataset}.ms", source.dataset))
                write_reference(source.path, own, subsets[-1].path)
        batches.append(tuple(subsets))
    return tuple(batches)


def _outline(sources: list[RowSubset], rows: list[Rows], prefix: str) -> tuple[RowSubset, ...]:
    subsets = tuple(RowSubset(f"{prefix}.outline{source.dataset}.ms", source.dataset) for source in sources)
    for source, numbers, subset in zip(sources, rows, subsets, strict=True):
        write_reference(source.path, group_leaders(source.path, numbers), subset.path)
    return subsets
