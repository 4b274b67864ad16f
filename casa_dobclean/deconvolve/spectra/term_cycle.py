"""One minor cycle over Taylor terms: the brightness and the spectra take turns, ever deeper."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from casa_dobclean.core.arrays import Array

from ..minor import minor_cycle
from ..problem import Plane, Settings, State, Step, Stop
from ..refit.drift import total_flux
from ..responses import Response
from ..statistics import image_noise
from .power_law import PowerLawSky

MOST_TURNS = 10
TURN_DEPTH = 0.1  # of the peak: about what an index that is wrong by 1 leaves in the sidelobes
SIDELOBES = 0.2  # of the peak: the response errs by `psf_error` of these
UNNOTICED = 3.0  # σ: a change of the spectra that moves no pixel of the residual by more needs no further turn
CLEAR_PEAK = 7.0  # σ


def fit_terms(planes: Sequence[Plane], settings: Settings, states: Sequence[State], response: Response) -> list[Step]:
    """`settings` and the components are those of term 0."""
    first, state = planes[0], states[0]
    sky = PowerLawSky(list(planes), response)
    if state.model_flux is not None and math.isclose(state.model_flux, total_flux(first.model), rel_tol=1e-2):
        state = replace(state, model_flux=total_flux(sky.flux))
    floor, steps = SIDELOBES * settings.psf_error * abs(first.residual[first.mask]).max(initial=0), list[Step]()
    for _ in range(MOST_TURNS):
        turn = replace(
            settings,
            psf_error=max(TURN_DEPTH, settings.psf_error),
            niter=settings.niter - sum(s.iterations for s in steps),
        )
        steps.append(minor_cycle(_brightness_plane(first, sky, response), turn, state))
        state, stop = steps[-1].state, steps[-1].stop
        sky.set_flux(steps[-1].model)
        before = sky.residual[0]
        sky.fit_spectra()
        is_settled = abs(sky.residual[0] - before).max() < UNNOTICED * steps[-1].noise
        if stop is Stop.CONVERGED and not is_settled and steps[-1].changed:
            stop = None
        if stop or abs(sky.residual[0][first.mask]).max() < floor:
            break
    model, residual = sky.as_imaged_terms()
    if stop is Stop.CONVERGED and not settings.positive:
        model[1:] += _without_brightness(planes, sky, settings)
    if settings.positive and settings.strict:
        model[0] = model[0].clip(0)
    steps = _as_steps(planes, model, residual, steps, stop, states)
    return [replace(step, noise=step.noise * math.sqrt(sky.peaks[2 * term])) for term, step in enumerate(steps)]


def _brightness_plane(first: Plane, sky: PowerLawSky, response: Response) -> Plane:
    """The terms, filtered for the sky's own spectra: residual = Σ_t shapes[t] residual[t], and so on."""
    shapes, power, orders = sky.shapes.copy(), sky.flux.astype(float) ** 2, np.arange(sky.terms)
    mean = np.tensordot(shapes, power, 2) / power.sum() if power.any() else (orders == 0).astype(float)
    mixing = np.convolve(mean, mean)
    peak = float(mixing @ sky.peaks[: len(mixing)])

    def filtered(stack: Array) -> Array:
        return np.asarray((shapes * stack).sum(axis=0) / np.float32(peak))

    return replace(
        first,
        residual=filtered(sky.residual),
        model=sky.flux,
        psf=np.tensordot((mixing / peak).astype(np.float32), response.psfs[: len(mixing)], 1),
        thermal_noise=first.thermal_noise / math.sqrt(peak),
        response=lambda model: filtered(response(shapes * model.astype(np.float32))),
    )


def _without_brightness(planes: Sequence[Plane], sky: PowerLawSky, settings: Settings) -> Array:
    """Emission that changes its sign across the band, as Q and U do, may show in the slope alone."""
    found, peak = np.zeros_like(sky.residual[1:]), sky.peaks[2]
    residual = sky.residual[1] / peak
    if abs(residual[planes[1].mask]).max(initial=0) > CLEAR_PEAK * image_noise(residual, planes[1].valid):
        plane = replace(planes[1], residual=residual, model=0 * residual, psf=sky.psf(2) / peak)
        found[0] = minor_cycle(
            replace(plane, thermal_noise=plane.thermal_noise / math.sqrt(peak)), settings, State()
        ).model
    return found


def _as_steps(
    planes: Sequence[Plane],
    model: Array,
    residual: Array,
    turns: list[Step],
    stop: Stop | None,
    states: Sequence[State],
) -> list[Step]:
    old_model, old_residual = np.array([(plane.model, plane.residual) for plane in planes]).swapaxes(0, 1)
    last = turns[-1]
    saved = float(np.vdot(old_residual + residual * planes[0].valid, model - old_model))
    if not any(turn.changed for turn in turns) and saved < (CLEAR_PEAK * last.noise) ** 2:
        return [
            replace(last, model=plane.model, state=state, stop=stop or Stop.STALLED)
            for plane, state in zip(planes, states, strict=True)
        ]
    state, added = replace(last.state, model_flux=total_flux(model[0])), sum(turn.iterations for turn in turns)
    # The further terms are fitted too, so the imaged terms' own misfit may rise a little while the true one falls.
    first = replace(
        last,
        model=model[0],
        state=state,
        changed=True,
        stop=stop,
        iterations=added,
        pixel_misfit=last.pixel_misfit + max(-saved, 0),
    )
    return [first, *(Step(term, State(), True, stop, 0, last.noise, last.widths) for term in model[1:])]
