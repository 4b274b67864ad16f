"""Choose the form in which CASA reads the data: as they are, packed for speed, or in portions to bound its memory."""

from __future__ import annotations

import math
import shutil
from pathlib import Path

import numpy as np

from casa_dobclean.casa import packing, visibilities
from casa_dobclean.casa.grid import Array, Grid
from casa_dobclean.casa.imager import Options
from casa_dobclean.casa.pieces import Piece, group_leaders, on_pieces, write_reference
from casa_dobclean.casa.portions import Supply, can_be_summed
from casa_dobclean.task.parameters import Parameters
from casa_dobclean.task.survey import Survey

PORTION_ROWS = 2**19  # or as many as a plane has pixels, since each portion costs its own FFTs
GROUP_COST = 250  # CASA spends as long on each group of rows as on reading this many
FEWEST_GROUPS, MOST_GROUP_BYTES = 100, 2**16  # for packing to pay
FIXED_FRAMES = {"J2000", "ICRS"}
SPIN_DOPPLER = 3.1e-6  # the most that the Earth's turning changes a frequency by
SPIN_DOPPLER_RATE, ORBIT_DOPPLER_RATE = 1.2e-10, 2e-11  # in each second
MOST_SHIFT = 1e-4  # pixels

Rows = Array | range


def prepare(parameters: Parameters, survey: Survey, grid: Grid, prefix: str) -> Supply:
    """Writes scratch MeasurementSets named `prefix`.*"""
    rows = _selected_rows(parameters)
    sources = [Piece(vis, part) for part, vis in enumerate(parameters.vis)]
    interval = _negligible_time(parameters, survey, grid)
    is_packed = interval > 0 and _packing_pays(parameters, survey, interval, Path(prefix).parent)
    if is_packed:
        sources = [Piece(f"{prefix}.packed{part}.ms", part) for part in range(len(rows))]
        for source in sources:
            packing.write_packed_copy(parameters, source.part, source.path, interval)
        rows = [range(len(numbers)) for numbers in rows]
    most = max(PORTION_ROWS, math.prod(grid.shape))
    if sum(map(len, rows)) <= most or not can_be_summed(parameters):
        return Supply((tuple(sources),) if is_packed else ())
    return Supply(_portions(sources, rows, most, prefix), _outline(sources, rows, prefix))


def outlined(parameters: Parameters, prefix: str) -> Options:
    """Options that give the same grid from few rows."""
    rows = _selected_rows(parameters)
    if sum(map(len, rows)) <= PORTION_ROWS:
        return parameters
    sources = [Piece(vis, part) for part, vis in enumerate(parameters.vis)]
    return on_pieces(parameters, _outline(sources, rows, prefix + ".plan"))


def cost_of_a_pass(survey: Survey) -> int:
    """What CASA spends on the data however few channels it grids, in the time to read a row."""
    return survey.rows + GROUP_COST * survey.groups


def _selected_rows(parameters: Parameters) -> list[Rows]:
    return [visibilities.select(parameters, part)[0] for part in range(len(parameters.vis))]


def _negligible_time(parameters: Parameters, survey: Survey, grid: Grid) -> float:
    """The seconds by which a row's time may change with no effect on the images."""
    frames = {direction.frame for direction in (grid.centre, *survey.directions.values())}
    is_fixed = frames <= FIXED_FRAMES and not any(map(packing.has_moving_field, parameters.vis))
    if parameters.gridder != "standard" or parameters.specmode == "cube" or not is_fixed:
        return 0
    if parameters.specmode == "mfs" and _selection_drifts(parameters, survey):
        return 0
    # CASA scales each baseline by its Doppler-shifted frequency, which stretches the sky about the field's centre.
    centre = grid.centre.axes()[2]
    offset = max(float(np.linalg.norm(field.axes()[2] - centre)) for field in survey.directions.values())
    reach = max(grid.shape) / 2 + offset / min(grid.cell)
    return MOST_SHIFT / reach / (SPIN_DOPPLER_RATE + ORBIT_DOPPLER_RATE)


def _selection_drifts(parameters: Parameters, survey: Survey) -> bool:
    """CASA turns chosen channels into a range in the output frame, into which their neighbours can drift."""
    drift = SPIN_DOPPLER + ORBIT_DOPPLER_RATE * np.ptp(survey.sample.time)
    windows = [window for window in survey.weights if ":" in parameters.spw[window.part]]
    return any(window.channel_width < 4 * drift * window.frequencies.max() for window in windows)


def _packing_pays(parameters: Parameters, survey: Survey, interval: float, folder: Path) -> bool:
    sample = survey.sample
    keys = np.stack([sample.time // interval, sample.part, sample.window, sample.field])
    saved = survey.groups - (np.diff(keys[:, np.lexsort(keys)]).any(axis=0).sum() + 1)
    if saved < FEWEST_GROUPS or survey.rows > GROUP_COST * saved:
        return False
    size = survey.rows * max(packing.row_bytes(parameters.vis[window.part], window) for window in survey.weights)
    return size < min(MOST_GROUP_BYTES * survey.groups, shutil.disk_usage(folder).free / 4)


def _portions(sources: list[Piece], rows: list[Rows], most: int, prefix: str) -> tuple[tuple[Piece, ...], ...]:
    """Of equal size, whichever MeasurementSets their rows are in."""
    starts = np.cumsum([0, *map(len, rows)]).tolist()
    count = math.ceil(starts[-1] / most)
    portions = []
    for number in range(count):
        first, stop = (starts[-1] * end // count for end in (number, number + 1))
        pieces = []
        for source, numbers, start in zip(sources, rows, starts, strict=False):
            if len(own := numbers[max(first - start, 0) : max(stop - start, 0)]):
                pieces.append(Piece(f"{prefix}.portion{number}-{source.part}.ms", source.part))
                write_reference(source.path, own, pieces[-1].path)
        portions.append(tuple(pieces))
    return tuple(portions)


def _outline(sources: list[Piece], rows: list[Rows], prefix: str) -> tuple[Piece, ...]:
    pieces = tuple(Piece(f"{prefix}.outline{source.part}.ms", source.part) for source in sources)
    for source, numbers, piece in zip(sources, rows, pieces, strict=True):
        write_reference(source.path, group_leaders(source.path, numbers), piece.path)
    return pieces
