"""Image a cube in blocks of channels: to bound the memory, and to share the work between processes."""

from __future__ import annotations

import dataclasses
import math
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from casa_dobclean.casa.grid import Grid, Index
from casa_dobclean.casa.join import Block, join
from casa_dobclean.casa.portions import LOCAL_WEIGHTINGS
from casa_dobclean.task import beams, coverage, feedback, products, supply
from casa_dobclean.task.checkpoint import Checkpoint
from casa_dobclean.task.job import Job
from casa_dobclean.task.parameters import Parameters
from casa_dobclean.task.progress import Progress
from casa_dobclean.task.run import Run
from casa_dobclean.task.workspace import remove

# CASA holds all the channels that it grids at once. A block is as small as it can be without wasting time on its
# margins, on setting up, or on going through the rows once more.
FEWEST_BLOCK_PIXELS, MOST_BLOCK_PIXELS = 2**19, 2**23
FEWEST_MARGINS, ENOUGH_MARGINS = 4, 16  # in the length of a block
ROWS_PER_CHANNEL = 2**12
MOST_BLOCK_CHANNELS = 128
COUPLED_MARGIN = 4
NO_LEAK = 1e-6  # of a channel's model into its neighbours
SPARE_CHANNELS = 3  # of the data, on each side of a block, for interpolation


@dataclass(frozen=True)
class Outcome:
    block: Block
    progress: dict[Index, Progress]  # by plane of the whole cube
    major_cycles: int


def is_divisible(job: Job) -> bool:
    """Whether each channel can be imaged without the others."""
    p = job.parameters
    needs_all = p.interactive or p.weighting == "briggsbwtaper" or p.psfphasecenter != ""
    return len(job.grid.frequencies) > 1 and p.calcpsf and p.calcres and not needs_all


def divide(job: Job, workers: int = 1) -> list[range]:
    """Blocks of nearly equal size, and a whole number for each worker."""
    channels, pixels, margin = len(job.grid.frequencies), math.prod(job.grid.full_shape[:3]), _margin(job)
    enough = max(
        FEWEST_BLOCK_PIXELS // pixels, ENOUGH_MARGINS * margin, supply.cost_of_a_pass(job.survey) // ROWS_PER_CHANNEL
    )
    size = min(enough, max(MOST_BLOCK_PIXELS // pixels, FEWEST_MARGINS * margin), MOST_BLOCK_CHANNELS)
    count = min(workers * math.ceil(channels / size / workers), channels)
    return [range(channels * number // count, channels * (number + 1) // count) for number in range(count)]


def gather_checkpoints(job: Job) -> None:
    """Put what an interrupted run's blocks saved into the whole cube's checkpoint: this run's blocks may be others."""
    for folder in job.checkpoint.glob("channels*-*"):
        first, last = map(int, folder.name.removeprefix("channels").split("-"))
        kept = range(first, last + 1)
        start = _with_margins(job, kept).start
        planes = {
            (stokes, channel - start): (stokes, channel) for stokes, channel in job.grid.indices if channel in kept
        }
        Checkpoint(job.checkpoint).take_over(Checkpoint(folder), planes)
        remove(folder)


def image_block(job: Job, kept: range, deconvolve: Callable[[Run], None]) -> Outcome:
    """May run more than once, anywhere: each attempt has its own scratch folder and goes on from the checkpoint."""
    imaged = _with_margins(job, kept)
    prefix = str(Path(tempfile.mkdtemp(prefix="block", dir=Path(job.prefix).parent), "image"))
    grid = job.grid.channels(imaged)
    margins = frozenset(channel - imaged.start for channel in imaged if channel not in kept)
    part = dataclasses.replace(
        job,
        parameters=_selecting_near(job, grid),
        grid=grid,
        prefix=prefix,
        checkpoint=job.checkpoint / f"channels{kept.start}-{kept.stop - 1}",
        first_channel=imaged.start,
        idle=frozenset() if coverage.couples_channels(job.parameters, job.survey, job.grid, NO_LEAK) else margins,
    )
    with Run(part, feedback.log_cycle) as run:
        run.start()
        deconvolve(run)
    for scratch in Path(prefix).parent.glob("image.pr[eo]*"):  # previous models and the wide PSF
        remove(scratch)
    progress = {part.in_cube(index): run.progress[index] for index in run.indices if part.in_cube(index)[1] in kept}
    return Outcome(Block(prefix, imaged, kept), progress, run.major_cycles)


def assemble(run: Run, outcomes: Iterator[Outcome], count: int) -> None:
    """Give `run` the images and the progress of its blocks."""
    blocks = []
    with feedback.progress_bar("blocks", count) as advance:
        for outcome in outcomes:
            blocks.append(outcome.block)
            run.progress.update(outcome.progress)
            run.major_cycles = max(run.major_cycles, outcome.major_cycles)
            advance("")
    blocks.sort(key=lambda block: block.kept.start)
    for suffix in products.IMAGES:
        if Path(blocks[0].prefix + suffix).exists():
            join(blocks, suffix, run.images, run.grid)
    beams.mend_beams(run.images, run.grid, run.live)
    run.is_started, run.is_stale = True, False


def _selecting_near(job: Job, grid: Grid) -> Parameters:
    """Only the data's channels that reach `grid`. CASA sees to this itself in every mode but cubedata."""
    p = job.parameters
    weighs_all_channels = p.weighting not in LOCAL_WEIGHTINGS and not p.perchanweightdensity
    if p.specmode != "cubedata" or weighs_all_channels or any("^" in text for text in p.spw):
        return p
    middle, half = (grid.frequencies.max() + grid.frequencies.min()) / 2, np.ptp(grid.frequencies) / 2
    chosen: list[list[str]] = [[] for _ in p.vis]
    for window in job.survey.weights:
        distance = abs(window.frequencies - middle)
        spare = SPARE_CHANNELS * max(window.channel_width, grid.channel_width)
        near = window.channels[distance <= max(half, distance.min()) + spare]
        runs = np.split(near, np.flatnonzero(np.diff(near) > 1) + 1)
        chosen[window.part].append(f"{window.number}:" + ";".join(f"{run[0]}~{run[-1]}" for run in runs))
    return p.replace(spw=[",".join(texts) or given for texts, given in zip(chosen, p.spw, strict=True)])


def _with_margins(job: Job, kept: range) -> range:
    margin = _margin(job)
    return range(max(kept.start - margin, 0), min(kept.stop + margin, len(job.grid.frequencies)))


def _margin(job: Job) -> int:
    """How many more channels a block images on each side, so that its own do not feel its edges."""
    return COUPLED_MARGIN if coverage.couples_channels(job.parameters, job.survey, job.grid) else 1
