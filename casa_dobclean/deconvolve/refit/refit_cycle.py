"""One minor cycle of the refit: from the model on disk to components, and back."""

from __future__ import annotations

import math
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
from .instrument import Instrument, within
from .patch import misfit_fall
from .pixels import matched_image, plain_image
from .shapes import FLUX
from .thresholds import TO_JOIN

_MOST_CYCLES = 30


def refit_cycle(plane: Plane, settings: Settings, state: State, dictionary: Dictionary) -> Step:
    def unchanged(stop: Stop) -> Step:
        return Step(plane.model, state, False, stop, 0, image_noise(plane.residual, plane.valid), dictionary.widths)

    coverage = Coverage.of(plane.psf, plane.uv, plane.uv_weight)
    if not coverage.weight.size or not (finder := Finder(dictionary, coverage, plane.valid)):
        return unchanged(Stop.CONVERGED)
    instrument = Instrument(plane, coverage)
    is_ours = _describes(state, plane.model, settings.positive)
    earlier = state if is_ours else State(has_start=True)
    rows = earlier.components
    start = _start_model(plane.model, rows, instrument, settings.positive) if earlier.has_start else None
    peak = max(earlier.dirty_peak, float(np.abs(plane.residual).max()))

    def fitted(base: Array | None) -> Solution:
        residual = plane.residual.astype(np.float32)
        if plane.model.any():
            residual += instrument.dirty(plane.model - instrument.draw(rows) - (0 if base is None else base))
        fit_with = partial(Fit, plane, settings, instrument, rows, residual, peak)
        solution = fit_with(finder).run(finished=earlier.finished)
        if finder.cells >= ensemble.FEW_CELLS or solution.stop is not Stop.CONVERGED or earlier.finished:
            return solution
        finders = (Finder(turned, coverage, plane.valid) for turned in ensemble.turned(dictionary, plane.beam_angle))
        return ensemble.combined([solution, *(fit_with(each).afresh().run(finished=False) for each in finders if each)])

    fit = fitted(start)
    rewritten = False
    if start is not None and not is_ours:
        rewritten = settings.positive and bool((plane.model < 0).any())
        # Positive components cannot take away what a start model has too much of, so try without it too.
        afresh = fitted(None)
        if _clearly_better(afresh, fit, start, instrument):
            fit, start, rewritten = afresh, None, True

    finished = fit.stop is Stop.CONVERGED
    newly_finished = finished and len(fit.rows) > 0 and not earlier.finished
    if not (rewritten or newly_finished or fit.significant):
        return unchanged(fit.stop or Stop.CONVERGED)
    model, pixel_misfit = _output(fit, start, instrument, settings.positive)
    cycles = 1 + (0 if earlier.finished else earlier.cycles)
    stop = fit.stop or (Stop.CONVERGED if cycles >= _MOST_CYCLES else None)
    noise = image_noise(fit.residual, plane.valid)
    state = State(fit.rows, total_flux(model), peak, start is not None, finished, cycles)
    return Step(model, state, True, stop, fit.added, noise, dictionary.widths, pixel_misfit)


def _describes(state: State, model: Array, positive: bool) -> bool:
    """Whether `model` is still the one that came with `state`."""
    if state.model_flux is None or (positive and (state.components[:, FLUX] < 0).any()):
        return False
    return math.isclose(state.model_flux, total_flux(model), rel_tol=1e-2)


def _start_model(model: Array, rows: Array, instrument: Instrument, positive: bool) -> Array | None:
    """What `model` holds beyond `rows`."""
    if not model.any():
        return None
    start = model - _plain(rows, instrument, positive)
    return np.asarray(np.maximum(start, 0) if positive else start)


def _clearly_better(afresh: Solution, kept: Solution, start: Array, instrument: Instrument) -> bool:
    change = instrument.draw(afresh.rows) - instrument.draw(kept.rows) - start
    fall = misfit_fall(kept.residual, afresh.residual, change, min(afresh.noise_level, kept.noise_level))
    return fall > TO_JOIN * (1 + len(afresh.rows) - len(kept.rows))


def _pixel_misfit(fit: Solution, change: Array, instrument: Instrument) -> float:
    fall = misfit_fall(fit.residual, fit.residual - instrument.dirty(change), change, fit.noise_level)
    return max(-fall, 0) * fit.noise_level**2


def _plain(rows: Array, instrument: Instrument, positive: bool) -> Array:
    return within(instrument.valid, plain_image(rows, instrument.canvas)) if positive else instrument.draw(rows)


def _output(fit: Solution, start: Array | None, instrument: Instrument, positive: bool) -> tuple[Array, float]:
    """The model, and how much worse its pixels fit than the components do."""
    pixels, misfit = _plain(fit.rows, instrument, positive), 0.0
    if positive:
        exact = instrument.draw(fit.rows)
        if start is None:  # otherwise left plain, so that the next cycle can tell the two apart again
            pixels = matched_image(pixels, exact, instrument.psf, fit.noise_level)
        misfit = _pixel_misfit(fit, pixels - exact, instrument)
    return (pixels if start is None else np.asarray(pixels + start, np.float32)), misfit
