"""One minor cycle's new models, which stand only if a major cycle shows that the misfit did not rise."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.endings import Ending
from casa_dobclean.deconvolve import Step, fit_scene
from casa_dobclean.imaging.layer import View
from casa_dobclean.imaging.posing import Problem
from casa_dobclean.imaging.progress import Progress
from casa_dobclean.imaging.scenes import Scene

# A minor cycle may give up some misfit for a simpler model: as much as a 5σ detection saves, for each component, or
# a part of what the residual's peak stands for. More than both, beyond what pixels cannot hold, is a fault.
RISE_IN_VARIANCES, RISE_IN_PEAKS = 25, 0.25


class Trial:
    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.before: dict[View, Progress] = {}  # of the planes whose model changed
        self._overlap = 0.0  # Σ old residual × change of model
        self._tolerance = 0.0

    def run(self) -> None:
        """Run the minor cycle, and store its models."""
        problems = {view: view.problem() for view in self.scene}
        for view in [view for view, problem in problems.items() if not problem.plane.uv.size]:
            view.progress.stop = Ending.NO_DATA
            del problems[view]
        posed = problems.values()
        steps = fit_scene([p.plane for p in posed], [p.settings for p in posed], [p.state for p in posed])
        for (view, problem), step in zip(problems.items(), steps, strict=True):
            self.take(view, problem, step)

    def stands(self) -> bool:
        """After the major cycle. The misfit changed by exactly -Σ (old residual + new residual) × change of model."""
        overlap = sum(float(np.vdot(view.residual(), view.model() - _previous_model(view))) for view in self.before)
        return -self._overlap - overlap <= self._tolerance

    def undo(self) -> None:
        for view, before in self.before.items():
            view.store(_previous_model(view), before.state)
            view.layer.progress[view.place] = before

    def take(self, view: View, problem: Problem, step: Step) -> None:
        progress, plane = view.progress, problem.plane
        progress.noise, progress.widths = float(step.noise), step.widths or progress.widths
        if step.changed:
            view.layer.previous.save(view.place, plane.model, progress)
            self._tolerance += _tolerated_rise(problem, progress.noise) + step.pixel_misfit
            self._overlap += float(np.vdot(plane.residual, step.model - plane.model))
            self.before[view] = dataclasses.replace(progress)
            view.store(np.nan_to_num(step.model), step.state)
            progress.iterations += int(step.iterations)
        progress.stop = Ending[step.stop.name] if step.stop else None if step.changed else Ending.CONVERGED


def _previous_model(view: View) -> Array:
    saved = view.layer.previous.load(view.place)
    assert saved is not None
    return saved[0]


def _tolerated_rise(problem: Problem, noise: float) -> float:
    plane = problem.plane
    if problem.settings.positive and plane.model.min() < -1e-6 * plane.model.max():
        return math.inf  # giving up a start model's negative flux has its price
    by_noise = RISE_IN_VARIANCES * (2 + len(problem.state.components)) * noise**2
    return max(by_noise, RISE_IN_PEAKS * float(abs(plane.residual).max()) ** 2)
