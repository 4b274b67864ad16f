"""Image a cube in blocks of channels: to bound the memory, and to share the work between processes."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
import tempfile
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.casa.batches import LOCAL_WEIGHTINGS
from casa_dobclean.casa.images import Block, join
from casa_dobclean.core.arrays import Index
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.names import IMAGES
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.core.records import remove
from casa_dobclean.data import gridder_input, uv_coverage
from casa_dobclean.imaging import beams, interaction, modelling, restoring
from casa_dobclean.imaging.checkpoint import Checkpoint
from casa_dobclean.imaging.interaction import Answer, Snapshot
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.modelling import OVERLAP, count_runs, run_length
from casa_dobclean.imaging.result import Interrupted, PlaneResult, Result
from casa_dobclean.parallel import cluster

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
        or p.solver.sdimage  # whose flux scale is that of all the channels
        or p.weights.weighting == "briggsbwtaper"
        or p.gridding.psfphasecenter != ""
        or p.gridding.gridder == "awproject"  # whose cache is of all the spectral windows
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


@dataclass(frozen=True)
class BlockResult:
    block: Block
    planes: dict[Index, PlaneResult]  # by plane of the whole cube
    major_cycles: int
    findings: list[log.Finding]  # for the process that joins the blocks to say


def make_model(job: Job, ask_user: Callable[[Snapshot], Answer] | None) -> Result:
    """In blocks if the job is a cube that gains by them, or else in one piece."""
    _gather_checkpoints(job)
    parallel, divisible = job.parameters.parallelism.parallel, is_divisible(job)
    if parallel and divisible:
        with contextlib.ExitStack() as stack:
            workers = stack.enter_context(cluster.connect(job.parameters, Path(job.prefix).parent, count_runs(job)))
            parts = divide(job, workers.count)
            return _assemble(job, parts, _then_close(workers.map(image_block, job, parts), stack))
    if parallel and job.parameters.geometry.is_cube:
        log.info("parallel=True has no effect: it shares out the channels of a cube that can be imaged apart")
    if divisible and len(parts := divide(job)) > 1:
        return _assemble(job, parts, (image_block(job, part) for part in parts))
    with interaction.progress_bar("major cycles") as advance:
        return modelling.make_model(job, advance, ask_user)


def image_block(job: Job, kept: range, model: Callable[[Job], Result] = modelling.make_model) -> BlockResult:
    """May run more than once, anywhere: each attempt has its own scratch folder and goes on from the checkpoint."""
    imaged = with_margins(job, kept)
    prefix = str(Path(tempfile.mkdtemp(prefix="block", dir=Path(job.prefix).parent), "image"))
    grid = job.grid.channels(imaged)
    part = dataclasses.replace(
        job,
        parameters=selecting_near(job, grid),
        grid=grid,
        prefix=prefix,
        checkpoint=job.checkpoint and job.checkpoint / f"channels{kept.start}-{kept.stop - 1}-{imaged.start}",
        first_channel=imaged.start,
        idle=idle_channels(job, kept),
        kept=range(kept.start - imaged.start, kept.stop - imaged.start),
    )
    with log.collecting_warnings(quietly=True) as findings:
        result = model(part)
    own = {part.in_cube(index): index for index in grid.indices if part.in_cube(index)[1] in kept}
    if _restores_in_blocks(job):
        restoring.restore_planes(part, list(own.values()))
    for scratch in Path(prefix).parent.glob("image.pr[eo]*"):  # previous models and the wide PSF
        remove(scratch)
    planes = {in_cube: result.planes[index] for in_cube, index in own.items()}
    return BlockResult(Block(prefix, imaged, kept), planes, result.major_cycles, findings)


def _gather_checkpoints(job: Job) -> None:
    """Put what an interrupted run's blocks saved into the whole cube's checkpoint: this run's blocks may be others."""
    for folder in job.checkpoint.glob("channels*-*") if job.checkpoint else ():
        first, last, *margin = map(int, folder.name.removeprefix("channels").split("-"))
        kept = range(first, last + 1)
        # The name ends with the first channel imaged, except in version 1, which fitted each plane alone.
        start = margin[0] if margin else max(first - gridding_margin(job), 0)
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
        with contextlib.closing(outcomes), interaction.progress_bar("blocks", len(parts)) as advance:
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
    for finding in (finding for outcome in outcomes for finding in outcome.findings):
        log.warn(*finding)
    major_cycles = max(outcome.major_cycles for outcome in outcomes)
    result = Result(job, {index: planes[index] for index in job.grid.indices}, major_cycles, _restores_in_blocks(job))
    with job.images() as images:
        for suffix in IMAGES:
            if all(Path(block.prefix + suffix).exists() for block in blocks):
                join(blocks, suffix, images, job.grid)
        beams.mend_beams(images, job)
    return result
