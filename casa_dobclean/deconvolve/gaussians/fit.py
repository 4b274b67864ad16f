"""Passes of finding, admitting, refitting and pruning, until nothing significant is left."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.problem import Ending, Plane, Settings, image_noise, limit_reached, no_components
from casa_dobclean.deconvolve.flux import total_flux
from casa_dobclean.deconvolve.gaussians import proposals
from casa_dobclean.deconvolve.gaussians.bands import Band, Finder
from casa_dobclean.deconvolve.gaussians.groups import Group, divide, is_rich, next_batch
from casa_dobclean.deconvolve.gaussians.instrument import Instrument
from casa_dobclean.deconvolve.gaussians.patch import FIRST_DAMPING, Patch, misfit_fall
from casa_dobclean.deconvolve.gaussians.proposals import Reach
from casa_dobclean.deconvolve.gaussians.selection import admit, choose, prune
from casa_dobclean.deconvolve.gaussians.shapes import FLUX, correlation, halved
from casa_dobclean.deconvolve.noise import Noise, PsfError, lasting_error, measure, trust_in
from casa_dobclean.deconvolve.priors import GAUSSIANS, PEDESTAL

_MOST_PASSES = 25  # before a major cycle checks the work
_STEPS = 4  # of Levenberg-Marquardt in a pass; the next pass's newcomers undo what more would gain
_LAST_STEPS = 5  # one more, since no pass follows
_GROWTH = 0.9  # newcomers over members, in a group and a pass; with more, the linearisation fails
_PROPOSALS = 80, 2  # at least two for each band, and more for each component, since a rich sky has many peaks
_SHORTLIST = 40, 1.5  # the same for those that are judged jointly, which costs their square
_IDLE = 10.0, 0.5, 0.05  # chi-squared: worth a pass, and more for each component and degree of freedom
_DYNAMIC_RANGE = 3e5  # peak over noise; single-precision images and the gridder go no deeper
_KEPT_PROMISE = 0.8  # of what the cutouts saved; if the whole image saves less, the PSF is too rough for them
_CLEAR = 5.0  # times the scatter, which the peak's own sidelobes have raised
_HIDING_CELLS = 100  # independent uv cells; with more, a few points stand clear of their own sidelobes
_BOLD_PASSES = 6  # enough for a few sources; what needs more is no simple explanation
_EXPLAINED = 0.75  # of the variance beyond thermal noise; a few Gaussians take far less of calibration errors
_NEGLIGIBLE, _THERMAL = 0.05, 0.2  # unexplained variance over thermal: too little to explain, and to tell from chance
_AS_GIVEN = 1.1  # a single dish's flux scale is good to about this
_TRUSTED = 0.5  # the drift over the noise, which then grows by only a tenth


@dataclass(frozen=True)
class Solution:
    rows: Array
    residual: Array
    stop: Ending | None  # None if a major cycle must come first
    added: int
    saved: float  # the fall in misfit: chi-squared times the noise squared
    noise_level: float
    paid: float  # for flux, in the unit of `saved`, from which it is taken off
    freedom: float = 0.0  # how many numbers the smooth field has fitted
    correction: Array | None = None  # [x, y] Jy/pixel: what the field adds to `rows`; made anew in each minor cycle

    @property
    def significant(self) -> bool:
        return is_significant(self.saved / self.noise_level**2, len(self.rows), self.freedom)


def is_significant(chi_squared: float, components: int = 0, freedom: float = 0.0) -> bool:
    """Whether that is more than merely refitting so many `components` and degrees of the field's `freedom` saves."""
    return chi_squared > _IDLE[0] + _IDLE[1] * components + _IDLE[2] * freedom


@dataclass(frozen=True)
class Outcome:
    """A group's components after a fit in its own window."""

    rows: Array
    added: int = 0
    gained: float = 0.0


