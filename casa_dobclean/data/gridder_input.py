"""Choose the form in which CASA reads the data: as they are, packed for speed, or in batches that bound its memory
or that workers share."""

from __future__ import annotations

import dataclasses
import functools
import math
import shutil
from pathlib import Path

import numpy as np

from casa_dobclean.casa import log, motion, packing, visibilities
from casa_dobclean.casa.batches import GridderInput, can_be_summed
from casa_dobclean.casa.packing import Packing
from casa_dobclean.casa.subsets import Batch, RowSubset, group_leaders, on_subsets, row_of_largest_w, write_reference
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.execution import current_executor
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import A_PROJECTIONS, Parameters, Setup
from casa_dobclean.data.summary import DataSummary
from casa_dobclean.data.transform import DOPPLER_RATE, drifts

BATCH_ROWS = 2**19  # or as many as a plane has pixels, since each batch costs its own FFTs
GROUP_COST = 250  # CASA spends as long on each group of rows as on reading this many
FEWEST_GROUPS, MOST_GROUP_BYTES = 100, 2**16  # for packing to pay
FEWEST_TO_MERGE = 500_000  # samples: with fewer, the copy and the sums cost more than a second hand does
LEAST_SELECTED = 0.25  # of the channels: to copy a sample takes about a quarter of the time that merging saves on it
FEWEST_TO_OUTLINE = 2**16  # rows: CASA takes a sixth of a second to sort that many
FIXED_FRAMES = {"J2000", "ICRS"}
MOST_SHIFT = 1e-4  # pixels

Rows = Array | range


def prepare(setup: Parameters, profile: DataSummary, grid: Grid, prefix: str) -> GridderInput:
    """Writes scratch MeasurementSets named `prefix`.*"""
    if setup.geometry.specmode == "mvc" or setup.gridding.gridder in A_PROJECTIONS:
        if current_executor().is_remote:
            log.notice("A-projection and specmode='mvc' are gridded in one process, whatever `parallel` says")
        return GridderInput()
    if any(field.geometry.is_cube != setup.geometry.is_cube for field in setup.outliers):
        return GridderInput()  # the other forms serve cubes or continuum, but not both
    rows, folder = _selected_rows(setup), Path(prefix).parent
    sources = [RowSubset(vis, dataset) for dataset, vis in enumerate(setup.selection.vis)]
    merges_hands, interval = _merging_pays(setup, profile, folder), _negligible_time(setup, profile, grid)
    form = Packing(interval if interval and _packing_pays(setup, profile, interval, folder) else 0, merges_hands)
    if form.interval:  # before the rows are divided, so that the times do not depend on the division
        copies = [RowSubset(f"{prefix}.packed{source.dataset}.ms", source.dataset) for source in sources]
        for source, numbers, copy in zip(sources, rows, copies, strict=True):
            _write_subset(setup.selection.datacolumn, (source.path, numbers, copy.path, form))
        sources, rows = copies, [range(len(numbers)) for numbers in rows]
    count = _batch_count(setup, grid, sum(map(len, rows)))
    if count == 1 and not merges_hands and not current_executor().is_remote:
        return GridderInput((tuple(sources),) if form.interval else ())
    form = Packing(merges_hands=merges_hands and not form.interval)
    batches = _batches(setup, sources, rows, count, form, prefix)
    if setup.gridding.gridder == "wproject" and setup.gridding.wprojplanes < 0 and count > 1:
        marker = _largest_w(setup, profile, rows, dataclasses.replace(form, is_flagged=True), prefix)
        batches = tuple((*batch, marker) for batch in batches)
    return GridderInput(batches, _outline(sources, rows, prefix, every_time=False), merges_hands)


def outlined(setup: Setup, profile: DataSummary, prefix: str) -> Setup:
    """A setup that gives the same grid from few rows."""
    if profile.rows - profile.groups < min(FEWEST_TO_OUTLINE, BATCH_ROWS):
        return setup
    rows = _selected_rows(setup)
    sources = [RowSubset(vis, dataset) for dataset, vis in enumerate(setup.selection.vis)]
    return on_subsets(setup, _outline(sources, rows, prefix + ".plan", every_time=True))


def cost_of_a_pass(profile: DataSummary) -> int:
    """What CASA spends on the data however few channels it grids, in the time to read a row."""
    return profile.rows + GROUP_COST * profile.groups


def _selected_rows(setup: Setup) -> list[Rows]:
    return [visibilities.select(setup.selection, dataset)[0] for dataset in range(len(setup.selection.vis))]


