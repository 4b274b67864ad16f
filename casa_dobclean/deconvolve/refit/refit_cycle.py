"""One minor cycle of the refit: from the model on disk to components, and back."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from casa_dobclean.core.arrays import Array

from ..dictionary.atoms import Dictionary
from ..problem import Plane, Settings, State, Step, Stop
from ..statistics import image_noise
from . import ensemble
from .bands import Finder
from .coverage import Coverage
from .drift import total_flux
from .fit import Fit, Solution
from .instrument import Instrument
from .patch import misfit_fall
from .pixels import matched_image
from .reach import Reach
from .ringing import drawn
from .shapes import FLUX
from .thresholds import TO_JOIN
from .turns import Turns

_MOST_CYCLES = 30


def refit_cycle(plane: Plane, settings: Settings, state: State, dictionary: Dictionary) -> Step:
    def unchanged(stop: Stop) -> Step:
        return Step(plane.model, state, False, stop, 0, image_noise(plane.residual, plane.valid), dictionary.widths)

    coverage = Coverage.of(plane.psf, plane.uv, plane.uv_weight)
    if not coverage.weight.size or not (finder := Finder(dictionary, coverage, plane.valid)):
        return unchanged(Stop.CONVERGED)
    instrument = Instrument(plane, coverage)
    is_ours = _describes(state, plane.model)
    earlier = state if is_ours else State(has_pixels=True)
    live, sketch = np.split(earlier.components, [len(earlier.components) - earlier.sketched])
    rows, reach = np.vstack([live, earlier.left_out]), Reach(plane, settings, instrument, earlier)
    pixels = _beyond(live, plane.model, earlier, instrument, settings) if earlier.has_pixels else None
    peak = max(earlier.dirty_peak, float(np.abs(plane.residual).max()))

    residual, untold = plane.residual.astype(np.float32), 0.0
    if plane.model.any() or len(rows):
        change = instrument.draw(rows) + (0 if pixels is None else pixels) - plane.model
        residual = residual - instrument.dirty(change)
        untold = misfit_fall(plane.residual, residual, change, peak) * peak**2 if earlier.touched_up else 0.0
    fit_with = partial(Fit, plane, settings, instrument, rows, residual, peak, reach)
    turns = Turns(fit_with(finder), instrument, reach, settings, pixels, sketch)
    rewritten = not np.array_equal(reach.kept(rows), np.arange(len(rows)) < len(live))
    fit = turns.run(earlier.finished)
    if pixels is not None and not is_ours:
        rewritten = settings.positive and bool((plane.model < 0).any())
        # Components make up badly for what a start model has too much of, so try without that too.
        trimmed = Turns(fit_with(finder), instrument, reach, settings, pixels, sketch)
        if trimmed.trim() and _is_better(other := trimmed.run(finished=False), fit):
            turns, fit, rewritten = trimmed, other, True
    is_new = fit.stop is Stop.CONVERGED and not earlier.finished
    is_sparse = fit.stop is Stop.CONVERGED and finder.cells < ensemble.FEW_CELLS
    if is_sparse and (outlined := turns.from_outline(fit)):
        fit = outlined
    else:
        if is_sparse and is_new and turns.pixels is pixels:
            finders = (Finder(each, coverage, plane.valid) for each in ensemble.turned(dictionary, plane.beam_angle))
            fit = ensemble.combined([fit, *(fit_with(each).afresh().run(finished=False) for each in finders if each)])
        fit = turns.touched_up(fit)
    correction = fit.correction
    if not (rewritten or (is_new and len(fit.rows)) or replace(fit, saved=fit.saved + untold).significant):
        return unchanged(fit.stop or Stop.STALLED)

    kept = reach.kept(fit.rows)
    drawn_to = None if settings.strict else fit.noise_level
    model = drawn(fit.rows[kept], instrument, settings.positive, drawn_to or math.inf)
    exact = instrument.draw(fit.rows[kept])
    if settings.positive and settings.strict and turns.pixels is None and correction is None:
        model = matched_image(model, exact, instrument.psf, fit.noise_level)
    pixel_misfit = _misfit_of(model - exact, fit, instrument)
    left_out_misfit = 0.0
    if not kept.all():
        left_out_misfit = max(_misfit_of(model - instrument.draw(fit.rows), fit, instrument) - pixel_misfit, 0)
    for layer in (turns.pixels, correction):
        model += 0 if layer is None else layer
    if settings.positive and settings.strict:
        model = np.maximum(model, 0)  # rounding
    cycles = 1 + (0 if earlier.finished else earlier.cycles)
    state = State(
        components=np.vstack([fit.rows[kept], turns.sketch]),
        model_flux=total_flux(model),
        dirty_peak=peak,
        has_pixels=turns.pixels is not None,
        finished=fit.stop is Stop.CONVERGED,
        cycles=cycles,
        left_out=fit.rows[~kept],
        drawn_to=drawn_to,
        sketched=len(turns.sketch),
        touched_up=correction is not None,
    )
    stop = fit.stop or (Stop.STALLED if cycles >= _MOST_CYCLES else None)
    noise = image_noise(fit.residual, plane.valid)
    return Step(model, state, True, stop, fit.added, noise, dictionary.widths, pixel_misfit, left_out_misfit)


def _describes(state: State, model: Array) -> bool:
    """Whether `model` is still the one that came with `state`."""
    if state.model_flux is None:
        return False
    return math.isclose(state.model_flux, total_flux(model), rel_tol=1e-2)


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
