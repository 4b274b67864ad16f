"""The order of one run."""

from __future__ import annotations

import contextlib
import errno
import itertools
import shutil
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

from casa_dobclean.casa import log
from casa_dobclean.casa.foreign import StartModel
from casa_dobclean.casa.imager import plan_grid
from casa_dobclean.casa.masks import as_images
from casa_dobclean.casa.tools import reason
from casa_dobclean.casa.visibilities import damaged
from casa_dobclean.errors import DobcleanError
from casa_dobclean.task import (
    blocks,
    data,
    division,
    feedback,
    finish,
    geometry,
    interrupts,
    postprocess,
    products,
    resources,
    supply,
)
from casa_dobclean.task.job import Job
from casa_dobclean.task.parameters import Parameters
from casa_dobclean.task.run import Run
from casa_dobclean.task.summary import summarise
from casa_dobclean.task.workspace import Workspace, remove

NEARLY_FULL = 2**20  # bytes


def image(parameters: Parameters) -> dict[str, Any]:
    """One whole run with checked parameters. It keeps nothing between calls, so a run may start others."""
    if not parameters.restart and not parameters.overwrite:
        parameters = parameters.replace(imagename=products.next_free_name(parameters.imagename))
        log.info(f"restart=False: writing to {parameters.imagename}")
    if parameters.startmodel == [parameters.imagename + ".model"] and not parameters.overwrite:
        parameters = parameters.replace(startmodel=[])
    if parameters.imsize:
        resources.check_memory(parameters)
    with Workspace(parameters.imagename).claimed() as workspace, _explaining_failures(workspace, parameters.vis):
        return _image_in(workspace, parameters)


def _image_in(workspace: Workspace, parameters: Parameters) -> dict[str, Any]:
    suffixes = products.planned(parameters) + _imports_to_keep(workspace, parameters)
    products.check_replaceable(parameters, workspace, suffixes)
    resources.require_disk(workspace.folder, resources.DISK_PER_RUN)
    parameters, survey = data.survey_data(data.open_data(parameters, workspace.prefix))
    parameters = geometry.complete(parameters, survey)
    resources.check_memory(parameters)
    grid = plan_grid(supply.outlined(parameters, workspace.prefix), workspace.prefix)
    geometry.check_centre(parameters, survey, grid)
    geometry.check_channels(parameters, survey, grid)
    resources.check_disk(workspace.folder, grid)
    record = products.describe(parameters, survey, grid)
    inheritance = products.inherit(parameters, workspace, record, grid)
    parameters = parameters.replace(mask=as_images(parameters.mask, grid, workspace.work))
    for path in parameters.startmodel:
        StartModel(path, grid).close()
    workspace.begin(record, inheritance.resume)

    original = parameters
    parameters = data.tidied(parameters, survey, workspace.prefix)
    calibration = {}
    if parameters.selfcal:
        from casa_dobclean.task import selfcal

        parameters, calibration["selfcal"] = selfcal.calibrate(parameters, workspace.prefix)
        parameters, survey = data.survey_data(parameters)
    gridded = supply.prepare(parameters, survey, grid, workspace.prefix)
    with Run(Job(parameters, survey, grid, workspace.prefix, workspace.checkpoint, inheritance, gridded)) as run:
        try:
            _make_model(run)
            summary = _describe(run, calibration)
            if parameters.savemodel != "none":
                finish.save_model(run, original)
        except KeyboardInterrupt:
            _salvage(run, workspace, record, suffixes)
            raise
        _publish(run, workspace, record, suffixes)
    log.info(f"Stopped: {summary['stopDescription']}. Model flux {summary['flux']:.5g} Jy")
    return summary


