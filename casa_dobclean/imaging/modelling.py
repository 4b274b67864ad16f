"""From a job to its finished model and residual, in this process."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from casa_dobclean.casa import log
from casa_dobclean.core.names import POWER_LAW, SAVED_LAW, SAVED_TERMS
from casa_dobclean.core.problem import Ending, State, Step
from casa_dobclean.deconvolve.joint.sharing import FEWEST_CHANNELS, fit_together
from casa_dobclean.deconvolve.spectra import Brightness, PowerLawSky
from casa_dobclean.dobclean.postprocessing import clip_and_blur, hogbom, missing_scales
from casa_dobclean.imaging import single_dish
from casa_dobclean.imaging.interaction import Answer, Snapshot
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.layer import Layer, Scene, View, dictionary_of, pose, settings_of, uv_of
from casa_dobclean.imaging.loop import Loop
from casa_dobclean.imaging.result import Result
from casa_dobclean.imaging.trial import Trial

OVERLAP = 3  # channels that a run sees on each side of its own: over two widths of the narrowest shared line
RUN_LENGTHS = (32, 16, 8)
USUAL_PIXELS, MOST_PIXELS = 2**23, 2**26  # in a run. Each takes 50 to 150 bytes.
DISH_TURNS = 3
SETTLED = 6  # times the noise: a residual below this is as good as converged


def run_length(job: Job) -> int:
    """How many channels are fitted together, not counting the overlap; 1 if each is fitted alone.

    Runs start at multiples of this in the whole cube, so the model does not depend on how the cube is cut into blocks.
    """
    pixels = math.prod(job.grid.full_shape[:3])
    is_too_large = pixels * (RUN_LENGTHS[-1] + 2 * OVERLAP) > MOST_PIXELS
    if not _is_joint(job) or is_too_large or len(job.grid.frequencies) < FEWEST_CHANNELS:
        return 1
    return next((length for length in RUN_LENGTHS if length * pixels <= USUAL_PIXELS), RUN_LENGTHS[-1])


def count_runs(job: Job) -> int:
    return math.ceil(len(job.grid.frequencies) / run_length(job))


def joint_steps(terms: list[Layer]) -> Iterator[dict[Scene, tuple[Brightness, Step]]]:
    """For each run of channels, the new models of its planes, which have all stopped by themselves.

    A run is handed over only when the next has been read, so that each sees its neighbours as they were fitted alone.
    """
    layer, job = terms[0], terms[0].job
    if not _is_joint(job) or _is_as_inherited(layer):
        return
    waiting: dict[Scene, tuple[Brightness, Step]] = {}
    for own, seen in _runs(job):
        scenes = {
            (job.grid.stokes[index[0]], index[1]): tuple(View(each, index) for each in terms)
            for index in layer.live
            if index[1] in seen
        }
        if len(scenes) < 2:
            continue
        skies = {label: Brightness(pose(scene)) for label, scene in scenes.items() if _is_settled(scene[0])}
        yield waiting
        posed = {label: (sky.plane, sky.problem.settings, sky.problem.state) for label, sky in skies.items()}
        steps = fit_together(posed) if posed else {}
        waiting = {scenes[label]: (skies[label], step) for label, step in steps.items() if label[1] in own}
    yield waiting


def _is_joint(job: Job) -> bool:
    solver = job.parameters.solver
    return solver.joint and solver.refit and solver.niter != 0


def _is_as_inherited(layer: Layer) -> bool:
    """Whether an earlier run left this very model, and so has fitted it jointly if it was asked to."""
    is_inherited = ".model" in layer.job.inheritance.images and not layer.job.starts_elsewhere
    return is_inherited and all(len(progress.history) < 2 for progress in layer.progress.values())


def _runs(job: Job) -> Iterator[tuple[range, range]]:
    """Each run's own channels, and those that it sees. They are counted from the job's first."""
    length, wanted = run_length(job), job.kept or range(len(job.grid.frequencies))
    overlap = OVERLAP if length > 1 else 0
    for start in wanted[::length]:
        stop = min(start + length, wanted.stop)
        # A block's margins take the joint models too, since interpolation lets them reach its own channels.
        own = range(start - overlap * (start == wanted.start), stop + overlap * (stop == wanted.stop))
        yield own, range(start - overlap, stop + overlap)


def _is_settled(view: View) -> bool:
    """A plane that a limit cut short stays as the user asked for it."""
    if view.progress.stop in (Ending.THRESHOLD, Ending.NSIGMA):
        return view.peak() < SETTLED * view.progress.noise
    return view.progress.stop is Ending.CONVERGED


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
    for run in (run for terms in loop.fields if not loop.limit_reached() for run in joint_steps(terms)):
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
    if loop.job.parameters.solver.sdimage and loop.job.parameters.solver.niter:
        _fit_dish(loop)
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


def _fit_dish(loop: Loop) -> None:
    """The widest scales and the rest take turns, until the rest has nothing to add."""
    for turn in range(DISH_TURNS):
        loop.alter(single_dish.DishFit([scene for scene in loop.scenes if scene[0].layer.job is loop.job]))
        done = [first.progress.iterations for first, *_ in loop.scenes]
        loop.deconvolve()
        if turn and done == [first.progress.iterations for first, *_ in loop.scenes]:
            return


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
    count = SAVED_TERMS if layers[0].job.parameters.outputs.savepowerlaws else 0
    if len(layers) == 1 or not (count or any(View(layers[0], index).model().any() for index in layers[0].live)):
        return
    images = layers[0].images
    names = [[f"{POWER_LAW}{suffix}.tt{term}" for term in range(len(layers))] for suffix in (".model", ".residual")]
    names.append([f"{SAVED_LAW}.model.tt{term}" for term in range(count)])
    for name in names[0] + names[1] + names[2]:
        images.create(name, like=".psf")
    for index in layers[0].live:
        sky = PowerLawSky(pose(tuple(View(layer, index) for layer in layers)).planes)
        for own, stack in zip(names, (sky.coefficients, sky.residual, sky.series(count)), strict=True):
            for name, plane in zip(own, stack, strict=True):
                images.write(name, index, plane)
