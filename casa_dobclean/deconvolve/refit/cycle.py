"""Passes of finding, admitting, refitting and pruning, until nothing significant is left."""

from __future__ import annotations

import math

import numpy as np

from ..dictionary import Dictionary
from ..problem import Array, Plane, Settings, State, Step, Stop, no_components
from ..statistics import image_noise
from . import noise as noise_model
from . import proposals, selection
from .bands import Finder
from .field import Field, Group
from .patch import Patch, within
from .pixels import output_image, plain_image
from .tune import T


class Fit:
    """Components, and the residual that they leave of `data`, as the passes go by."""

    def __init__(self, field: Field, finder: Finder, plane: Plane, settings: Settings, rows: Array, residual: Array) -> None:
        self._field, self._finder, self._settings, self._thermal = field, finder, settings, plane.thermal_noise
        self._valid = plane.valid
        self.rows, self.residual = rows, residual
        self.added, self.gained, self.passes = 0, 0.0, 0
        self.floor = T["floor"] * settings.psf_error * float(np.abs(plane.residual).max())
        self.level = max(self._thermal, self.floor)
        self._damping = 1e-3
        self._one_at_a_time = False

    def run(self) -> Stop:
        idle = 0
        while (stop := self._limit_reached()) is None:
            added, gained = self.added, self._pass()
            small = gained < T["add"] * max(1, T["sf"] * len(self.rows))
            idle = idle + small + (small and added == self.added) if small else 0
            if idle >= 2 or self.passes >= T["passes"]:
                return Stop.CONVERGED
        return stop

    def _limit_reached(self) -> Stop | None:
        settings = self._settings
        if self.added >= settings.niter:
            return Stop.NITER
        if settings.threshold or settings.nsigma:
            peak = np.abs(self.residual[self._field.mask]).max()
            if peak <= settings.threshold:
                return Stop.THRESHOLD
            if peak <= settings.nsigma * image_noise(self.residual, self._valid):
                return Stop.NSIGMA
        return None

    def _pass(self) -> float:
        field = self._field
        self.passes += 1
        bands = list(self._finder.bands(self.residual))
        noise = noise_model.measure(bands, self._finder.rms_of(self.rows), self._thermal, self.floor, self._finder.cells)
        self.level = noise.level
        found = proposals.from_bands(bands, noise, field.mask, self._settings.positive, T["most"] + 2 * len(self.rows))
        groups = field.groups(self.rows, found)
        before, rows = self.gained, self.rows
        self.rows = np.vstack([no_components(), *(self._fit_group(rows, group, noise) for group in groups)])
        if T["v"]: print(self.passes, len(self.rows), [len(g.members) for g in groups][:12], len(found), f"added {self.added} noise {self.level / self._thermal:.2f} gain {self.gained - before:.4g} damp {self._damping:.1e}", T["report"](field.draw(self.rows)))
        return self.gained - before

    def _fit_group(self, everything: Array, group: Group, noise: noise_model.Noise) -> Array:
        field = self._field
        rows = everything[group.members]
        others = np.delete(everything, group.members, axis=0)
        candidates = np.vstack([group.proposals, proposals.from_components(rows, field.mask)])
        window = field.window(rows, group.proposals)
        patch = Patch(window, rows, self.residual[window.canvas.box], noise.level, self._damping)
        room = min(max(T["first"], int(T["grow"] * len(rows))), self._settings.niter - self.added)
        added = selection.admit(patch, candidates, others, noise, self._settings.positive, room)
        patch.refine(T["its"], T["tol"])
        if selection.prune(patch, others, noise):
            patch.refine(1, T["tol"])
        self._damping = patch.damping
        if patch.rows is not rows:
            change = field.draw(patch.rows) - field.draw(rows)
            residual = self.residual - field.dirty(change)
            self.gained += float(((self.residual + residual) * change).sum(dtype=np.float64)) / noise.level**2
            self.residual = residual
            self.added += added
        return patch.rows


def refit_cycle(plane: Plane, settings: Settings, state: State, dictionary: Dictionary) -> Step:
    field = Field(plane)
    finder = Finder(dictionary, field.coverage, plane.valid)
    rows = state.components
    start = np.zeros(field.shape, np.float32) if len(rows) else np.maximum(plane.model, 0)
    residual = plane.residual.astype(np.float32)
    if plane.model.any():
        residual += field.dirty(plane.model - start - field.draw(rows))
    fit = Fit(field, finder, plane, settings, rows, residual)
    stop = fit.run()
    changed = bool(fit.added) or fit.gained > T["add"] * max(1, T["sf"] * len(rows))
    noise = image_noise(fit.residual, plane.valid)
    if not changed:
        return Step(plane.model, state, False, stop, 0, noise, dictionary.widths)
    model = start + within(field.valid, output_image(fit.rows, field, plane.psf, fit.level, settings.positive))
    settled = stop is Stop.NITER or fit.floor < 0.3 * fit.level
    return Step(model, State(fit.rows), True, stop if settled else None, fit.added, noise, dictionary.widths)
