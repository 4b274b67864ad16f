"""One minor cycle of the refit: from the model on disk to components, and back."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from casa_dobclean.core.arrays import Array

from ..dictionary.atoms import Dictionary
from ..problem import Plane, Settings, State, Step, Stop
from ..statistics import image_noise
from .bands import Finder
from .coverage import Coverage
from .drift import total_flux
from .fit import Fit, Solution
from .instrument import Instrument
from .noise import trust_in
from .patch import misfit_fall
from .pixels import matched_image
from .reach import Reach
from .ringing import drawn
from .shapes import FLUX
from .thresholds import TO_JOIN
from .turns import Turns

_MOST_CYCLES = 30  # since the last convergence; a dynamic range of 1e5 with a poor PSF needs about ten
_FEW_CELLS = 120  # independent uv cells: about as many numbers as twenty Gaussians have
_OVERFITTED = 2.0  # errors over the noise that a fit assumed; up to this, hardly any false emission gets in
_NO_LOSS = 0.95  # of the flux: two fits to the same data differ by about this much
_SAME_FLUX = 1e-2  # a model whose flux has moved by more has been changed from outside


def refit_cycle(plane: Plane, settings: Settings, state: State, dictionary: Dictionary) -> Step:
    coverage = Coverage.of(plane.psf, plane.uv, plane.uv_weight)
    if not coverage.weight.size or not (finder := Finder(dictionary, coverage, plane.valid)):
        return _unchanged(plane, state, Stop.CONVERGED, dictionary)
    cycle = _Cycle(plane, settings, state, Instrument(plane, coverage))
    fit = cycle.solve(finder)
    if trust_in(finder.cells) < 1 and (errors := cycle.errors_shown(fit)) > _OVERFITTED * fit.noise_level:
        cycle, was_cut_short = _Cycle(plane, settings, state, Instrument(plane, coverage), errors), fit.stop is None
        fit = cycle.solve(finder)
        if was_cut_short and fit.significant:  # what looked like errors may be emission that a major cycle will show
            fit = replace(fit, stop=None)
    if not cycle.is_worth_writing(fit):
        return _unchanged(plane, state, fit.stop or Stop.STALLED, dictionary)
    return cycle.step(fit, dictionary)


def _unchanged(plane: Plane, state: State, stop: Stop, dictionary: Dictionary) -> Step:
    return Step(plane.model, state, False, stop, 0, image_noise(plane.residual, plane.valid), dictionary.widths)


class _Cycle:
    """The model on disk, taken apart into Gaussians and pixels, and put together again."""

    def __init__(
        self, plane: Plane, settings: Settings, state: State, instrument: Instrument, errors: float = 0
    ) -> None:
        """`errors` are those that the visibilities have shown, in Jy/beam."""
        self._plane, self._settings, self._instrument, self._errors = plane, settings, instrument, errors
        self._is_ours = _describes(state, plane.model)
        self._earlier = earlier = state if self._is_ours else State(has_pixels=True)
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

    def solve(self, finder: Finder) -> Solution:
        turns = self._turns(finder)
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
        is_sparse = fit.stop is Stop.CONVERGED and finder.cells < _FEW_CELLS
        return (turns.from_outline(fit) if is_sparse else None) or turns.touched_up(fit)

    def _turns(self, finder: Finder) -> Turns:
        settings, instrument = self._settings, self._instrument
        fit = Fit(
            self._plane, settings, instrument, self._rows, self._residual, self._peak, self._reach, finder, self._errors
        )
        return Turns(fit, instrument, self._reach, settings, self._pixels, self._sketch)

    def errors_shown(self, fit: Solution) -> float:
        """Jy/beam: the errors in the visibilities that `fit` leaves; 0 if none beyond the noise are seen."""
        plane, instrument = self._plane, self._instrument
        if plane.scan_errors is None or fit.stop not in (Stop.CONVERGED, Stop.STALLED, None):
            return 0.0
        errors = plane.scan_errors(sum(self._layers(fit), instrument.draw(fit.rows)))
        return errors and math.hypot(errors, plane.thermal_noise) * instrument.coverage.amplification

    def _layers(self, fit: Solution) -> list[Array]:
        return [layer for layer in (self._pixels, fit.correction) if layer is not None]

    def is_worth_writing(self, fit: Solution) -> bool:
        has_just_finished = fit.stop is Stop.CONVERGED and not self._earlier.finished and len(fit.rows) > 0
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
            finished=fit.stop is Stop.CONVERGED,
            cycles=1 + (0 if self._earlier.finished else self._earlier.cycles),
            left_out=fit.rows[~kept],
            drawn_to=drawn_to,
            sketched=len(self._sketch),
            touched_up=fit.correction is not None,
        )
        stop = fit.stop or (Stop.STALLED if state.cycles >= _MOST_CYCLES else None)
        noise = image_noise(fit.residual, self._plane.valid)
        return Step(model, state, True, stop, fit.added, noise, dictionary.widths, pixel_misfit, left_out_misfit)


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
    return fall > TO_JOIN * (1 + len(trimmed.rows) - len(whole.rows))


def _misfit_of(change: Array, fit: Solution, instrument: Instrument) -> float:
    fall = misfit_fall(fit.residual, fit.residual - instrument.dirty(change), change, fit.noise_level)
    return max(-fall, 0) * fit.noise_level**2
