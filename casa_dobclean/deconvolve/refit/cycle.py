"""One minor cycle of the refit: from the model on disk to components, and back."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ..dictionary import Dictionary
from ..problem import Array, Plane, Settings, State, Step, Stop, no_components
from ..statistics import image_noise
from . import ensemble
from .bands import Finder
from .coverage import Coverage
from .drift import total_flux
from .field import Field, within
from .fit import Fit, Solution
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
    field = Field(plane, coverage)
    notes = state.notes if _describes(state, plane.model, settings.positive) else {}
    rows = state.components if notes else no_components()
    start = _start_model(plane.model, rows, field, settings.positive) if notes.get("start", True) else None
    peak = max(notes.get("peak", 0.0), float(np.abs(plane.residual).max()))

    def fitted(base: Array | None) -> Solution:
        residual = plane.residual.astype(np.float32)
        if plane.model.any():
            residual += field.dirty(plane.model - field.draw(rows) - (0 if base is None else base))
        fit_with = partial(Fit, plane, settings, field, rows, residual, peak)
        solution = fit_with(finder).run(finished=bool(notes.get("finished")))
        if finder.cells >= ensemble.FEW_CELLS or solution.stop is not Stop.CONVERGED or notes.get("finished"):
            return solution
        finders = (Finder(turned, coverage, plane.valid) for turned in ensemble.turned(dictionary, plane.beam_angle))
        return ensemble.combined([solution, *(fit_with(each).afresh().run(finished=False) for each in finders if each)])

    fit = fitted(start)
    rewritten = False
    if start is not None and not notes:
        rewritten = settings.positive and bool((plane.model < 0).any())
        # Positive components cannot take away what a start model has too much of, so try without it too.
        afresh = fitted(None)
        if _clearly_better(afresh, fit, start, field):
            fit, start, rewritten = afresh, None, True

    finished = fit.stop is Stop.CONVERGED
    newly_finished = finished and len(fit.rows) > 0 and not notes.get("finished")
    if not (rewritten or newly_finished or fit.significant):
        return unchanged(fit.stop or Stop.CONVERGED)
    model, pixel_misfit = _output(fit, start, field, settings.positive)
    cycles = 1 + (0 if notes.get("finished") else notes.get("cycles", 0))
    notes = {"flux": total_flux(model), "peak": peak, "start": float(start is not None), "finished": float(finished)}
    stop = fit.stop or (Stop.CONVERGED if cycles >= _MOST_CYCLES else None)
    noise = image_noise(fit.residual, plane.valid)
    state = State(fit.rows, notes | {"cycles": cycles})
    return Step(model, state, True, stop, fit.added, noise, dictionary.widths, pixel_misfit)


def _describes(state: State, model: Array, positive: bool) -> bool:
    """Whether `model` is still the one that came with `state`."""
    if "finished" not in state.notes or (positive and (state.components[:, FLUX] < 0).any()):
        return False
    return math.isclose(state.notes["flux"], total_flux(model), rel_tol=1e-2)


def _start_model(model: Array, rows: Array, field: Field, positive: bool) -> Array | None:
    """What `model` holds beyond `rows`."""
    if not model.any():
        return None
    start = model - _plain(rows, field, positive)
    return np.asarray(np.maximum(start, 0) if positive else start)


def _clearly_better(afresh: Solution, kept: Solution, start: Array, field: Field) -> bool:
    change = field.draw(afresh.rows) - field.draw(kept.rows) - start
    fall = misfit_fall(kept.residual, afresh.residual, change, min(afresh.noise_level, kept.noise_level))
    return fall > TO_JOIN * (1 + len(afresh.rows) - len(kept.rows))


def _pixel_misfit(fit: Solution, change: Array, field: Field) -> float:
    fall = misfit_fall(fit.residual, fit.residual - field.dirty(change), change, fit.noise_level)
    return max(-fall, 0) * fit.noise_level**2


def _plain(rows: Array, field: Field, positive: bool) -> Array:
    return within(field.valid, plain_image(rows, field.canvas)) if positive else field.draw(rows)


def _output(fit: Solution, start: Array | None, field: Field, positive: bool) -> tuple[Array, float]:
    """The model, and how much worse its pixels fit than the components do."""
    pixels, misfit = _plain(fit.rows, field, positive), 0.0
    if positive:
        exact = field.draw(fit.rows)
        if start is None:  # otherwise left plain, so that the next cycle can tell the two apart again
            pixels = matched_image(pixels, exact, field.psf, fit.noise_level)
        misfit = _pixel_misfit(fit, pixels - exact, field)
    return (pixels if start is None else np.asarray(pixels + start, np.float32)), misfit