def _make_model(run: Run) -> None:
    job = run.job
    blocks.gather_checkpoints(job)
    if run.parameters.parallel and not division.is_divisible(job):
        log.info("parallel=True has no effect: it shares out the channels of a cube that can be imaged apart")
    if run.parameters.parallel and division.is_divisible(job):
        from casa_dobclean.task import cluster

        with contextlib.ExitStack() as stack:
            workers = stack.enter_context(cluster.connect(job))
            parts = division.divide(job, workers.count)
            blocks.assemble(run, parts, _then_close(workers.map(blocks.image_block, job, parts, _deconvolve), stack))
    elif division.is_divisible(job) and len(parts := division.divide(job)) > 1:
        blocks.assemble(run, parts, (blocks.image_block(job, part, _deconvolve) for part in parts))
    else:
        with feedback.progress_bar("major cycles") as advance:
            run.on_cycle = lambda run: advance(feedback.log_cycle(run))
            if run.parameters.interactive:
                from casa_dobclean.task.interactive import Dialogue

                run.ask_user = Dialogue(run).ask
            run.start()
            _deconvolve(run)


def _then_close(
    outcomes: Iterator[blocks.Outcome], workers: contextlib.ExitStack
) -> Generator[blocks.Outcome, None, None]:
    """Let the workers go as soon as they have finished, or are no longer waited for."""
    with workers:
        yield from outcomes


def _deconvolve(run: Run) -> None:
    run.deconvolve()
    run.checkpoint = None  # a run that goes on from here must not post-process twice
    postprocess.refine(run)


def _describe(run: Run, calibration: dict[str, Any]) -> dict[str, Any]:
    """Write all that follows from the final model, and return the summary."""
    if not run.live:
        raise geometry.outside_the_data(run.parameters, run.survey, run.grid)
    finish.write_products(run)
    summary = summarise(run) | calibration | postprocess.write_products(run)
    if run.parameters.report:
        from casa_dobclean.task import reporting

        summary["warnings"] = reporting.write(run, summary)
    return summary


def _salvage(run: Run, workspace: Workspace, record: dict[str, Any], suffixes: list[str]) -> None:
    """After Ctrl-C, publish the last good major cycle."""
    if not run.is_started:
        return
    log.warn("Interrupted: writing the products of the last major cycle. The same call goes on from them")
    run.return_to_last_good()
    run.release()
    for suffix in itertools.chain(*products.ON_REQUEST.values()):  # they may be half written
        remove(Path(run.path(suffix)))
    finish.write_products(run)
    _publish(run, workspace, record, suffixes)


def _publish(run: Run, workspace: Workspace, record: dict[str, Any], suffixes: list[str]) -> None:
    states = {run.tally(index).key: progress.to_dict() for index, progress in run.progress.items()}
    empty = all(run.tally(index).is_empty for index in run.indices)
    run.release()
    new = list(filter(run.images.exists, suffixes))
    kept, stale = products.left_over(run.parameters, workspace, new, changed=run.changed)
    products.check_replaceable(run.parameters, workspace, new + stale)
    with interrupts.deferred():
        workspace.publish(new, stale, record | {"products": new + kept, "empty": empty}, states)


def _imports_to_keep(workspace: Workspace, parameters: Parameters) -> list[str]:
    """An earlier import stays as it is, since the user may have worked on it."""
    renew = parameters.overwrite or parameters.savemodel != "none"
    return [s for s in data.imported_suffixes(parameters).values() if renew or not workspace.product(s).exists()]


@contextlib.contextmanager
def _explaining_failures(workspace: Workspace, data_sets: list[str]) -> Iterator[None]:
    """Turn failures in CASA and in the system into errors that say what to do."""
    try:
        yield
    except MemoryError:
        raise DobcleanError("The run is out of memory. Use a smaller imsize, or a larger machine") from None
    except (RuntimeError, OSError) as error:
        folder = Path(workspace.imagename).parent
        no_space = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        if "is full" not in str(error) and (no_space or shutil.disk_usage(folder).free < NEARLY_FULL):
            raise resources.disk_full(folder, reason(error)) from error
        if isinstance(error, DobcleanError):
            raise
        for vis in data_sets:
            if f"{vis}/" in str(error):
                raise damaged(vis, error) from None
        raise DobcleanError(f"The run failed: {reason(error)}. The earlier products are untouched") from error