def _negligible_time(setup: Setup, profile: DataSummary, grid: Grid) -> float:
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


def _packing_pays(setup: Setup, profile: DataSummary, interval: float, folder: Path) -> bool:
    sample = profile.sample
    keys = np.stack([sample.time // interval, sample.dataset, sample.window, sample.field])
    saved = profile.groups - (np.diff(keys[:, np.lexsort(keys)]).any(axis=0).sum() + 1)
    if saved < FEWEST_GROUPS or profile.rows > GROUP_COST * saved:
        return False
    return _size_of_copy(setup, profile, Packing()) < min(MOST_GROUP_BYTES * profile.groups, _room(folder))


def _merging_pays(setup: Setup, profile: DataSummary, folder: Path) -> bool:
    """A copy keeps no table of pointings or ephemerides, and holds the channels that were not selected too."""
    is_plain = setup.geometry.stokes == "I" and not setup.geometry.is_cube and not setup.gridding.usepointing
    if not is_plain or profile.count < FEWEST_TO_MERGE or motion.is_moving(setup):
        return False
    for window in profile.weights:
        has_both_hands = packing.parallel_hands(window.correlations) == [0, len(window.correlations) - 1] != [0, 0]
        channels = packing.channel_count(setup.selection.vis[window.dataset], window)
        if not has_both_hands or len(window.channels) < LEAST_SELECTED * channels:
            return False
    return _size_of_copy(setup, profile, Packing(merges_hands=True)) < _room(folder)


def _size_of_copy(setup: Setup, profile: DataSummary, form: Packing) -> int:
    return profile.rows * max(packing.row_bytes(setup.selection.vis[w.dataset], w, form) for w in profile.weights)


def _room(folder: Path) -> float:
    return shutil.disk_usage(folder).free / 4


def _batch_count(setup: Setup, grid: Grid, rows: int) -> int:
    """The same number for each worker. The gridders with kernels get one each, or they would make those again."""
    if not can_be_summed(setup):
        return 1
    workers, most = current_executor().count, max(BATCH_ROWS, math.prod(grid.shape))
    return min(workers * (math.ceil(rows / most / workers) if setup.gridding.gridder == "standard" else 1), rows)


def _batches(
    setup: Setup, sources: list[RowSubset], rows: list[Rows], count: int, form: Packing, prefix: str
) -> tuple[Batch, ...]:
    """Of equal size, whichever MeasurementSets their rows are in."""
    starts = np.cumsum([0, *map(len, rows)]).tolist()
    batches, tasks = [], []
    for number in range(count):
        first, stop = (starts[-1] * end // count for end in (number, number + 1))
        subsets = []
        for source, numbers, start in zip(sources, rows, starts, strict=False):
            if len(own := numbers[max(first - start, 0) : max(stop - start, 0)]):
                subsets.append(RowSubset(f"{prefix}.batch{number}-{source.dataset}.ms", source.dataset))
                tasks.append((source.path, own, subsets[-1].path, form))
        batches.append(tuple(subsets))
    list(current_executor().each(functools.partial(_write_subset, setup.selection.datacolumn), tasks))
    return tuple(batches)


def _write_subset(datacolumn: str, task: tuple[str, Rows, str, Packing]) -> None:
    vis, rows, path, form = task
    if form == Packing():
        write_reference(vis, rows, path)
    else:
        packing.write_packed_copy(vis, datacolumn, rows, path, form)


def _largest_w(setup: Setup, profile: DataSummary, rows: list[Rows], form: Packing, prefix: str) -> RowSubset:
    """A flagged copy of that row. CASA spaces its planes by the largest w that it is handed, flagged or not."""
    found = []
    for dataset, vis in enumerate(setup.selection.vis):
        highest = {w.number: float(w.frequencies.max()) for w in profile.weights if w.dataset == dataset}
        found.append((*row_of_largest_w(vis, rows[dataset], highest), dataset))
    _, row, dataset = max(found)
    marker = RowSubset(f"{prefix}.marker.ms", dataset)
    _write_subset(setup.selection.datacolumn, (setup.selection.vis[dataset], range(row, row + 1), marker.path, form))
    return marker


def _outline(sources: list[RowSubset], rows: list[Rows], prefix: str, every_time: bool) -> Batch:
    subsets = tuple(RowSubset(f"{prefix}.outline{source.dataset}.ms", source.dataset) for source in sources)
    for source, numbers, subset in zip(sources, rows, subsets, strict=True):
        write_reference(source.path, group_leaders(source.path, numbers, every_time), subset.path)
    return subsets
