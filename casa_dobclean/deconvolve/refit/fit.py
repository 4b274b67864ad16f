"""Passes of finding, admitting, refitting and pruning, until nothing significant is left."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..problem import Array, Plane, Settings, Stop, no_components
from ..statistics import limit_reached
from . import proposals, selection
from .bands import Finder
from .field import Field
from .groups import Group, divide
from .noise import Noise, measure, trust_in
from .patch import FIRST_DAMPING, Patch, misfit_fall

_MOST_PASSES = 25  # before a major cycle checks the work
_STEPS = 4  # of Levenberg-Marquardt in a pass
_LAST_STEPS = 5
_GROWTH = 0.9  # newcomers over members, in a group and a pass
_PROPOSALS = 80, 2  # at least, and more for each component
_SHORTLIST = 40, 1.5
_IDLE = 10.0, 0.5  # chi-squared, and more for each component: a pass that saves less has found nothing
_STUCK = 20.0  # chi-squared saved by each halving
_OF_PEAK = 0.05  # the PSF's error is a worst case; at least this much of it acts as an rms
_DOMINANT, _OF_ABSORPTION = 1.5, 0.2
_DYNAMIC_RANGE = 3e5  # peak over noise; single-precision images and the gridder go no deeper
_PSF_OFFSET = 5e-5  # the mean error of a PSF over a wide area
_MUCH_FLUX = 0.02
_TRUSTED = 0.5  # that rms over the noise


@dataclass(frozen=True)
class Solution:
    rows: Array
    residual: Array
    stop: Stop | None  # None if a major cycle must come first
    added: int
    saved: float  # the fall in misfit: chi-squared times the noise squared
    noise_level: float

    @property
    def significant(self) -> bool:
        return _significant(self.saved / self.noise_level**2, len(self.rows))


def _flux(model: Array) -> float:
    return float(np.abs(model).sum(dtype=np.float64))


def _significant(chi_squared: float, components: int) -> bool:
    return chi_squared > _IDLE[0] + _IDLE[1] * components


@dataclass(frozen=True)
class Outcome:
    """A group's components after a fit in its own window."""

    rows: Array
    added: int = 0
    gained: float = 0.0


