"""Image a cube in blocks of channels: to bound the memory, and to share the work between processes."""

from __future__ import annotations

import dataclasses
import math
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from casa_dobclean.casa.grid import Index
from casa_dobclean.casa.join import Block, join
from casa_dobclean.task import beams, coverage, feedback, products
from casa_dobclean.task.job import Job
from casa_dobclean.task.progress import Progress
from casa_dobclean.task.run import Run
from casa_dobclean.task.workspace import remove

BLOCK_PIXELS = 2**23  # CASA holds all the channels that it grids at once
MOST_BLOCK_CHANNELS = 128
FEWEST_MARGINS = 4  # in the length of a block
COUPLED_MARGIN = 4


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
    """Blocks of nearly equal size, as few as memory allows, and a whole number for each worker."""
    channels = len(job.grid.frequencies)
    size = min(
        max(BLOCK_PIXELS // math.prod(job.grid.full_shape[:3]), FEWEST_MARGINS * _margin(job)), MOST_BLOCK_CHANNELS
    )
    count = min(workers * math.ceil(channels / size / workers), channels)
    return [range(channels * number // count, channels * (number + 1) // count) for number in range(count)]


def image_block(job: Job, kept: range, deconvolve: Callable[[Run], None]) -> Outcome:
    """May run more than once, anywhere: each attempt has its own scratch folder and goes on from the checkpoint."""
    margin = _margin(job)
    imaged = range(max(kept.start - margin, 0), min(kept.stop + margin, len(job.grid.frequencies)))
    prefix = str(Path(tempfile.mkdtemp(prefix="block", dir=Path(job.prefix).parent), "image"))
    part = dataclasses.replace(
        job,
        grid=job.grid.channels(imaged),
        prefix=prefix,
        checkpoint=job.checkpoint / f"channels{kept.start}-{kept.stop - 1}",
        first_channel=imaged.start,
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


def _margin(job: Job) -> int:
    """How many more channels a block images on each side, so that its own do not feel its edges."""
    return COUPLED_MARGIN if coverage.couples_channels(job.parameters, job.survey, job.grid) else 1