class Fit:
    """Components `rows`, and the `residual` that they leave, as the passes go by. `peak` is the dirty image's."""

    def __init__(
        self,
        plane: Plane,
        settings: Settings,
        instrument: Instrument,
        rows: Array,
        residual: Array,
        peak: float,
        reach: Reach,
        finder: Finder,
        scan_errors: float,
    ) -> None:
        self._plane, self._settings, self._instrument, self._finder = plane, settings, instrument, finder
        self.rows, self.residual = rows, residual
        self.sketch = no_components()  # Gaussians that the field has replaced
        self.pixels: Array | None = None  # [x, y] Jy/pixel: what the model holds beyond `rows`
        self.has_pedestal = False  # whether extrapolating has failed, and so has its price
        self.start_flux = 0.0  # Jy in the user's start model, which count as measured
        self.added = 0
        self.saved = 0.0  # the fall in misfit so far, less `paid`: chi-squared times the noise squared
        self.paid = 0.0  # for flux, in the same unit
        # No major cycle subtracts what is left out of the model, so the PSF's error on it stays.
        left_out = instrument.draw(rows[~reach.kept(rows)])
        self._floor = lasting_error(instrument.dirty(left_out), settings.psf_error) if left_out.any() else 0.0
        self.scan_errors = scan_errors  # Jy/beam that the visibilities show, whatever the residual image does
        self.noise_level = max(plane.thermal_noise, peak / _DYNAMIC_RANGE)
        self._peak, self._reach = peak, reach
        self._refused = 0.0  # chi-squared that cutouts promised in this pass, and the whole image did not bear out
        self._model = instrument.draw(rows)
        self._damping = FIRST_DAMPING
        self._is_misled = False  # by the PSF, in this batch
        self._may_prune, self._doubtful, self._seeks_troughs = True, False, False
        self._is_final = True
        self.after_a_pass: Callable[[Fit], None] = lambda fit: None
        self._is_bold = False  # whether it takes doubtful errors for emission
        self.is_rich = False  # whether the passes ended because Gaussians had stopped paying
        self._noise: Noise | None = None
        self._drift = PsfError(residual, total_flux(self._model), settings.psf_error, finder.cells)

    def run(self, finished: bool, passes: int = _MOST_PASSES, is_final: bool = True) -> Solution:
        """A `finished` model has more components than the data need, and keeps them unless there is more to find.

        Unless it `is_final`, the diffuse component has more to take, and what is left is not looked at twice.
        """
        self._may_prune, self.is_rich, self._is_final = not finished, False, is_final
        return self.solution(self._passes(passes))

    def solution(self, stop: Ending | None) -> Solution:
        return Solution(self.rows, self.residual, stop, self.added, self.saved, self.noise_level, self.paid)

    def take(self, rows: Array, residual: Array, change: Array, paid: float = 0.0) -> None:
        """Go on from `rows` and `residual`, after something else has made that `change` [x, y] to the model."""
        self.saved += misfit_fall(self.residual, residual, change, self.noise_level) * self.noise_level**2
        self.saved, self.paid = self.saved - paid, self.paid + paid
        self.rows, self.residual, self._model = rows, residual, self._instrument.draw(rows)

    @property
    def model(self) -> Array:
        return self._model if self.pixels is None else self._model + self.pixels

    def diffuse_price(self, noise: float, model: Array) -> float:
        """Nothing while `model` holds little more than the start model did, which no price may wear away."""
        if total_flux(model) < _AS_GIVEN * self.start_flux:
            return 0.0
        return self.noise.diffuse_price(noise, self._priced_extrapolation(model))

    def suspects_pedestal(self) -> bool:
        """Once it has converged: whether it turns out to have extrapolated in vain."""
        is_simple = len(self.rows) + len(self.sketch) < PEDESTAL.fewest
        if self.has_pedestal or is_simple or self.excess(self.residual) < PEDESTAL.thermal:
            return False
        self.has_pedestal = self._extrapolation(self.model) > PEDESTAL.free
        return self.has_pedestal

    def _extrapolation(self, model: Array) -> float:
        return total_flux(model) / (max(self._instrument.short_baselines.measured(model), self.start_flux) or 1)

    def _priced_extrapolation(self, model: Array) -> float:
        # A few Gaussians cannot run away as the field can, so they are judged only at the end.
        extrapolation = self._extrapolation(model) if self.has_pedestal or len(self.sketch) else 0.0
        self.has_pedestal |= extrapolation > PEDESTAL.most
        return extrapolation * self.has_pedestal

    @property
    def noise(self) -> Noise:
        """As last measured."""
        return self._noise or self._measured()[1]

    @property
    def least_noise(self) -> float:
        """Jy/beam: the unit of chi-squared once nothing but thermal noise is left."""
        return max(self.noise.least, self._peak / _DYNAMIC_RANGE)

    def excess(self, residual: Array) -> float:
        """The scatter of `residual` over what thermal noise would give; infinite if that is unknown."""
        thermal = self._plane.thermal_noise * self._instrument.coverage.amplification
        return image_noise(residual, self._plane.valid) / thermal if thermal else math.inf

    def errors_of(self, residual: Array) -> float:
        """Jy/beam: the unit of chi-squared for `residual`."""
        scatter = image_noise(residual, self._plane.valid)
        if self._plane.thermal_noise:
            scatter *= math.sqrt(trust_in(self._finder.cells))
        return max(self.least_noise, scatter, self._drift.rms(residual), self._floor)

    def limit(self) -> Ending | None:
        """The limit that the residual has reached, if it can be trusted."""
        return limit_reached(self.residual, self._plane, self._settings) if self.trusted() else None

    def is_deep_enough(self, residual: Array) -> bool:
        """Whether a limit is reached, or only a major cycle can show more."""
        if self._drift.rms(residual) >= self.errors_of(residual):
            return True
        return limit_reached(residual, self._plane, self._settings) is not None

    def _passes(self, passes: int) -> Ending | None:
        idle, best = 0, self.saved
        for _ in range(passes):
            if self.added >= self._settings.niter:
                return Ending.NITER
            if limit_reached(self.residual, self._plane, self._settings):
                return self.limit()
            added, best = self.added, max(best, self.saved)  # measured from the best, a cycle of moves gains nothing
            noise = self._pass()
            refused = self._refused
            if self._doubtful:
                if not (self.trusted() and self._rebuilding_pays(noise)):
                    return None
                self._doubtful = False
            saved = (self.saved - best) / self.noise_level**2
            idle = 0 if is_significant(saved, len(self.rows)) else idle + 1
            if not idle and is_rich(self.rows, self._instrument.beam_variance, saved):
                self.is_rich = True
                return None
            if idle >= (2 if self.added > added else 1):
                if not self.trusted():
                    return None
                is_simple = self._may_prune and not len(self.sketch) and not self._is_bold
                if not (is_simple and self._rebuilding_pays(noise)) and not self._troughs_are_left():
                    if self._is_bold or not self._is_final:
                        return Ending.CONVERGED
                    self._try_boldly()
                    if not self.trusted():
                        return None
                    if self._may_prune:
                        self._in_batches(divide(self._instrument, self.rows, no_components()), self._bend)
                    return Ending.STALLED if is_significant(refused, len(self.rows)) else Ending.CONVERGED
                idle = 0
            self._may_prune = True
        return None

    def _try_boldly(self) -> None:
        """Take what looks like errors for emission, of either sign, and keep the result if that explains it.

        A source that the model lacks raises the scatter by which it is judged. Here it is judged by what it leaves.
        """
        before, bold = self.noise, copy.copy(self)
        bold._is_bold, bold._may_prune, bold._model = True, True, self._model.copy()
        peak = float(np.abs(self.residual).max(where=self._instrument.mask, initial=0))
        is_doubtful = before.unexplained > 0 or peak**2 > GAUSSIANS.to_join_alone * before.least**2
        is_clear = peak > _CLEAR * max(before.level, image_noise(self.residual, self._plane.valid))
        is_likely = (before.is_nearly_thermal and is_doubtful) or is_clear or bold._troughs() is not None
        # With few cells the scatter may be the peak's own sidelobes. Only a fit down to the noise can show that.
        if not is_likely and (peak <= _CLEAR * before.level or self._finder.cells > _HIDING_CELLS):
            return
        has_ended = bold._passes(_BOLD_PASSES) in (Ending.CONVERGED, None) and not bold.is_rich
        if has_ended and bold._explains_more_than(self, may_leave_errors=is_likely and bold.trusted()):
            vars(self).update(vars(bold), _is_bold=False)

    def _explains_more_than(self, other: Fit, may_leave_errors: bool) -> bool:
        """Whether it has one more source that is clear of all errors, or else leaves nothing but thermal noise."""
        before, after, more = other.noise, self._measured()[1], len(self.rows) - len(other.rows)
        saved = self.saved - other.saved
        has_new_trough = self._settings.positive and (self.rows[:, FLUX] < 0).sum() > (other.rows[:, FLUX] < 0).sum()
        if may_leave_errors and more == 1 and not has_new_trough:
            newcomer = correlation(self.rows, other.rows, self._instrument.beam_variance).sum(axis=1).argmin()
            if saved > GAUSSIANS.to_join_alone * after.variance_met(self.rows)[newcomer]:
                return True
        thermal = after.least**2
        has_fallen = _NEGLIGIBLE * thermal < before.unexplained > after.unexplained / (1 - _EXPLAINED)
        is_explained = after.unexplained < _THERMAL * thermal and (has_fallen or has_new_trough)
        return bool(is_explained and saved > (GAUSSIANS.to_join + GAUSSIANS.to_stay * max(more - 1, 0)) * thermal)

    def _price(self, rows: Array) -> float:
        return float(self.noise.flux_price(rows) @ np.abs(rows[:, FLUX]))

    def _rebuilding_pays(self, noise: Noise) -> bool:
        """Try another arrangement of a few compact components, and keep it if it is clearly better."""
        rows = (
            proposals.nnls_restart(self.rows, self.residual, self._instrument, noise)
            if self._settings.positive
            else None
        )
        if rows is None:
            return False
        count, patch = len(self.rows), self._patch(self.rows, rows)
        if not proposals.restart_is_better(patch, rows, noise):
            return False
        outcome = Outcome(patch.rows, max(len(patch.rows) - count, 0), patch.gained)
        if self.added + outcome.added > self._settings.niter or not self._commit([self.rows], {0: outcome}):
            return False
        self.rows = patch.rows
        return True

    def _troughs_are_left(self) -> bool:
        """Once positive components can do no more, whatever trough is left is no sidelobe of theirs."""
        is_new, self._seeks_troughs = not self._seeks_troughs, True
        return is_new and self._troughs() is not None

    def _troughs(self) -> Array | None:
        sidelobes = 0.0 if self._seeks_troughs else self._peak * self._instrument.sidelobe / 2
        beside = no_components() if self._is_bold else np.vstack([self.rows, self.sketch])
        return self._reach.troughs(self.residual, beside, self.noise_level, sidelobes)

    def trusted(self) -> bool:
        # A varying Hessian's errors may be all that holds the noise up, so only a major cycle can tell.
        is_plain = self._plane.hessian.is_convolution or not self._plane.thermal_noise
        noise = self.noise_level if is_plain else self.least_noise
        return self._drift.rms(self.residual) < _TRUSTED * noise

    def _measured(self) -> tuple[list[Band], Noise]:
        finder, bands = self._finder, self._finder.bands(self.residual)
        floor = max(self._peak / _DYNAMIC_RANGE, self._drift.rms(self.residual), self._floor, self.scan_errors)
        modelled = finder.rms_of(np.vstack([self.rows, self.sketch]))
        self._noise = measure(
            bands,
            modelled,
            self._priced_extrapolation(self.model),
            self._plane.thermal_noise,
            floor,
            finder.cells,
            self._is_bold,
        )
        self.noise_level = self._noise.level
        return bands, self._noise

    def _pass(self) -> Noise:
        bands, noise = self._measured()
        most = _PROPOSALS[0] + _PROPOSALS[1] * len(self.rows)
        peaks_in = partial(proposals.from_bands, bands, noise, self._model, self._instrument, most=most)
        self._reach.widen(self.residual, noise.level)
        found = peaks_in(self._instrument.mask, self._settings.positive)
        if (troughs := self._troughs()) is not None:
            found = np.vstack([found, peaks_in(troughs, -1)])
        if self._is_bold:
            peak = proposals.at_the_peak(self.residual, self._instrument, noise, self._settings.positive)
            found = np.vstack([found, peak])
        self._refused = 0.0
        del bands, peaks_in
        self._in_batches(divide(self._instrument, self.rows, found), lambda group, room: self._grow(group, room, noise))
        if not self._is_bold:
            self.after_a_pass(self)
        return noise

    def _patch(self, rows: Array, *also: Array) -> Patch:
        cutout = self._instrument.cutout(np.vstack([rows, *also]))
        return Patch(cutout, rows, self.residual, self.noise, self._damping)

    def _grow(self, group: Group, room: float, noise: Noise) -> Outcome:
        rows, positive = group.members, self._settings.positive
        varied = proposals.from_components(rows, self._instrument, self.residual, noise)
        candidates = np.vstack([group.proposals, varied])
        most = int(_SHORTLIST[0] + _SHORTLIST[1] * len(rows))
        candidates, signs = proposals.shortlist(candidates, self._instrument, self.residual, positive, most)
        patch = self._patch(rows, candidates)
        most = int(min(room, max(3, _GROWTH * len(rows))))
        admissions = choose(patch, candidates, group.neighbours, noise, signs, most)
        if not admissions and not len(rows):
            return Outcome(rows)
        # The candidates that were passed over may have made the window much larger than the rest needs.
        patch = self._patch(rows, *(admission.rows for admission in admissions[:1]))
        added = admit(patch, admissions)
        patch.refine(_STEPS)
        if self._may_prune and prune(patch, group.neighbours, noise):
            patch.refine(1)
        self._damping = patch.damping
        return Outcome(patch.rows, added, patch.gained)

    def _bend(self, group: Group, room: float) -> Outcome:
        rows = group.members
        halves = halved(rows, group.neighbours, self._instrument.mask, self._instrument.beam_variance)
        patch = self._patch(rows)
        if len(halves) > len(rows):
            patch.attempt(halves, np.inf)
        patch.refine(_LAST_STEPS, since=patch.gained)
        # Smoother may cost a little chi-squared, but no more than the halves could have hidden in the noise.
        if -patch.gained > GAUSSIANS.to_join * len(halves):
            return Outcome(rows)
        return Outcome(patch.rows, 0, patch.gained)

    def _in_batches(self, groups: list[Group], work: Callable[[Group, float], Outcome]) -> None:
        """Fit every group once. Groups that hardly affect each other share one update of the whole residual."""
        parts = [group.members for group in groups]
        waiting = list(range(len(groups)))
        while waiting:
            batch = next_batch(self._instrument, groups, waiting, self.residual)
            outcomes: dict[int, Outcome] = {}
            for i in batch:
                room = self._settings.niter - self.added - sum(outcome.added for outcome in outcomes.values())
                outcomes[i] = work(groups[i], room)
            changed = [(i, outcome) for i, outcome in outcomes.items() if outcome.rows is not parts[i]]
            while changed and not self._commit(parts, dict(changed)):
                changed = [] if self._is_misled else changed[: len(changed) // 2]
            waiting = [i for i in waiting if self._is_misled or i not in outcomes]
            self._is_misled = False
        self.rows = np.vstack([no_components(), *parts])

    def _commit(self, parts: list[Array], outcomes: dict[int, Outcome]) -> bool:
        """Take `outcomes` if the whole image bears out what their windows promised."""
        change = self._instrument.draw(np.vstack([outcome.rows for outcome in outcomes.values()]))
        change -= self._instrument.draw(np.vstack([parts[i] for i in outcomes]))
        dirty_change = self._instrument.dirty(change)
        residual = self.residual - dirty_change
        fall = misfit_fall(self.residual, residual, change, self.noise_level)
        traded = sum(min(outcome.gained, 0) for outcome in outcomes.values())  # for fewer or smoother components
        promised = sum(outcome.gained for outcome in outcomes.values())
        if fall < _KEPT_PROMISE * promised - GAUSSIANS.to_join and self._instrument.distrust_psf():
            self._is_misled = True
        if self._is_misled:
            return False
        if not fall > 2 * traded - GAUSSIANS.to_join:
            if len(outcomes) == 1 and any(outcome.added for outcome in outcomes.values()):
                self._refused += sum(outcome.gained for outcome in outcomes.values())
            return False
        if self._drift.explains(self._model, change, dirty_change, fall * self.noise_level**2):
            self._doubtful = True
            return False
        old, new = np.vstack([parts[i] for i in outcomes]), np.vstack([each.rows for each in outcomes.values()])
        paid = (self._price(new) - self._price(old)) * self.noise_level
        self.residual, self.saved, self.paid = (
            residual,
            self.saved + fall * self.noise_level**2 - paid,
            self.paid + paid,
        )
        self._model += change
        for i, outcome in outcomes.items():
            parts[i] = outcome.rows
            self.added += outcome.added
        return True