class Fit:
    """Components `rows`, and the `residual` that they leave, as the passes go by. `peak` is the dirty image's."""

    def __init__(
        self, plane: Plane, settings: Settings, field: Field, rows: Array, residual: Array, peak: float, finder: Finder
    ) -> None:
        self._plane, self._settings, self._field, self._finder = plane, settings, field, finder
        self.rows, self.residual = rows, residual
        self.added = 0
        self.saved = 0.0  # the fall in misfit so far: chi-squared times the noise squared
        self.noise_level = max(plane.thermal_noise, peak / _DYNAMIC_RANGE)
        self._first_residual, self._peak = residual, peak
        self._model = field.draw(rows)
        self._damping = FIRST_DAMPING
        self._may_prune, self._doubtful = True, False
        self._first_flux = _flux(self._model)

    def afresh(self) -> Fit:
        """Give up the inherited components."""
        residual = self.residual + self._field.dirty(self._model)
        self.saved = misfit_fall(self.residual, residual, -self._model, self.noise_level) * self.noise_level**2
        self.rows, self.residual, self._model = no_components(), residual, np.zeros_like(self._model)
        return self

    def run(self, finished: bool) -> Solution:
        """A `finished` model has more components than the data need, and keeps them unless there is more to find."""
        self._may_prune = not finished
        stop = self._passes()
        return Solution(self.rows, self.residual, stop, self.added, self.saved, self.noise_level)

    def _passes(self) -> Stop | None:
        idle, best = 0, self.saved
        for _ in range(_MOST_PASSES):
            if self.added >= self._settings.niter:
                return Stop.NITER
            if stop := limit_reached(self.residual, self._plane, self._settings):
                return stop if self._trusted() else None
            added, best = self.added, max(best, self.saved)  # measured from the best, a cycle of moves gains nothing
            self._pass()
            if self._doubtful:
                return None
            idle = 0 if _significant((self.saved - best) / self.noise_level**2, len(self.rows)) else idle + 1
            if idle >= (2 if self.added > added else 1):
                if not self._trusted():
                    return None
                if not (self._may_prune and self._bending_pays(best)):
                    return Stop.CONVERGED
                idle = 0
            self._may_prune = True
        return None

    def _bending_pays(self, best: float) -> bool:
        """Finish the model, and say whether that saved so much that the passes had only been stuck."""
        count, saved = len(self.rows), max(best, self.saved)
        self._in_batches(divide(self._field, self.rows, no_components()), self._bend)
        return (self.saved - saved) / self.noise_level**2 > _STUCK * (2 + len(self.rows) - count)

    def _psf_errors(self) -> float:
        """The rms by which `residual` may have drifted from what a major cycle would give."""
        subtracted = self.residual - self._first_residual
        peak, rms = float(np.abs(subtracted).max()), float(subtracted.std(dtype=np.float64))
        # With few cells, errors outside the PSF's range are easily mistaken for emission that the array cannot see.
        return self._settings.psf_error * max(_OF_PEAK * peak, rms / math.sqrt(trust_in(self._finder.cells)))

    def _sidelobes_of_absorption(self) -> float:
        """Positive flux can imitate a negative source only by filling the field around it, so count it as noise."""
        depth = -float(self.residual.min()) if self._settings.positive else 0.0
        dominant = depth > max(_DOMINANT * self.residual.max(), self._peak / 2)
        return _OF_ABSORPTION * depth if dominant else 0.0

    def _trusted(self) -> bool:
        return self._psf_errors() < _TRUSTED * self.noise_level

    def _pass(self) -> None:
        finder, bands = self._finder, self._finder.bands(self.residual)
        floor = max(self._peak / _DYNAMIC_RANGE, self._psf_errors(), self._sidelobes_of_absorption())
        noise = measure(bands, finder.rms_of(self.rows), self._plane.thermal_noise, floor, finder.cells)
        self.noise_level = noise.level
        most = _PROPOSALS[0] + _PROPOSALS[1] * len(self.rows)
        found = proposals.from_bands(bands, noise, self._model, self._field.mask, self._settings.positive, most)
        del bands
        self._in_batches(divide(self._field, self.rows, found), lambda group, room: self._grow(group, room, noise))

    def _patch(self, rows: Array, *also: Array) -> Patch:
        window = self._field.window(np.vstack([rows, *also]))
        return Patch(window, rows, self.residual, self.noise_level, self._damping)

    def _grow(self, group: Group, room: float, noise: Noise) -> Outcome:
        rows, positive = group.members, self._settings.positive
        candidates = np.vstack([group.proposals, proposals.from_components(rows, self._field.mask)])
        most = int(_SHORTLIST[0] + _SHORTLIST[1] * len(rows))
        candidates = proposals.shortlist(candidates, self._field, self.residual, positive, most)
        patch = self._patch(rows, candidates)
        most = int(min(room, max(3, _GROWTH * len(rows))))
        admissions = selection.choose(patch, candidates, group.neighbours, noise, positive, most)
        if not admissions and not len(rows):
            return Outcome(rows)
        # The candidates that were passed over may have made the window much larger than the rest needs.
        patch = self._patch(rows, *(admission.rows for admission in admissions[:1]))
        added = selection.admit(patch, admissions)
        patch.refine(_STEPS)
        if self._may_prune and selection.prune(patch, group.neighbours, noise):
            patch.refine(1)
        self._damping = patch.damping
        return Outcome(patch.rows, added, patch.gained)

    def _bend(self, group: Group, room: float) -> Outcome:
        rows = group.members
        halves = selection.halved(rows, group.neighbours, self._field.mask, self._field.beam_variance)
        patch = self._patch(rows)
        if len(halves) > len(rows):
            patch.attempt(halves, np.inf)
        lost, patch.gained = -patch.gained, 0.0
        patch.refine(_LAST_STEPS)
        # Smoother may cost a little chi-squared, but no more than the halves could have hidden in the noise.
        if lost - patch.gained > selection.TO_JOIN * len(halves):
            return Outcome(rows)
        return Outcome(patch.rows, 0, patch.gained - lost)

    def _in_batches(self, groups: list[Group], work: Callable[[Group, float], Outcome]) -> None:
        """Fit every group once. Groups that hardly affect each other share one update of the whole residual."""
        parts = [group.members for group in groups]
        waiting = list(range(len(groups)))
        while waiting:
            batch = self._next_batch(groups, waiting)
            outcomes: dict[int, Outcome] = {}
            for i in batch:
                room = self._settings.niter - self.added - sum(outcome.added for outcome in outcomes.values())
                outcomes[i] = work(groups[i], room)
            changed = [(i, outcome) for i, outcome in outcomes.items() if outcome.rows is not parts[i]]
            while changed and not self._commit(parts, dict(changed)):
                changed = changed[: len(changed) // 2]
            waiting = [i for i in waiting if i not in outcomes]
        self.rows = np.vstack([no_components(), *parts])

    def _next_batch(self, groups: list[Group], waiting: list[int]) -> list[int]:
        """Groups that do not touch, and whose peaks cannot be sidelobes of the highest one."""
        if len(waiting) == 1:
            return waiting
        peaks = {i: float(np.abs(self.residual[groups[i].box]).max()) for i in waiting}
        lowest = max(peaks.values()) * min(max(2 * self._field.sidelobe, 0.1), 0.7)
        batch: list[int] = []
        for i in sorted(waiting, key=lambda i: -peaks[i]):
            if peaks[i] >= lowest and not any(groups[i].touches(groups[j]) for j in batch):
                batch.append(i)
        return batch

    def _commit(self, parts: list[Array], outcomes: dict[int, Outcome]) -> bool:
        """Take `outcomes` if the whole image bears out what their windows promised."""
        change = self._field.draw(np.vstack([outcome.rows for outcome in outcomes.values()]))
        change -= self._field.draw(np.vstack([parts[i] for i in outcomes]))
        residual = self.residual - self._field.dirty(change)
        fall = misfit_fall(self.residual, residual, change, self.noise_level)
        traded = sum(min(outcome.gained, 0) for outcome in outcomes.values())  # for fewer or smoother components
        if not fall > 2 * traded - selection.TO_JOIN:
            return False
        if self._runs_away(change, residual, fall):
            self._doubtful = True
            return False
        self.residual, self.saved = residual, self.saved + fall * self.noise_level**2
        self._model += change
        for i, outcome in outcomes.items():
            parts[i] = outcome.rows
            self.added += outcome.added
        return True

    def _runs_away(self, change: Array, residual: Array, fall: float) -> bool:
        """Whether `change` adds flux that the array hardly sees, for a fall in misfit that PSF errors can explain.

        Such flux feeds on its own errors, without end. A major cycle clears them, and real emission then comes back.
        """
        before = _flux(self._model)
        added = _flux(self._model + change) - before
        if added <= _MUCH_FLUX * before:
            return False
        seen = float(((self.residual - residual) * change).sum(dtype=np.float64))
        return seen <= 0 or fall * self.noise_level**2 < 2 * _PSF_OFFSET * added * (before - self._first_flux)
