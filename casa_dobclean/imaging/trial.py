"""One minor cycle's new models, which stand only if a major cycle shows that the misfit did not rise."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.endings import Ending
from casa_dobclean.core.problem import Step
from casa_dobclean.deconvolve.scene import fit_scene
from casa_dobclean.imaging.checkpoint import Progress
from casa_dobclean.imaging.layer import Layer, View
from casa_dobclean.imaging.posing import Problem

# A minor cycle may give up some misfit for a simpler model: as much as a 5σ detection saves, for each component, or
# a part of what the residual's peak stands for. More than both, beyond what pixels cannot hold, is a fault.
RISE_IN_VARIANCES, RISE_IN_PEAKS = 25, 0.25
MOST_CROSSTALK = 0.5  # so that the brightest field always has room for a step

Scene = tuple[View, ...]


def due_trials(fields: list[list[Layer]]) -> list[Trial]:
    """For the scenes that are not finished. `fields` has a layer for each Taylor term of each field."""
    scenes = [tuple(View(layer, index) for layer in terms) for terms in fields for index in terms[0].live]
    if len(fields) == 1:
        return [Trial([scene]) for scene in scenes if _is_active(scene)]
    # Fields lie in each other's sidelobes, so only their summed misfit means anything.
    sidelobe = min(fields[0][0].poser.optics.far_sidelobe(), MOST_CROSSTALK)
    return [Trial(scenes, sidelobe)] if any(map(_is_active, scenes)) else []


class Trial:
    def __init__(self, scenes: list[Scene], sidelobe: float = 0.0) -> None:
        """`sidelobe` is the share of one field's peak that may show in another."""
        self.scenes, self._sidelobe = scenes, sidelobe
        self.before: dict[View, Progress] = {}  # of the planes whose model changed
        self._overlap = 0.0  # Σ old residual × change of model
        self._tolerance = 0.0

    def run(self) -> None:
        """Run the minor cycle, and store its models."""
        active = list(filter(_is_active, self.scenes))
        crosstalk = {scene: self._crosstalk(scene, active) for scene in self.scenes}
        for scene in active:
            self._fit(scene, crosstalk[scene])
        changed = [scene for scene in active if any(view in self.before for view in scene)]
        for scene in self.scenes:
            level = self._crosstalk(scene, changed)
            for view in scene:  # a field is not finished while another's sidelobes change in it
                if level > view.progress.noise / 2 and view.progress.stop in (Ending.CONVERGED, Ending.NSIGMA):
                    view.progress.stop = None

    def stands(self) -> bool:
        """After the major cycle. The misfit changed by exactly -Σ (old residual + new residual) × change of model."""
        overlap = sum(float(np.vdot(view.residual(), view.model() - _previous_model(view))) for view in self.before)
        return -self._overlap - overlap <= self._tolerance

    def undo(self) -> None:
        for view, before in self.before.items():
            view.store(_previous_model(view), before.state)
            view.layer.progress[view.place] = before

    def _crosstalk(self, scene: Scene, others: list[Scene]) -> float:
        """Jy/beam that the residuals of other fields may put into this scene."""
        views = [other[0] for other in others if other[0].layer.job is not scene[0].layer.job]
        return self._sidelobe * max((view.progress.history[-1].peak_in_mask for view in views), default=0)

    def _fit(self, scene: Scene, crosstalk: float) -> None:
        problems = {view: view.problem() for view in scene}
        for view in [view for view, problem in problems.items() if not problem.plane.uv.size]:
            view.progress.stop = Ending.NO_DATA
            del problems[view]
        if not (posed := list(problems.values())):
            return
        is_held = crosstalk > posed[0].settings.threshold
        settings = [dataclasses.replace(p.settings, threshold=crosstalk) if is_held else p.settings for p in posed]
        terms = posed[0].response if posed[0].job.terms > 1 else None
        steps = fit_scene([p.plane for p in posed], settings, [p.state for p in posed], terms=terms)
        for (view, problem), step in zip(problems.items(), steps, strict=True):
            self.take(view, problem, step)
            if is_held and view.progress.stop is Ending.THRESHOLD:
                view.progress.stop = None

    def take(self, view: View, problem: Problem, step: Step) -> None:
        progress, plane = view.progress, problem.plane
        progress.noise, progress.widths = float(step.noise), step.widths or progress.widths
        if step.changed:
            model = np.nan_to_num(step.model) * ~view.layer.mask.covered
            view.layer.previous.save(view.place, plane.model, progress)
            self._tolerance += _tolerated_rise(problem, progress.noise) + step.pixel_misfit + step.left_out_misfit
            self._overlap += float(np.vdot(plane.residual, model - plane.model))
            self.before[view] = dataclasses.replace(progress)
            view.store(model, step.state)
            progress.iterations += int(step.iterations)
        progress.stop = Ending[step.stop.name] if step.stop else None if step.changed else Ending.CONVERGED


def _is_active(scene: Scene) -> bool:
    return any(view.progress.stop is None for view in scene)


def _previous_model(view: View) -> Array:
    saved = view.layer.previous.load(view.place)
    assert saved is not None
    return saved[0]


def _tolerated_rise(problem: Problem, noise: float) -> float:
    plane = problem.plane
    if problem.settings.positive and problem.state.model_flux is None and plane.model.min() < -1e-6 * plane.model.max():
        return math.inf  # giving up a start model's negative flux has its price
    by_noise = RISE_IN_VARIANCES * (2 + len(problem.state.components)) * noise**2
    return max(by_noise, RISE_IN_PEAKS * float(abs(plane.residual).max()) ** 2)
