"""Changes to the model that the parameters ask for once the minor cycles have converged."""

from __future__ import annotations

from casa_dobclean.casa import log
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.endings import Ending
from casa_dobclean.core.problem import State
from casa_dobclean.dobclean.postprocessing import clip_and_blur, hogbom, missing_scales
from casa_dobclean.imaging.loop import Loop
from casa_dobclean.imaging.posing import Problem, dictionary_of, uv_of


def refine(loop: Loop) -> None:
    wanted = loop.job.parameters.postprocessing
    if loop.was_stopped_by_user:
        return
    if wanted.modelclip or wanted.modelblur:
        loop.alter(_clip_and_blur)
        loop.deconvolve()
    if wanted.fillscales:
        loop.alter(_fill)
    if wanted.hogbomniter:
        loop.alter(_hogbom)


def _clip_and_blur(problem: Problem) -> tuple[Array, State]:
    wanted = problem.job.parameters.postprocessing
    if problem.ending in (Ending.NITER, Ending.NMAJOR) and problem.index == (0, 0):
        log.warn("refit-skipped", "niter or nmajor is used up, so the model stays as modelclip and modelblur leave it")
    blur = wanted.modelblur**2 * problem.beam.covariance(problem.job.grid.cell)
    return clip_and_blur(problem.images.read(".model", problem.index), problem.state, wanted.modelclip, blur)


def _fill(problem: Problem) -> tuple[Array, State] | None:
    job, images, index = problem.job, problem.images, problem.index
    model = images.read(".model", index)
    missing = missing_scales(model, dictionary_of(job, images, index), uv_of(job, index))
    addition = job.parameters.postprocessing.fillscales * missing
    if not addition.any():
        log.info(f"fillscales: plane {job.in_cube(index)} has no unmeasured scale between measured ones to fill")
        return None
    filled = model + addition * images.unmasked(".residual", index)
    if problem.settings.positive:
        filled = filled.clip(0)
        filled *= model.clip(0).sum() / (filled.sum() or 1)  # the atoms hold no flux, so nor may their projection
    return filled, problem.state


def _hogbom(problem: Problem) -> tuple[Array, State]:
    p = problem.job.parameters
    return hogbom(problem.plane, p.postprocessing.hogbomniter, p.solver.gain, problem.settings.positive), problem.state
