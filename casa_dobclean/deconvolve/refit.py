"""One minor cycle of the refit, which alternates between the Gaussians and the diffuse component."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.problem import Ending, Plane, Settings, State, Step, image_noise
from casa_dobclean.deconvolve.absorbed_errors import AbsorbedErrors, ErrorWatch
from casa_dobclean.deconvolve.diffuse.annealing import COOLING, DiffuseFit, fit_field
from casa_dobclean.deconvolve.flux import total_flux
from casa_dobclean.deconvolve.gaussians.bands import Finder
from casa_dobclean.deconvolve.gaussians.coverage import Coverage
from casa_dobclean.deconvolve.gaussians.drawing import drawn, matched_image
from casa_dobclean.deconvolve.gaussians.fit import Fit, Solution, is_significant
from casa_dobclean.deconvolve.gaussians.groups import are_points, in_intricate_islands, stand_on
from casa_dobclean.deconvolve.gaussians.instrument import Instrument
from casa_dobclean.deconvolve.gaussians.patch import misfit_fall
from casa_dobclean.deconvolve.gaussians.proposals import Reach
from casa_dobclean.deconvolve.gaussians.shapes import FLUX
from casa_dobclean.deconvolve.priors import GAUSSIANS
from casa_dobclean.dobclean.cycle import published_cycle
from casa_dobclean.dobclean.dictionary import Dictionary, build_dictionary, widths_from_gaps

_HELD = 0.8  # of the flux, which sets the extent; the rest is where a sparse array's false emission lies


def outline(sky: Array, fringe: float) -> Array:
    """A Gaussian [x, y] with the flux of the positive `sky`, most of which lies within the same ellipse."""
    share = sky.astype(float) / sky.sum(dtype=np.float64)
    offsets = np.indices(sky.shape).reshape(2, -1)
    offsets = offsets - offsets @ share.ravel()[:, None]
    # The axes come from Σ r rᵀ / |r|, in which distant false emission counts for less than in the second moments.
    weights = share.ravel() / np.hypot(np.hypot(*offsets), fringe)
    shape = (offsets * weights) @ offsets.T + np.eye(2) * weights.sum()
    squared = (offsets * np.linalg.solve(shape, offsets)).sum(axis=0)
    outwards = np.argsort(squared)
    edge = max(squared[outwards[np.searchsorted(share.ravel()[outwards].cumsum(), _HELD)]], 1e-9)
    gaussian = (1 - _HELD) ** np.minimum(squared / edge, 30)
    return np.asarray(gaussian * (sky.sum() / gaussian.sum()), np.float32).reshape(sky.shape)


_ROUNDS = 3  # of the field between two passes: it grows slowly into empty sky, where the bands find emission at once
_PASSES = 1, 2  # of the Gaussians, while the field cools and once it has settled
_MOST_TURNS = 16  # the deepest skies settle in half as many
_ANCHORED_ROUNDS = 20  # at most; it takes about ten to cool from an outline to the noise
_AS_GOOD = 3.0  # chi-squared for each Gaussian, whose six numbers take about twice that from the noise
_UNEXPLAINED = 1.2  # the residual's scatter over its thermal noise, beyond what chance gives


class Alternation:
    """The model is `fit.rows` plus `pixels` [x, y] in Jy/pixel. `sketch` is the Gaussians that the field replaced."""

    def __init__(self, fit: Fit, instrument: Instrument, reach: Reach, settings: Settings) -> None:
        self._fit, self._instrument, self._reach, self._settings = fit, instrument, reach, settings

    @property
    def pixels(self) -> Array | None:
        return self._fit.pixels

    @property
    def sketch(self) -> Array:
        return self._fit.sketch

    @property
    def has_pedestal(self) -> bool:
        return self._fit.has_pedestal

    def run(self, finished: bool) -> Solution:
        solution = self._alternate(finished)
        if solution.stop in (Ending.CONVERGED, Ending.STALLED) and self._fit.suspects_pedestal():
            return self._alternate(finished=False)
        return solution

    def _alternate(self, finished: bool) -> Solution:
        fit = self._fit
        solution = fit.solution(None) if len(self.sketch) else fit.run(finished)
        if not (fit.is_rich or len(self.sketch)):
            return solution
        field, best = None, -math.inf
        for _ in range(_MOST_TURNS):
            field = self._hand_over(field)
            saved = fit.saved
            if fit.is_deep_enough(fit.residual) or (field.is_settled and not fit.trusted()):
                return replace(fit.solution(fit.limit()), freedom=field.freedom)
            is_final = field.is_settled or field.noise < COOLING * fit.least_noise
            solution = fit.run(finished=False, passes=_PASSES[field.is_settled], is_final=is_final)
            if solution.stop in (Ending.NITER, Ending.THRESHOLD, Ending.NSIGMA):
                break
            by_gaussians, by_both = (
                is_significant((fit.saved - since) / field.noise**2, len(fit.rows), field.freedom)
                for since in (saved, best)  # the field may undo what the Gaussians did, turn after turn
            )
            best = max(best, fit.saved)
            if not by_both or (field.is_settled and not by_gaussians):
                if not fit.trusted():
                    return replace(fit.solution(None), freedom=field.freedom)
                is_stuck = solution.stop is Ending.STALLED and fit.excess(fit.residual) > _UNEXPLAINED
                solution = replace(solution, stop=Ending.STALLED if is_stuck else Ending.CONVERGED)
                break
        else:
            solution = replace(solution, stop=Ending.STALLED if fit.trusted() else None)
        return replace(solution, freedom=field.freedom if field else 0.0)

    def trim(self) -> bool:
        """Take from a start model what the data contradict, and say whether there was any."""
        assert self.pixels is not None
        fit, start = self._fit, self.pixels
        field = self._solved(start, fit.residual, None, _ANCHORED_ROUNDS, anchored=True)
        trimmed = np.minimum(field.sky, start) if self._settings.positive else field.sky
        if not self._pays(field, start, fit.residual):
            return False
        fit.take(fit.rows, fit.residual - self._instrument.dirty(trimmed - start), trimmed - start)
        fit.pixels = trimmed
        return True

    def drop(self) -> None:
        """Give up a start model."""
        assert self.pixels is not None
        self._fit.take(self._fit.rows, self._fit.residual + self._instrument.dirty(self.pixels), -self.pixels)
        self._fit.pixels = None

    def flux(self, solution: Solution) -> float:
        return float(solution.rows[:, FLUX].sum() + (0 if self.pixels is None else self.pixels.sum()))

    def from_outline(self, solution: Solution) -> Solution | None:
        """For an intricate source and few uv cells: the field nearest to its outline, if that fits as well.

        So few data let single Gaussians stray far from the source, where the outline gives the field little room.
        """
        rows, instrument = solution.rows, self._instrument
        rich = self._can_dissolve(rows) & in_intricate_islands(rows, instrument.beam_variance)
        if not (self._settings.positive and rich.any()) or self.pixels is not None:
            return None
        sky = self._resolved(rows)
        plain = outline(sky, 1 / instrument.longest) * instrument.mask
        residual = solution.residual - instrument.dirty(plain - sky)
        field = self._solved(plain, residual, None, _ANCHORED_ROUNDS, anchored=True, is_rough=True)
        fall = misfit_fall(solution.residual, field.residual, field.sky - sky, solution.noise_level)
        return _corrected(solution, field, sky) if fall > -_AS_GOOD * len(rows) else None

    def _hand_over(self, last: DiffuseFit | None) -> DiffuseFit:
        """Turn the resolved Gaussians of rich islands into pixels, and solve for those."""
        fit, instrument = self._fit, self._instrument
        allowed = self._can_dissolve(fit.rows)
        rich = allowed & in_intricate_islands(fit.rows, instrument.beam_variance)
        dissolving = rich | (allowed & stand_on(fit.rows, self._with_pixels(fit.rows[rich]), instrument))
        gone = fit.rows[dissolving]
        sky, before = self._with_pixels(gone), instrument.draw(gone) + (0 if self.pixels is None else self.pixels)
        field = self._solved(sky, fit.residual - instrument.dirty(sky - before), last, _ROUNDS)
        fit.take(fit.rows[~dissolving], field.residual, field.sky - before, field.paid)
        fit.noise_level = field.noise
        fit.pixels, fit.sketch = field.sky, np.vstack([self.sketch, gone])
        return field

    def _can_dissolve(self, rows: Array) -> Array:
        has_the_sign = (rows[:, FLUX] > 0) | (not self._settings.positive)
        return np.asarray(has_the_sign & self._reach.kept(rows))

    def _resolved(self, rows: Array) -> Array:
        return self._with_pixels(rows[self._can_dissolve(rows) & ~are_points(rows, self._instrument.beam_variance)])

    def _with_pixels(self, rows: Array) -> Array:
        sky = drawn(rows, self._instrument, self._settings.positive, math.inf)
        return sky if self.pixels is None else np.asarray(sky + self.pixels, np.float32)

    def _solved(
        self,
        sky: Array,
        residual: Array,
        last: DiffuseFit | None,
        rounds: int,
        anchored: bool = False,
        is_rough: bool = False,
    ) -> DiffuseFit:
        fit = self._fit
        rest = np.maximum(np.abs(fit.model) - np.abs(sky), 0)  # the Gaussians that stay beside the field
        return fit_field(
            sky,
            residual,
            self._instrument,
            anchored=anchored,
            positive=self._settings.positive,
            last=last,
            rounds=rounds,
            is_resumed=len(self.sketch) > 0,
            is_rough=is_rough,
            least_noise=fit.least_noise,
            price_at=lambda noise, field: fit.diffuse_price(noise, np.abs(field) + rest),
            noise_of=lambda left: max(fit.errors_of(left), fit.scan_errors),
            is_deep_enough=fit.is_deep_enough,
        )

    @staticmethod
    def _pays(field: DiffuseFit, sky: Array, residual: Array) -> bool:
        fall = misfit_fall(residual, field.residual, field.sky - sky, field.noise)
        return is_significant(fall - field.freedom)  # each number that it decides would save 1 of mere noise


def _corrected(solution: Solution, field: DiffuseFit, sky: Array) -> Solution:
    change = field.sky - sky
    saved = solution.saved + misfit_fall(solution.residual, field.residual, change, field.noise) * field.noise**2
    return replace(solution, residual=field.residual, saved=saved, freedom=field.freedom, correction=change)


MOST_CYCLES = 30  # since the last convergence; a dynamic range of 1e5 with a poor PSF needs about ten
_FEW_CELLS = 120  # independent uv cells: about as many numbers as twenty Gaussians have
_NO_LOSS = 0.95  # of the flux: two fits to the same data differ by about this much
_SAME_FLUX = 1e-2  # a model whose flux has moved by more has been changed from outside


def refit_cycle(plane: Plane, settings: Settings, state: State, dictionary: Dictionary) -> Step:
    coverage = Coverage.of(plane.psf, plane.uv, plane.uv_weight)
    if not coverage.weight.size or not (finder := Finder(dictionary, coverage, plane.valid)):
        return _unchanged(plane, state, Ending.CONVERGED, dictionary)
    cycle = _Cycle(plane, settings, state, Instrument(plane, coverage))
    watch = ErrorWatch(plane, coverage.amplification, finder.cells)
    try:
        watch.at_the_end(fit := cycle.solve(finder, watch.after_a_pass), cycle.model_of(fit))
    except AbsorbedErrors as absorbed:
        cycle = _Cycle(plane, settings, state, Instrument(plane, coverage), absorbed.rms)
        fit = cycle.solve(finder)
        if not absorbed.is_certain and fit.significant:
            fit = replace(fit, stop=None)
    if not cycle.is_worth_writing(fit):
        return _unchanged(plane, state, fit.stop or Ending.STALLED, dictionary)
    return cycle.step(fit, dictionary)


def _unchanged(plane: Plane, state: State, stop: Ending, dictionary: Dictionary) -> Step:
    return Step(plane.model, state, False, stop, 0, image_noise(plane.residual, plane.valid), dictionary.widths)


class _Cycle:
    """The model on disk, taken apart into Gaussians and pixels, and put together again."""

    def __init__(
        self, plane: Plane, settings: Settings, state: State, instrument: Instrument, errors: float = 0
    ) -> None:
        """`errors` are those that the visibilities have shown, in Jy/beam."""
        self._plane, self._settings, self._instrument, self._errors = plane, settings, instrument, errors
        self._is_ours = _describes(state, plane.model)
        self._earlier = earlier = state if self._is_ours else State(has_pixels=True, start_flux=total_flux(plane.model))
        live, self._sketch = np.split(earlier.components, [len(earlier.components) - earlier.sketched])
        self._rows, self._reach = np.vstack([live, earlier.left_out]), Reach(plane, settings, instrument, earlier)
        self._pixels = _beyond(live, plane.model, earlier, instrument, settings) if earlier.has_pixels else None
        self._peak = peak = max(earlier.dirty_peak, float(np.abs(plane.residual).max()))
        self._must_write = not np.array_equal(self._reach.kept(self._rows), np.arange(len(self._rows)) < len(live))
        self._residual, self._given_up = plane.residual.astype(np.float32), 0.0
        if plane.model.any() or len(self._rows):
            change = instrument.draw(self._rows) + (0 if self._pixels is None else self._pixels) - plane.model
            self._residual = self._residual - instrument.dirty(change)
            if earlier.touched_up:  # the correction is made anew, and must first win back what it had saved
                self._given_up = -misfit_fall(plane.residual, self._residual, change, peak) * peak**2

    def solve(self, finder: Finder, after_a_pass: Callable[[Fit], None] = lambda fit: None) -> Solution:
        turns = self._turns(finder, after_a_pass)
        fit = turns.run(self._earlier.finished)
        if self._pixels is not None and not self._is_ours:
            self._must_write = self._settings.positive and bool((self._plane.model < 0).any())
            # Components make up badly for what a start model has too much of, so try without that too.
            trimmed = self._turns(finder)
            if trimmed.trim() and _is_better(other := trimmed.run(finished=False), fit):
                turns, fit, self._must_write = trimmed, other, True
            # One that is merely too blurred is best forgotten, unless it holds flux that the array cannot see.
            afresh = self._turns(finder)
            afresh.drop()
            other = afresh.run(finished=False)
            if _is_better(other, fit) and abs(afresh.flux(other)) > _NO_LOSS * abs(turns.flux(fit)):
                turns, fit, self._must_write = afresh, other, True
        self._pixels, self._sketch = turns.pixels, turns.sketch
        self._must_write |= turns.has_pedestal > (self._earlier.has_pedestal or self._settings.has_pedestal)
        self._earlier = replace(self._earlier, has_pedestal=turns.has_pedestal)
        is_sparse = fit.stop is Ending.CONVERGED and finder.cells < _FEW_CELLS
        return (turns.from_outline(fit) if is_sparse else None) or fit

    def _turns(self, finder: Finder, after_a_pass: Callable[[Fit], None] = lambda fit: None) -> Alternation:
        settings, instrument = self._settings, self._instrument
        fit = Fit(
            self._plane, settings, instrument, self._rows, self._residual, self._peak, self._reach, finder, self._errors
        )
        fit.pixels, fit.sketch, fit.start_flux = self._pixels, self._sketch, self._earlier.start_flux
        fit.has_pedestal = self._earlier.has_pedestal or settings.has_pedestal
        fit.after_a_pass = after_a_pass
        return Alternation(fit, instrument, self._reach, settings)

    def model_of(self, fit: Solution) -> Array:
        return sum(self._layers(fit), self._instrument.draw(fit.rows))

    def _layers(self, fit: Solution) -> list[Array]:
        return [layer for layer in (self._pixels, fit.correction) if layer is not None]

    def is_worth_writing(self, fit: Solution) -> bool:
        has_just_finished = fit.stop is Ending.CONVERGED and not self._earlier.finished and len(fit.rows) > 0
        return self._must_write or has_just_finished or replace(fit, saved=fit.saved - self._given_up).significant

    def step(self, fit: Solution, dictionary: Dictionary) -> Step:
        settings, instrument, kept = self._settings, self._instrument, self._reach.kept(fit.rows)
        layers = self._layers(fit)
        drawn_to = None if settings.strict else fit.noise_level
        model = drawn(fit.rows[kept], instrument, settings.positive, drawn_to or math.inf)
        exact = instrument.draw(fit.rows[kept])
        if settings.positive and settings.strict and not layers:  # the next cycle must be able to tell layers apart
            model = matched_image(model, exact, instrument.psf, fit.noise_level)
        pixel_misfit, left_out_misfit = _misfit_of(model - exact, fit, instrument), 0.0
        if not kept.all():
            left_out_misfit = max(_misfit_of(model - instrument.draw(fit.rows), fit, instrument) - pixel_misfit, 0)
        for layer in layers:
            model += layer
        if settings.positive and settings.strict:
            model = np.maximum(model, 0)  # rounding
        state = State(
            components=np.vstack([fit.rows[kept], self._sketch]),
            model_flux=total_flux(model),
            dirty_peak=self._peak,
            has_pixels=self._pixels is not None,
            finished=fit.stop is Ending.CONVERGED,
            cycles=1 + (0 if self._earlier.finished else self._earlier.cycles),
            left_out=fit.rows[~kept],
            drawn_to=drawn_to,
            sketched=len(self._sketch),
            touched_up=fit.correction is not None,
            start_flux=self._earlier.start_flux,
            has_pedestal=self._earlier.has_pedestal,
        )
        given_up = pixel_misfit + left_out_misfit + max(-fit.paid, 0)
        stop = fit.stop or (Ending.STALLED if state.cycles >= MOST_CYCLES else None)
        noise = image_noise(fit.residual, self._plane.valid)
        return Step(model, state, True, stop, fit.added, noise, dictionary.widths, given_up)


def _describes(state: State, model: Array) -> bool:
    """Whether `model` is still the one that came with `state`."""
    if state.model_flux is None:
        return False
    return math.isclose(state.model_flux, total_flux(model), rel_tol=_SAME_FLUX)


def _beyond(rows: Array, model: Array, earlier: State, instrument: Instrument, settings: Settings) -> Array | None:
    """What `model` holds beyond `rows`: a start model, or the smooth field."""
    if not model.any():
        return None
    rest = model - drawn(rows, instrument, settings.positive, earlier.drawn_to or math.inf)
    return np.asarray(np.maximum(rest, 0) if settings.positive else rest, np.float32)


def _is_better(trimmed: Solution, whole: Solution) -> bool:
    if (whole.rows[:, FLUX] < 0).sum() > (trimmed.rows[:, FLUX] < 0).sum():
        return True
    fall = (trimmed.saved - whole.saved) / min(trimmed.noise_level, whole.noise_level) ** 2
    return fall > GAUSSIANS.to_join * (1 + len(trimmed.rows) - len(whole.rows))


def _misfit_of(change: Array, fit: Solution, instrument: Instrument) -> float:
    fall = misfit_fall(fit.residual, fit.residual - instrument.dirty(change), change, fit.noise_level)
    return max(-fall, 0) * fit.noise_level**2


def minor_cycle(plane: Plane, settings: Settings, state: State) -> Step:
    widths = settings.widths or widths_from_gaps(plane.uv, plane.residual.shape, settings.nangles)
    dictionary = build_dictionary(widths, settings.nangles, plane.beam_angle)
    stop = _reason_not_to_start(plane)
    if stop:
        return Step(plane.model, state, False, stop, 0, image_noise(plane.residual, plane.valid), dictionary.widths)
    return (refit_cycle if settings.refit else published_cycle)(plane, settings, state, dictionary)


def _reason_not_to_start(plane: Plane) -> Ending | None:
    if not (plane.mask & plane.valid).any():
        return Ending.EMPTY_MASK
    if not (plane.uv.size and plane.psf.any() and plane.residual.any()):
        return Ending.CONVERGED
    return None
