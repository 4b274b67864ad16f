"""Small further fields, for the sources that a model shows beyond the image."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from casa_dobclean.casa import log
from casa_dobclean.core.names import IMAGES, with_terms
from casa_dobclean.core.parameters import MAIN_FIELD_ONLY
from casa_dobclean.core.records import remove
from casa_dobclean.data import layout
from casa_dobclean.imaging import outliers
from casa_dobclean.imaging.diagnostics import Diagnostics
from casa_dobclean.imaging.job import Inheritance, Job
from casa_dobclean.imaging.result import Result

FOUND_SIDE = 64  # pixels: a dozen beams, which hold a double source or one that the band smears
MOST_SEARCHES = 3  # each may uncover sources ten times fainter


def model_all(job: Job, make_model: Callable[[Job], Result]) -> Diagnostics:
    """Make the model, and make it again with a field for each source that it shows beyond the image."""
    p = job.parameters
    may_search = p.solver.findoutliers and p.solver.niter and not p.solver.interactive
    may_search = may_search and p.continuing.calcpsf and p.continuing.calcres and outliers.has_room_for_outliers(job)
    evidence = Diagnostics(make_model(job))
    for _ in range(MOST_SEARCHES if may_search else 0):
        if not evidence.is_above_noise or not evidence.sources_beyond:
            break
        _start_again(job)
        job = dataclasses.replace(job, inheritance=dataclasses.replace(job.inheritance, resume=False))
        for source in evidence.sources_beyond:
            if not outliers.is_held(job, source.direction):
                log.info(f"Found {source.flux:.3g} Jy beyond the image, at {source.direction}. Starting again with it")
                job = with_field(job, str(source.direction))
        evidence = Diagnostics(make_model(job))
    return evidence


def with_field(job: Job, centre: str, **sizes: Any) -> Job:
    """The job with one more field, which has its cell and a few beams a side unless `imsize` or `cell` is given."""
    p, tag = job.parameters, f".outlier{1 + sum(bool(field.tag) for field in job.outliers)}"
    imsize = [min(FOUND_SIDE, side) for side in job.grid.shape]  # or CASA would weigh the data on its grid
    own = dataclasses.replace(p, outliers=()).replace(
        imagename=p.outputs.imagename + tag, phasecenter=centre, imsize=imsize,
        pblimit=-abs(p.gridding.pblimit), mask=[], usemask="user", pbmask=0.0, startmodel=[],
        pbcor=False, facets=1, **MAIN_FIELD_ONLY,
    ).replace(**sizes)  # fmt: skip
    with log.collecting_warnings(quietly=True):
        own, grid = layout.lay_out(own, job.profile, job.prefix + tag)
    checkpoint = job.checkpoint and job.checkpoint / tag[1:]
    field = Job(own, job.profile, grid, job.prefix + tag, checkpoint, Inheritance(), job.gridder_input, tag=tag)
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
