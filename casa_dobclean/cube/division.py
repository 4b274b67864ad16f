"""How a cube is cut into blocks of channels, and what each block needs beyond its own."""

from __future__ import annotations

import itertools
import math

import numpy as np

from casa_dobclean.casa.batches import LOCAL_WEIGHTINGS
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.imaging.channel_runs import OVERLAP, count_runs, run_length
from casa_dobclean.imaging.job import Job
from casa_dobclean.observation import gridder_input, uv_coverage

# CASA holds all the channels that it grids at once. A block is as small as it can be without wasting time on its
# margins, on setting up, or on going through the rows once more.
FEWEST_BLOCK_PIXELS, MOST_BLOCK_PIXELS = 2**18, 2**23
FEWEST_MARGINS, ENOUGH_MARGINS = 4, 16  # in the length of a block
ROWS_PER_CHANNEL = 2**12
MOST_BLOCK_CHANNELS = 128
COUPLED_MARGIN = 4
NO_LEAK = 1e-6  # of a channel's model into its neighbours
SPARE_CHANNELS = 3  # of the data, on each side of a block, for interpolation


def is_divisible(job: Job) -> bool:
    """Whether each channel can be imaged without the others."""
    p = job.parameters
    needs_all = (
        job.outliers
        or p.solver.interactive
        or p.weights.weighting == "briggsbwtaper"
        or p.gridding.psfphasecenter != ""
    )
    return len(job.grid.frequencies) > 1 and p.continuing.calcpsf and p.continuing.calcres and not needs_all


def divide(job: Job, workers: int = 1) -> list[range]:
    """Blocks of nearly equal size, and a whole number for each worker. Channels fitted together stay together."""
    channels, pixels, margin = len(job.grid.frequencies), math.prod(job.grid.full_shape[:3]), _margin(job)
    enough = max(
        FEWEST_BLOCK_PIXELS // pixels,
        ENOUGH_MARGINS * margin,
        gridder_input.cost_of_a_pass(job.profile) // ROWS_PER_CHANNEL,
    )
    size = min(enough, max(MOST_BLOCK_PIXELS // pixels, FEWEST_MARGINS * margin), MOST_BLOCK_CHANNELS)
    length, runs = run_length(job), count_runs(job)
    count = min(workers * math.ceil(runs / max(size // length, 1) / workers), runs)
    edges = [min(runs * number // count * length, channels) for number in range(count + 1)]
    return [range(start, stop) for start, stop in itertools.pairwise(edges)]


def idle_channels(job: Job, kept: range) -> frozenset[int]:
    """The margins, counted from the block's first channel, if their models could not reach the kept channels."""
    if uv_coverage.couples_channels(job.parameters, job.profile, job.grid, NO_LEAK):
        return frozenset()
    needed = range(kept.start - _overlap(job), kept.stop + _overlap(job))
    return frozenset(place for place, channel in enumerate(with_margins(job, kept)) if channel not in needed)


def selecting_near(job: Job, grid: Grid) -> Parameters:
    """Only the data's channels that reach `grid`. CASA sees to this itself in every mode but cubedata."""
    p = job.parameters
    weighs_all_channels = p.weights.weighting not in LOCAL_WEIGHTINGS and not p.weights.perchanweightdensity
    if p.geometry.specmode != "cubedata" or weighs_all_channels or any("^" in text for text in p.selection.spw):
        return p
    middle, half = (grid.frequencies.max() + grid.frequencies.min()) / 2, np.ptp(grid.frequencies) / 2
    chosen: list[list[str]] = [[] for _ in p.selection.vis]
    for window in job.profile.weights:
        distance = abs(window.frequencies - middle)
        spare = SPARE_CHANNELS * max(window.channel_width, grid.channel_width)
        near = window.channels[distance <= max(half, distance.min()) + spare]
        runs = np.split(near, np.flatnonzero(np.diff(near) > 1) + 1)
        chosen[window.dataset].append(f"{window.number}:" + ";".join(f"{run[0]}~{run[-1]}" for run in runs))
    return p.replace(spw=[",".join(texts) or given for texts, given in zip(chosen, p.selection.spw, strict=True)])


def with_margins(job: Job, kept: range) -> range:
    margin = _margin(job)
    return range(max(kept.start - margin, 0), min(kept.stop + margin, len(job.grid.frequencies)))


def gridding_margin(job: Job) -> int:
    return COUPLED_MARGIN if uv_coverage.couples_channels(job.parameters, job.profile, job.grid) else 1


def _margin(job: Job) -> int:
    """How many more channels a block images on each side, so that its own do not feel its edges."""
    return max(gridding_margin(job), _overlap(job) + 1)


def _overlap(job: Job) -> int:
    return OVERLAP if run_length(job) > 1 else 0
