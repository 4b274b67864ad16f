"""New models, which stand only if a major cycle shows that the misfit did not rise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.problem import Ending, Problem, Step
from casa_dobclean.deconvolve.spectra import fit_terms
from casa_dobclean.imaging.checkpoint import Progress
from casa_dobclean.imaging.layer import Layer, Scene, View, pose

# A minor cycle may give up some misfit for a simpler model: as much as a 5σ detection saves, for each component, or
# a part of what the residual's peak stands for. More than both, beyond what pixels cannot hold, is a fault.
RISE_IN_VARIANCES, RISE_IN_PEAKS = 25, 0.25
BEYOND_THE_PSF = 2  # how much higher its sidelobes may be at another field, or with that field's own source on top
MOST_CROSSTALK = 0.5  # so that the brightest field always has room for a step


class Trial:
    def __init__(self) -> None:
        self.scenes: list[Scene] = []  # whose models changed
        self._before: dict[View, Progress] = {}
        self._overlap = 0.0  # Σ old residual × change of model
        self._tolerance = 0.0

    def run(self, scenes: list[Scene]) -> None:
        """A minor cycle for each of `scenes` that is not finished."""
        due = [scene for scene in scenes if scene[0].progress.stop is None]
        peaks = {first: first.peak() for first, *_ in due if len(scenes) > 1}
        for scene in due:
            self._fit(scene, _crosstalk(scene[0].layer, peaks))
        peaks = {first: peak for first, peak in peaks.items() if first in self._before}
        for scene in scenes:  # a field is not finished while another's sidelobes change in it
            if _crosstalk(scene[0].layer, peaks) > scene[0].progress.noise / 2:
                scene[0].withdraw_claim(Ending.CONVERGED, Ending.NSIGMA)

    def take(self, scene: Scene, problem: Problem, steps: Sequence[Step]) -> None:
        """Store the models of `steps`, if they changed."""
        if not any(step.changed for step in steps):
            return
        self.scenes.append(scene)
        for view, plane, step in zip(scene, problem.planes, steps, strict=True):
            model = np.nan_to_num(step.model) * ~view.layer.mask.covered
            view.layer.previous.save(view.place, plane.model, view.progress)
            self._tolerance += _tolerated_rise(view, plane.residual, step) + step.given_up
            self._overlap += float(np.vdot(plane.residual, model - plane.model))
            self._before[view] = replace(view.progress)
            view.store(model, step.state)
            view.progress.iterations += int(step.iterations)
        old = problem.planes[0].model
        if problem.settings.positive and problem.state.model_flux is None and old.min() < -1e-6 * old.max():
            self._tolerance = math.inf  # giving up a start model's negative flux has its price

    def stands(self) -> bool:
        """After the major cycle. The misfit changed by exactly -Σ (old residual + new residual) × change of model."""
        overlap = sum(float(np.vdot(view.residual(), view.model() - _previous_model(view))) for view in self._before)
        return -self._overlap - overlap <= self._tolerance

    def undo(self) -> None:
        for view, before in self._before.items():
            view.store(_previous_model(view), before.state)
            view.layer.progress[view.place] = before
            view.withdraw_claim(*Ending)

    def reject(self) -> None:
        """Undo it, and trust the Hessian less from now on."""
        self.undo()
        for first, *_ in self.scenes:
            first.progress.retries += 1
        first = self.scenes[0][0]
        log.info(f"The misfit rose in plane {first.layer.job.in_cube(first.place)}, so its last step was undone")

    def _fit(self, scene: Scene, crosstalk: float) -> None:
        first, problem = scene[0], pose(scene)
        plane, progress = problem.planes[0], scene[0].progress
        if not plane.uv.size:
            return first.claim(Ending.NO_DATA, plane.residual)
        if is_held := crosstalk > problem.settings.threshold:
            problem = replace(problem, settings=replace(problem.settings, threshold=crosstalk))
        step, *_ = steps = fit_terms(problem)
        progress.widths = step.widths or progress.widths
        self.take(scene, problem, steps)
        ending = step.stop or (None if step.changed else Ending.CONVERGED)
        if ending is None or (is_held and ending is Ending.THRESHOLD):
            first.withdraw_claim(*Ending)
            ending = None
        change = np.array([new.model - old.model for new, old in zip(steps, problem.planes, strict=True)], np.float32)
        dirty = plane.hessian(change) if ending and step.changed else np.zeros_like(change)
        for view, old, new, subtracted in zip(scene, problem.planes, steps, dirty, strict=True):
            view.progress.noise = float(new.noise)
            if ending:
                view.claim(ending, old.residual - subtracted * plane.valid)
        return None


def _crosstalk(layer: Layer, residuals: dict[View, float]) -> float:
    """Jy/beam that the peaks of other fields' `residuals` may put into this one."""
    peaks = [peak for view, peak in residuals.items() if view.layer is not layer]
    return max(peaks) * min(BEYOND_THE_PSF * layer.hessians.far_sidelobe, MOST_CROSSTALK) if peaks else 0.0


def _previous_model(view: View) -> Array:
    saved = view.layer.previous.load(view.place)
    assert saved is not None
    return saved[0]


def _tolerated_rise(view: View, residual: Array, step: Step) -> float:
    by_noise = RISE_IN_VARIANCES * (2 + len(view.progress.state.components)) * step.noise**2
    return max(by_noise, RISE_IN_PEAKS * float(abs(residual).max()) ** 2)
