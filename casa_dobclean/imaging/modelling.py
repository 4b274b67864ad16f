"""From a job to its finished model and residual, in this process."""

from __future__ import annotations

from collections.abc import Callable

from casa_dobclean.imaging import refinement
from casa_dobclean.imaging.interaction import Answer, Snapshot
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.loop import Loop
from casa_dobclean.imaging.result import Result


def make_model(
    job: Job,
    on_cycle: Callable[[str], object] = lambda figures: None,
    ask_user: Callable[[Snapshot], Answer] | None = None,
) -> Result:
    """After Ctrl-C it raises `Interrupted`, if a major cycle has finished."""
    with Loop(job, on_cycle, ask_user) as loop:
        try:
            loop.start()
            loop.deconvolve()
            loop.fit_jointly()
            refinement.refine(loop)
            loop.write_power_laws()
            return loop.finish()
        except KeyboardInterrupt:
            raise loop.interruption() from None


def grid_saved_model(job: Job) -> Result:
    """The same images as `make_model` writes, for the model as far as it has come."""
    with Loop(job) as loop:
        loop.start()
        if job.parameters.solver.niter:
            loop.update_masks()
        return loop.finish()
