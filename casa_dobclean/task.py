"""The order of one run."""

from __future__ import annotations

import contextlib
import dataclasses

from casa_dobclean.casa import log
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.data import datasets, gridder_input, layout, resources
from casa_dobclean.imaging import alignment, blocks, fitting
from casa_dobclean.imaging.comparison import save_model
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.result import Interrupted, Result
from casa_dobclean.parallel import cluster
from casa_dobclean.products import continuing, crosscheck, publishing, writing
from casa_dobclean.products.workspace import Workspace
from casa_dobclean.report import dialogue, gathering


def image(parameters: Parameters) -> Result:
    """One whole run with checked parameters. It keeps nothing between calls."""
    parameters = publishing.settle_names(parameters)
    if parameters.geometry.imsize:
        resources.check_memory(parameters)
    workspace = Workspace(parameters.outputs.imagename)
    with contextlib.ExitStack() as held, log.collecting_warnings() as findings:
        held.enter_context(workspace.claimed())
        held.enter_context(cluster.sharing_rows(parameters, workspace.work))
        with publishing.explaining_failures(workspace, parameters.selection.vis):
            result = _image_in(workspace, parameters, held, findings)
    return dataclasses.replace(result, findings=tuple(findings))


def _make_model(job: Job) -> Result:
    return blocks.make_model(job, dialogue.asker(job))


def _places(given: list[str], opened: Parameters) -> tuple[int, ...]:
    """Of the opened data sets among those given. One may be given twice, with different selections."""
    places: list[int] = []
    for vis in opened.selection.vis:
        places.append(next(place for place, name in enumerate(given) if name == vis and place not in places))
    return tuple(places)


def _image_in(
    workspace: Workspace, parameters: Parameters, held: contextlib.ExitStack, findings: list[log.Finding]
) -> Result:
    prefix, suffixes = workspace.prefix, publishing.reserve(parameters, workspace)
    imports, given = datasets.imported_suffixes(parameters), parameters.selection.vis
    parameters, profile = datasets.examine(datasets.open_data(parameters, prefix))
    places = _places([prefix + imports[n] if n in imports else vis for n, vis in enumerate(given)], parameters)
    parameters, grid = layout.lay_out(parameters, profile, prefix)
    plan = publishing.Plan(workspace, suffixes, continuing.describe(parameters, profile, grid, workspace.manifest()))
    inheritance = continuing.inherit(parameters, workspace, plan.record, grid)
    parameters = layout.with_primary_beam(parameters, profile, grid, workspace.work)
    original = parameters = layout.with_inputs_checked(parameters, grid, workspace.work)
    workspace.begin(plan.record, inheritance.resume)

    parameters = datasets.tidied(parameters, profile, prefix)
    layout.prepare_gridder(parameters, profile, grid)
    gridded = gridder_input.prepare(parameters, profile, grid, prefix)
    job = Job(parameters, profile, grid, prefix, workspace.checkpoint, inheritance, gridded, places=places)
    job, others = publishing.with_outliers(job, plan, held)

    result = None
    try:
        job, shifts = alignment.aligned(job, _make_model)
        result = fitting.fit(job, _make_model)
        result = dataclasses.replace(result, gains={**result.gains, "shifts": shifts}) if shifts else result
        result = writing.write_products(result)
        result = crosscheck.add_halves(result, original, image)
        if parameters.outputs.report:
            gathering.write(dataclasses.replace(result, findings=tuple(findings)))
        if parameters.outputs.savemodel != "none":
            save_model(result.job, original)
    except KeyboardInterrupt as interruption:
        if last_good := interruption.result if isinstance(interruption, Interrupted) else result:
            publishing.salvage(last_good, [plan, *others])
        raise KeyboardInterrupt from None
    result = publishing.publish(result, [plan, *others])
    log.info(f"Stopped: {result.ending.description}. Model flux {result.flux:.5g} Jy")
    return result
