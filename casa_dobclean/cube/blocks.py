"""Image a cube in blocks of channels: to bound the memory, and to share the work between processes."""

from __future__ import annotations

import contextlib
import dataclasses
import tempfile
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from pathlib import Path

from casa_dobclean.casa import log
from casa_dobclean.casa.join import Block, join
from casa_dobclean.core.arrays import Index
from casa_dobclean.core.names import IMAGES, MODEL_ERROR
from casa_dobclean.core.records import remove
from casa_dobclean.cube import cluster, division
from casa_dobclean.imaging import beams, feedback, modelling, restoring
from casa_dobclean.imaging.checkpoint import Checkpoint
from casa_dobclean.imaging.interaction import Answer, Snapshot
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.result import Interrupted, PlaneResult, Result


@dataclass(frozen=True)
class BlockResult:
    block: Block
    planes: dict[Index, PlaneResult]  # by plane of the whole cube
    major_cycles: int
    warnings: list[str]  # for the process that joins the blocks to say


def make_model(job: Job, ask_user: Callable[[Snapshot], Answer] | None) -> Result:
    """In blocks if the job is a cube that gains by them, or else in one piece."""
    _gather_checkpoints(job)
    parallel, is_divisible = job.parameters.parallelism.parallel, division.is_divisible(job)
    if parallel and is_divisible:
        with contextlib.ExitStack() as stack:
            workers = stack.enter_context(cluster.connect(job))
            parts = division.divide(job, workers.count)
            return _assemble(job, parts, _then_close(workers.map(image_block, job, parts), stack))
    if parallel and job.parameters.geometry.is_cube:
        log.info("parallel=True has no effect: it shares out the channels of a cube that can be imaged apart")
    if is_divisible and len(parts := division.divide(job)) > 1:
        return _assemble(job, parts, (image_block(job, part) for part in parts))
    with feedback.progress_bar("major cycles") as advance:
        return modelling.make_model(job, advance, ask_user)


def image_block(job: Job, kept: range, model: Callable[[Job], Result] = modelling.make_model) -> BlockResult:
    """May run more than once, anywhere: each attempt has its own scratch folder and goes on from the checkpoint."""
    imaged = division.with_margins(job, kept)
    prefix = str(Path(tempfile.mkdtemp(prefix="block", dir=Path(job.prefix).parent), "image"))
    grid = job.grid.channels(imaged)
    part = dataclasses.replace(
        job,
        parameters=division.selecting_near(job, grid),
        grid=grid,
        prefix=prefix,
        checkpoint=job.checkpoint and job.checkpoint / f"channels{kept.start}-{kept.stop - 1}-{imaged.start}",
        first_channel=imaged.start,
        idle=division.idle_channels(job, kept),
        kept=range(kept.start - imaged.start, kept.stop - imaged.start),
    )
    with log.collecting_warnings(quietly=True) as warnings:
        result = model(part)
    own = {part.in_cube(index): index for index in grid.indices if part.in_cube(index)[1] in kept}
    if _restores_in_blocks(job):
        restoring.restore_planes(part, list(own.values()))
    for scratch in Path(prefix).parent.glob("image.pr[eo]*"):  # previous models and the wide PSF
        remove(scratch)
    planes = {in_cube: result.planes[index] for in_cube, index in own.items()}
    return BlockResult(Block(prefix, imaged, kept), planes, result.major_cycles, warnings)


def _gather_checkpoints(job: Job) -> None:
    """Put what an interrupted run's blocks saved into the whole cube's checkpoint: this run's blocks may be others."""
    for folder in job.checkpoint.glob("channels*-*") if job.checkpoint else ():
        first, last, *margin = map(int, folder.name.removeprefix("channels").split("-"))
        kept = range(first, last + 1)
        # The name ends with the first channel imaged, except in version 1, which fitted each plane alone.
        start = margin[0] if margin else max(first - division.gridding_margin(job), 0)
        planes = {
            (stokes, channel - start): (stokes, channel) for stokes, channel in job.grid.indices if channel in kept
        }
        Checkpoint(folder.parent).take_over(Checkpoint(folder), planes)
        remove(folder)


def _then_close(outcomes: Iterator[BlockResult], workers: contextlib.ExitStack) -> Generator[BlockResult, None, None]:
    """Let the workers go as soon as they have finished, or are no longer waited for."""
    with workers:
        yield from outcomes


def _assemble(job: Job, parts: list[range], outcomes: Generator[BlockResult, None, None]) -> Result:
    """Join the blocks. After Ctrl-C, those not yet finished come with the models that they have saved."""
    done: list[BlockResult] = []
    try:
        with contextlib.closing(outcomes), feedback.progress_bar("blocks", len(parts)) as advance:
            for outcome in outcomes:
                done.append(outcome)
                advance("")
    except KeyboardInterrupt:
        left = [part for part in parts if all(outcome.block.kept != part for outcome in done)]
        log.notice(
            f"Interrupted: gridding the last {len(left)} of {len(parts)} blocks once, with the models saved so far. "
            "Press Ctrl-C again to leave at once, with no new products. Either way, the same call goes on later"
        )
        done += [image_block(job, part, modelling.grid_saved_model) for part in left]
        raise Interrupted(_join(job, done)) from None
    return _join(job, done)


def _restores_in_blocks(job: Job) -> bool:
    return job.parameters.outputs.restoration and job.parameters.outputs.restoringbeam != "common"


def _join(job: Job, outcomes: list[BlockResult]) -> Result:
    blocks = sorted((outcome.block for outcome in outcomes), key=lambda block: block.kept.start)
    planes = {index: plane for outcome in outcomes for index, plane in outcome.planes.items()}
    for text in (text for outcome in outcomes for text in outcome.warnings):
        log.warn(text)
    major_cycles = max(outcome.major_cycles for outcome in outcomes)
    result = Result(job, {index: planes[index] for index in job.grid.indices}, major_cycles, _restores_in_blocks(job))
    with job.images() as images:
        for suffix in (*IMAGES, MODEL_ERROR):
            if all(Path(block.prefix + suffix).exists() for block in blocks):
                join(blocks, suffix, images, job.grid)
        beams.mend_beams(images, job.grid, result.live)
    return result
