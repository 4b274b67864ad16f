"""Image a cube in blocks of channels: to bound the memory, and to share the work between processes."""

from __future__ import annotations

import contextlib
import dataclasses
import tempfile
from collections.abc import Callable, Generator
from dataclasses import dataclass
from pathlib import Path

from casa_dobclean.casa import log
from casa_dobclean.casa.grid import Index
from casa_dobclean.casa.join import Block, join
from casa_dobclean.task import beams, division, feedback, finish, products
from casa_dobclean.task.checkpoint import Checkpoint
from casa_dobclean.task.job import Job
from casa_dobclean.task.progress import Progress
from casa_dobclean.task.run import Run
from casa_dobclean.task.tally import Tally
from casa_dobclean.task.workspace import remove


@dataclass(frozen=True)
class Outcome:
    block: Block
    progress: dict[Index, Progress]  # by plane of the whole cube
    tallies: dict[Index, Tally]
    major_cycles: int


def gather_checkpoints(job: Job) -> None:
    """Put what an interrupted run's blocks saved into the whole cube's checkpoint: this run's blocks may be others."""
    for folder in job.checkpoint.glob("channels*-*"):
        first, last = map(int, folder.name.removeprefix("channels").split("-"))
        kept = range(first, last + 1)
        start = division.with_margins(job, kept).start
        planes = {
            (stokes, channel - start): (stokes, channel) for stokes, channel in job.grid.indices if channel in kept
        }
        Checkpoint(job.checkpoint).take_over(Checkpoint(folder), planes)
        remove(folder)


def image_block(job: Job, kept: range, deconvolve: Callable[[Run], None]) -> Outcome:
    """May run more than once, anywhere: each attempt has its own scratch folder and goes on from the checkpoint."""
    imaged = division.with_margins(job, kept)
    prefix = str(Path(tempfile.mkdtemp(prefix="block", dir=Path(job.prefix).parent), "image"))
    grid = job.grid.channels(imaged)
    part = dataclasses.replace(
        job,
        parameters=division.selecting_near(job, grid),
        grid=grid,
        prefix=prefix,
        checkpoint=job.checkpoint / f"channels{kept.start}-{kept.stop - 1}",
        first_channel=imaged.start,
        idle=division.idle_channels(job, kept),
    )
    with Run(part, feedback.log_cycle) as run:
        run.start()
        deconvolve(run)
        own = {part.in_cube(index): index for index in run.indices if part.in_cube(index)[1] in kept}
        if _restores_in_blocks(job):
            finish.restore_planes(run, list(own.values()))
        tallies = {in_cube: run.tally(index) for in_cube, index in own.items()}
    for scratch in Path(prefix).parent.glob("image.pr[eo]*"):  # previous models and the wide PSF
        remove(scratch)
    progress = {in_cube: run.progress[index] for in_cube, index in own.items()}
    return Outcome(Block(prefix, imaged, kept), progress, tallies, run.major_cycles)


def assemble(run: Run, parts: list[range], outcomes: Generator[Outcome, None, None]) -> None:
    """Give `run` the images and the progress of its blocks. After Ctrl-C, those of the models that they have saved."""
    done: list[Outcome] = []
    try:
        with contextlib.closing(outcomes), feedback.progress_bar("blocks", len(parts)) as advance:
            for outcome in outcomes:
                done.append(outcome)
                advance("")
    except KeyboardInterrupt:
        left = [part for part in parts if all(outcome.block.kept != part for outcome in done)]
        log.warn(
            f"Interrupted: gridding the last {len(left)} of {len(parts)} blocks once, with the models saved so far. "
            "Press Ctrl-C again to leave at once, with no new products. Either way, the same call goes on later"
        )
        _join(run, done + [image_block(run.job, part, _only_mask) for part in left])
        raise
    _join(run, done)


def _restores_in_blocks(job: Job) -> bool:
    return job.parameters.restoration and job.parameters.restoringbeam != "common"


def _only_mask(run: Run) -> None:
    """In place of deconvolving, so that this block has the same images as the others."""
    if run.parameters.niter:
        run.mask.update()


def _join(run: Run, outcomes: list[Outcome]) -> None:
    blocks = sorted((outcome.block for outcome in outcomes), key=lambda block: block.kept.start)
    for outcome in outcomes:
        run.progress.update(outcome.progress)
        run.tallies.update(outcome.tallies)
        run.major_cycles = max(run.major_cycles, outcome.major_cycles)
    for suffix in products.IMAGES:
        if Path(blocks[0].prefix + suffix).exists():
            join(blocks, suffix, run.images, run.grid)
    beams.mend_beams(run.images, run.grid, run.live)
    run.is_started, run.is_stale, run.is_restored = True, False, _restores_in_blocks(run.job)
