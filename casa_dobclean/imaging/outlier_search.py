"""Small further fields, for the sources that a model shows beyond the image."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from pathlib import Path

from casa_dobclean.core.names import IMAGES, with_terms
from casa_dobclean.core.records import remove
from casa_dobclean.imaging import outliers
from casa_dobclean.imaging.diagnostics import Diagnostics
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.result import Result

MOST_SEARCHES = 3  # each may uncover sources ten times fainter


def model_all(job: Job, make_model: Callable[[Job], Result]) -> Diagnostics:
    """Make the model, and make it again with a field for each source that it shows beyond the image."""
    p = job.parameters
    evidence = Diagnostics(make_model(job))
    for _ in range(MOST_SEARCHES if p.solver.niter and not p.solver.interactive else 0):
        if not evidence.is_above_noise or not (grown := outliers.extended(job, evidence.sources_beyond)):
            break
        _start_again(job)
        job = dataclasses.replace(grown, inheritance=dataclasses.replace(job.inheritance, resume=False))
        evidence = Diagnostics(make_model(job))
    return evidence


def _start_again(job: Job) -> None:
    """The model so far holds the sidelobes of what it lacked."""
    for field in job.fields:
        for suffix in with_terms(IMAGES, field.terms):
            remove(Path(field.prefix + suffix))
        for saved in field.checkpoint.glob("**/stokes*.npz") if field.checkpoint else ():
            saved.unlink()
    for scratch in Path(job.prefix).parent.glob(Path(job.prefix).name + ".probe.*"):
        remove(scratch)
