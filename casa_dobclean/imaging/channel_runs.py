"""Which planes are fitted together, once each has been fitted alone: the Stokes planes of a run of channels."""

from __future__ import annotations

import math
from collections.abc import Iterator

from casa_dobclean.core.endings import Ending
from casa_dobclean.core.problem import Step
from casa_dobclean.deconvolve.joint.together import FEWEST_CHANNELS, fit_together
from casa_dobclean.deconvolve.spectra import Brightness
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.layer import Layer, Scene, View
from casa_dobclean.imaging.posing import pose

OVERLAP = 3  # channels that a run sees on each side of its own: over two widths of the narrowest shared line
RUN_LENGTHS = (32, 16, 8)
USUAL_PIXELS, MOST_PIXELS = 2**23, 2**26  # in a run. Each takes 50 to 150 bytes.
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
