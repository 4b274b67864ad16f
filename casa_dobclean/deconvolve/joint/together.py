"""From planes that have each been fitted alone to their joint models."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.endings import Ending
from casa_dobclean.core.problem import Plane, Settings, State, Step, image_noise
from casa_dobclean.deconvolve.joint.sharing import fit_stack
from casa_dobclean.deconvolve.joint.stack import Stack
from casa_dobclean.deconvolve.noise import OVERSTATED
from casa_dobclean.dobclean.dictionary import longest_baseline

Label = tuple[str, int]  # a plane's Stokes parameter and channel
Posed = tuple[Plane, Settings, State]

FEWEST_CHANNELS = 4  # fewer hold no line wide enough to share
_LINEAR, _POLARISED = ("Q", "U"), ("Q", "U", "V")
_WINGS = 1e-3  # of a model's peak: a component centred on the mask reaches this far beyond it


def fit_together(posed: Mapping[Label, Posed]) -> dict[Label, Step]:
    """Steps for the planes that gain from the others. Each must have converged; channels may be missing."""
    names = list(dict.fromkeys(name for name, _ in posed))
    channels = range(min(channel for _, channel in posed), max(channel for _, channel in posed) + 1)
    linear = tuple(name for name in names if name in _LINEAR)
    groups = [(name,) for name in sorted(names, key="I".__ne__) if name not in linear] + [linear] * bool(linear)
    runs = [channels] if len(channels) >= FEWEST_CHANNELS else [range(each, each + 1) for each in channels]
    steps: dict[Label, Step] = {}
    for run in runs:
        for group in groups:
            is_guided = group[0] in _POLARISED and "I" in names
            if is_guided or len(run) > 1:
                labels = [[(name, channel) for channel in run] for name in group]
                steps |= _fit_group(posed, labels, _intensity(posed, steps, run) if is_guided else None)
    return steps


def _intensity(posed: Mapping[Label, Posed], steps: Mapping[Label, Step], run: range) -> Array:
    cube = np.zeros((len(run), *next(iter(posed.values()))[0].model.shape), np.float32)
    for place, channel in enumerate(run):
        if (label := ("I", channel)) in posed:
            cube[place] = steps[label].model if label in steps else posed[label][0].model
    return cube


def _fit_group(
    posed: Mapping[Label, Posed], labels: Sequence[Sequence[Label]], intensity: Array | None
) -> dict[Label, Step]:
    labelled = {(s, c): label for s, row in enumerate(labels) for c, label in enumerate(row) if label in posed}
    planes = {place: posed[label][0] for place, label in labelled.items()}
    noises = {place: noise for place, plane in planes.items() if (noise := _noise(plane))}
    if not noises:
        return {}
    unit = float(np.median(list(noises.values())))
    stack = _stack(planes, noises, unit, (len(labels), len(labels[0])))
    models = fit_stack(stack, None if intensity is None else intensity / np.float32(unit))
    steps, rise = {}, stack.judge(models)[1] if intensity is not None else np.zeros(models.shape[:2])
    for place, noise in noises.items():
        if not np.array_equal(models[place], stack.model[place]):
            plane, settings, state = posed[labelled[place]]
            model = plane.model + unit * (models[place] - stack.model[place])
            model = np.maximum(model, np.minimum(plane.model, 0)) if settings.positive else model
            state = dataclasses.replace(state, model_flux=float(np.abs(model).sum()), has_pixels=True)
            given_up = (stack.fitted_noise[place] + max(rise[place], 0)) * noise**2
            steps[labelled[place]] = Step(model, state, True, Ending.CONVERGED, 0, noise, (), given_up)
    return steps


def _noise(plane: Plane) -> float:
    """A model of few data takes up so much of their noise that its residual may lie well below it."""
    scatter = image_noise(plane.residual, plane.valid)
    return float(np.clip(plane.thermal_noise, scatter, OVERSTATED * scatter))


def _stack(
    planes: Mapping[tuple[int, int], Plane],
    noises: Mapping[tuple[int, int], float],
    unit: float,
    counts: tuple[int, int],
) -> Stack:
    first = next(iter(planes.values()))
    shape = (*counts, *first.model.shape)
    model, residual, allowed = np.zeros(shape, np.float32), np.zeros(shape, np.float32), np.zeros(shape, bool)
    weight, psfs = np.zeros((*counts, 1, 1), np.float32), [first.psf] * counts[1]
    for place, noise in noises.items():
        plane = planes[place]
        model[place], residual[place] = plane.model / unit, plane.residual / unit
        allowed[place] = plane.valid & (plane.mask | (np.abs(plane.model) > _WINGS * np.abs(plane.model).max()))
        weight[place], psfs[place[1]] = (unit / noise) ** 2, plane.psf
    varying = {place: planes[place].hessian for place in noises if not planes[place].hessian.is_convolution}
    longest = max(longest_baseline(plane.uv) for plane in planes.values())
    return Stack(model, residual, allowed, weight, psfs, longest, varying)
