"""From a job to its finished model and residual, in this process."""

from __future__ import annotations

from collections.abc import Callable

from casa_dobclean.casa import log
from casa_dobclean.core.endings import Ending
from casa_dobclean.core.names import POWER_LAW
from casa_dobclean.core.problem import State, Step
from casa_dobclean.deconvolve.spectra import Brightness, PowerLawSky
from casa_dobclean.dobclean.postprocessing import clip_and_blur, hogbom, missing_scales
from casa_dobclean.imaging import channel_runs, single_dish
from casa_dobclean.imaging.interaction import Answer, Snapshot
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.layer import Layer, Scene, View
from casa_dobclean.imaging.loop import Loop
from casa_dobclean.imaging.posing import dictionary_of, pose, settings_of, uv_of
from casa_dobclean.imaging.result import Result
from casa_dobclean.imaging.trial import Trial


def make_model(
    job: Job,
    on_cycle: Callable[[str], object] = lambda figures: None,
    ask_user: Callable[[Snapshot], Answer] | None = None,
) -> Result:
    """After Ctrl-C it raises `Interrupted`, if a major cycle has finished."""
    with Loop(job, on_cycle, ask_user) as loop:
        try:
            loop.start(single_dish.set_aside)
            loop.deconvolve()
            if all(first.progress.stop is not Ending.USER for first, *_ in loop.scenes):
                _fit_jointly(loop)
                postprocess(loop)
            for terms in loop.fields:
                _write_power_laws(terms)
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


def _fit_jointly(loop: Loop) -> None:
    """Let the planes that have converged learn from each other, for one more major cycle."""
    for run in (run for terms in loop.fields if not loop.limit_reached() for run in channel_runs.joint_steps(terms)):
        trial = loop.new_trial()
        for scene, (brightness, step) in run.items():
            trial.take(scene, brightness.problem, brightness.as_terms(step))
    loop.judge_trials()


def postprocess(loop: Loop) -> None:
    wanted = loop.job.parameters.postprocessing
    loop.keeps_checkpoints = False  # a run that went on from one would alter the model twice
    if any(single_dish.dish_map(first) is not None for first, *_ in loop.scenes):
        loop.alter(single_dish.add_missing_flux)
        loop.deconvolve()
    if wanted.modelclip or wanted.modelblur:
        if any(first.progress.stop in (Ending.NITER, Ending.NMAJOR) for first, *_ in loop.scenes):
            text = "niter or nmajor is used up, so the model stays as modelclip and modelblur leave it"
            log.warn("refit-skipped", text)
        loop.alter(lambda scene: _clip_and_blur(scene, wanted.modelclip, wanted.modelblur))
        loop.deconvolve()
    if wanted.fillscales:
        loop.alter(lambda scene: _fill(scene, wanted.fillscales))
    if wanted.hogbomniter:
        for scenes in loop.groups:
            _hogbom(loop.new_trial(), scenes, wanted.hogbomniter)
        loop.judge_trials()


def _clip_and_blur(scene: Scene, fraction: float, beams: float) -> None:
    first, layer = scene[0], scene[0].layer
    blur = beams**2 * layer.beams[first.place].covariance(layer.job.grid.cell)
    models, state = clip_and_blur([view.model() for view in scene], first.progress.state, fraction, blur)
    for view, model in zip(scene, models, strict=True):
        view.store(model, state if view is first else State())
    first.withdraw_claim(*Ending)


def _fill(scene: Scene, fraction: float) -> None:
    first, job, images = scene[0], scene[0].layer.job, scene[0].layer.images
    model, index = first.model(), first.place
    addition = fraction * missing_scales(model, dictionary_of(job, images, index), uv_of(job, index))
    if not addition.any():
        return log.info(f"fillscales: plane {job.in_cube(index)} has no unmeasured scale between measured ones to fill")
    filled = model + addition * images.unmasked(".residual", index)
    if settings_of(job, index, first.progress).positive:
        filled = filled.clip(0)
        filled *= model.clip(0).sum() / (filled.sum() or 1)  # the atoms hold no flux, so nor may their projection
    for view, term in zip(scene, Brightness(pose(scene)).terms(filled), strict=True):
        view.store(term, view.progress.state)
    return None


def _hogbom(trial: Trial, scenes: list[Scene], niter: int) -> None:
    for scene in scenes:
        brightness = Brightness(problem := pose(scene))
        model = hogbom(brightness.plane, niter, problem.settings.gain, problem.settings.positive)
        trial.take(scene, problem, brightness.as_terms(Step(model, problem.state, True, None, 0, 0.0, ())))


def _write_power_laws(layers: list[Layer]) -> None:
    """Scratch images of the true Taylor coefficients of each part's power law, and of that sky's residual.

    They keep the sidelobes of what the imaged terms cannot hold out of the restored images.
    """
    if len(layers) == 1 or not any(View(layers[0], index).model().any() for index in layers[0].live):
        return
    images = layers[0].images
    names = [[f"{POWER_LAW}{suffix}.tt{term}" for term in range(len(layers))] for suffix in (".model", ".residual")]
    for name in names[0] + names[1]:
        images.create(name, like=".psf")
    for index in layers[0].live:
        sky = PowerLawSky(pose(tuple(View(layer, index) for layer in layers)).planes)
        for own, stack in zip(names, (sky.coefficients, sky.residual), strict=True):
            for name, plane in zip(own, stack, strict=True):
                images.write(name, index, plane)
