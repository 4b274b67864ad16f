"""Outlier fields: those of `outlierfile`, which have names of their own, and those that the run finds."""

from __future__ import annotations

import contextlib
import dataclasses

from casa_dobclean.casa import log
from casa_dobclean.core.names import IMAGES, of_term
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.outlier_search import with_field
from casa_dobclean.observation import layout
from casa_dobclean.products import continuing, publishing
from casa_dobclean.products.workspace import Workspace


def with_outliers(job: Job, plan: publishing.Plan, held: contextlib.ExitStack) -> tuple[Job, list[publishing.Plan]]:
    """Add the fields of `outlierfile`, whose locks `held` takes, and those that the earlier products had found."""
    listed = [_listed(job, parameters, held) for parameters in job.parameters.outliers]
    job = dataclasses.replace(job, outliers=tuple(field for field, _ in listed))
    if ".model" in job.inheritance.images and job.parameters.solver.findoutliers:
        for centre in plan.workspace.manifest().get("outliers", []):
            job = _with_earlier(job, centre, plan.workspace)
    return job, [own for _, own in listed]


def _listed(job: Job, own: Parameters, held: contextlib.ExitStack) -> tuple[Job, publishing.Plan]:
    main = job.parameters.geometry
    sizes = {"imsize": own.geometry.imsize or main.imsize, "cell": own.geometry.cell or main.cell}
    own = publishing.settle_names(dataclasses.replace(own, selection=job.parameters.selection))
    workspace = held.enter_context(Workspace(own.outputs.imagename).claimed())
    suffixes = publishing.reserve(own, workspace)
    with log.collecting_warnings(quietly=True):  # what there is to say of the data has been said
        own, grid = layout.lay_out(own.replace(stokes=main.stokes, **sizes), job.profile, workspace.prefix)
    plan = publishing.Plan(workspace, suffixes, continuing.describe(own, job.profile, grid, workspace.manifest()))
    inheritance = continuing.inherit(own, workspace, plan.record, grid)
    own = layout.with_inputs_checked(own, grid, workspace.work)
    workspace.begin(plan.record, inheritance.resume)
    return Job(own, job.profile, grid, workspace.prefix, workspace.checkpoint, inheritance, job.gridder_input), plan


def _with_earlier(job: Job, centre: str, earlier: Workspace) -> Job:
    field = with_field(job, centre).outliers[-1]
    term = job.parameters.gridding.label()
    names = {suffix: field.tag + of_term(suffix, term) for suffix in IMAGES if suffix != ".mask"}
    present = frozenset(suffix for suffix, name in names.items() if earlier.product(name).exists())
    field = dataclasses.replace(field, inheritance=dataclasses.replace(job.inheritance, images=present))
    return dataclasses.replace(job, outliers=(*job.outliers, field))
