"""Outlier fields: those of `outlierfile`, which have names of their own, and those that the run finds."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from pathlib import Path

from casa_dobclean.casa import log
from casa_dobclean.core.names import IMAGES, of_term, with_terms
from casa_dobclean.core.parameters import MAIN_FIELD_ONLY, Parameters
from casa_dobclean.core.records import remove
from casa_dobclean.imaging import outside
from casa_dobclean.imaging.evidence import Evidence
from casa_dobclean.imaging.job import Inheritance, Job
from casa_dobclean.imaging.result import Result
from casa_dobclean.observation import layout
from casa_dobclean.products import continuing, publishing
from casa_dobclean.products.workspace import Workspace

FOUND_SIDE = 64  # pixels: a dozen beams, which hold a double source or one that the band smears
MOST_SEARCHES = 3  # each may uncover sources ten times fainter


def with_outliers(job: Job, plan: publishing.Plan, held: contextlib.ExitStack) -> tuple[Job, list[publishing.Plan]]:
    """Add the fields of `outlierfile`, whose locks `held` takes, and those that the earlier products had found."""
    listed = [_listed(job, parameters, held) for parameters in job.parameters.outliers]
    job = dataclasses.replace(job, outliers=tuple(field for field, _ in listed))
    if ".model" in job.inheritance.images and job.parameters.solver.findoutliers:
        for centre in plan.workspace.manifest().get("outliers", []):
            job = _with_found(job, centre, plan.workspace)
    return job, [own for _, own in listed]


def model_all(job: Job, make_model: Callable[[Job], Result]) -> Evidence:
    """Make the model, and make it again with a field for each source that it shows beyond the image."""
    p = job.parameters
    may_search = p.solver.findoutliers and p.solver.niter and not p.solver.interactive
    may_search = may_search and p.continuing.calcpsf and p.continuing.calcres and outside.has_room_for_outliers(job)
    evidence = Evidence(make_model(job))
    for _ in range(MOST_SEARCHES if may_search else 0):
        if not evidence.is_above_noise or not evidence.sources_beyond:
            break
        _start_again(job)
        job = dataclasses.replace(job, inheritance=dataclasses.replace(job.inheritance, resume=False))
        for source in evidence.sources_beyond:
            if not outside.is_held(job, source.direction):
                log.info(f"Found {source.flux:.3g} Jy beyond the image, at {source.direction}. Starting again with it")
                job = _with_found(job, str(source.direction))
        evidence = Evidence(make_model(job))
    return evidence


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


def _with_found(job: Job, centre: str, earlier: Workspace | None = None) -> Job:
    p, tag = job.parameters, f".outlier{1 + sum(bool(field.tag) for field in job.outliers)}"
    own = dataclasses.replace(p, outliers=()).replace(
        imagename=p.outputs.imagename + tag, phasecenter=centre, imsize=[FOUND_SIDE] * 2,
        pblimit=-abs(p.gridding.pblimit), mask=[], usemask="user", pbmask=0.0, startmodel=[],
        pbcor=False, facets=1, **MAIN_FIELD_ONLY,
    )  # fmt: skip
    with log.collecting_warnings(quietly=True):
        own, grid = layout.lay_out(own, job.profile, job.prefix + tag)
    inheritance = Inheritance()
    if earlier:
        names = {suffix: tag + of_term(suffix, 0 if job.terms > 1 else None) for suffix in IMAGES if suffix != ".mask"}
        present = frozenset(suffix for suffix, name in names.items() if earlier.product(name).exists())
        inheritance = dataclasses.replace(job.inheritance, images=present)
    checkpoint = job.checkpoint and job.checkpoint / tag[1:]
    field = Job(own, job.profile, grid, job.prefix + tag, checkpoint, inheritance, job.gridder_input, tag=tag)
    return dataclasses.replace(job, outliers=(*job.outliers, field))


def _start_again(job: Job) -> None:
    """The model so far holds the sidelobes of what it lacked."""
    for field in job.fields:
        for suffix in with_terms(IMAGES, field.terms):
            remove(Path(field.prefix + suffix))
        for saved in field.checkpoint.glob("**/stokes*.npz") if field.checkpoint else ():
            saved.unlink()
    for scratch in Path(job.prefix).parent.glob(Path(job.prefix).name + ".probe.*"):
        remove(scratch)
