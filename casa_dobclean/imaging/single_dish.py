"""A single dish's map: as data, in `sdimage`, or as a start model that the array hardly sees.

Such a start model is the sky under a wide beam, so it already holds the flux of all that the array finds. The sky is
therefore fitted without it, and it then supplies only what that fit lacks.
"""

from __future__ import annotations

import contextlib
import functools
from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize

from casa_dobclean.casa.dishes import DishImage
from casa_dobclean.casa.masks import StartModel
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.problem import DishFigures, State
from casa_dobclean.deconvolve.flux import measured_flux, total_flux
from casa_dobclean.deconvolve.short_spacings import DishTerm, flux_scale
from casa_dobclean.deconvolve.spectra import Brightness
from casa_dobclean.imaging import restoring
from casa_dobclean.imaging.layer import Scene, View, pose, settings_of

MOST_MEASURED = 0.25  # of its flux; a start model of which the baselines see more is a model of their sky
FAINTEST_BEAM = 0.1  # of the primary beam: the sky is not known where that is lower
SCALE_PLANES = 6  # the brightest, which set the flux scale


class DishFit:
    """Fits the widest scales of the main field's planes to `sdimage` and the visibilities together."""

    def __init__(self, scenes: list[Scene]) -> None:
        brightest = sorted(scenes, key=lambda scene: -total_flux(scene[0].model()))[:SCALE_PLANES]
        sums = [posed[1].scale_sums() for posed in map(_posed, brightest) if posed]
        self._scale, self._error = flux_scale(np.sum([np.zeros(2), *sums], axis=0))

    def __call__(self, scene: Scene) -> None:
        if not (posed := _posed(scene)):
            return
        (sky, term), first = posed, scene[0]
        change, chi2 = term.change(self._scale)
        if sky.problem.settings.positive:
            change = np.maximum(change, -sky.plane.model.clip(0))
        models = sky.terms(sky.plane.model + change)
        flux = total_flux(models[0])
        state = replace(first.progress.state, has_pixels=True, model_flux=flux, start_flux=flux)
        for view, model in zip(scene, models, strict=True):
            view.store(model, state if view is first else State())
        first.progress.dish = DishFigures(self._scale, self._error, term.noise * term.beam_area, chi2)


def _posed(scene: Scene) -> tuple[Brightness, DishTerm] | None:
    (layer, index), p = scene[0], scene[0].layer.job.parameters
    if not p.solver.sdimage:
        return None
    with contextlib.closing(DishImage(p.solver.sdimage, layer.job.grid)) as image:
        samples = image.samples(index, p.geometry.is_cube)
    if samples is None or not (problem := pose(scene)).planes[0].uv.size:
        return None
    sky, beam = Brightness(problem), layer.images.read(".pb", index)
    plane, offset = sky.plane, samples.frequency / layer.job.grid.frequencies[index[1]] - 1
    slope = np.subtract(sky.terms(plane.model + 1), sky.terms(plane.model))
    spectrum = np.polynomial.polynomial.polyval(offset, slope).clip(0.3)
    gain = beam / spectrum * (plane.mask & ~layer.mask.covered & (beam > min(FAINTEST_BEAM, abs(p.gridding.pblimit))))
    noise = max(scene[0].progress.noise, plane.thermal_noise)
    return sky, DishTerm(plane, noise, gain, samples.values, samples.places, samples.beam)


def dish_map(view: View) -> Array | None:
    """The plane's start model, if it is one of these and there is a fit to add it to."""
    job = view.layer.job
    paths = job.parameters.continuing.startmodel
    if not (paths and job.parameters.solver.niter) or ".model" in job.inheritance.images or job.terms > 1:
        return None
    with contextlib.ExitStack() as stack:
        models = [stack.enter_context(contextlib.closing(StartModel(path, job.grid))) for path in paths]
        start = functools.reduce(np.add, (model.plane(view.place) for model in models))
    start = restoring.in_flat_noise(job, view.place, start) * ~view.layer.mask.covered
    return start if 0 < measured_flux(abs(start), *view.uv_points()) < MOST_MEASURED * total_flux(start) else None


def set_aside(scene: Scene) -> None:
    """Before the first major cycle. A model from a checkpoint has been fitted without the map."""
    view = scene[0]
    if (start := dish_map(view)) is not None and np.allclose(view.model(), start, atol=1e-6 * abs(start).max()):
        view.store(0 * start, State())


def add_missing_flux(scene: Scene) -> None:
    view, layer = scene[0], scene[0].layer
    if (start := dish_map(view)) is None:
        return
    model, beam = view.model(), np.maximum(layer.images.read(".pb", view.place), FAINTEST_BEAM)
    missing = unexplained(start, model, beam) * layer.hessians.valid(view.place) * ~layer.mask.covered
    if settings_of(layer.job, view.place, view.progress).positive:
        missing = missing.clip(0)
    model, flux = model + missing, total_flux(model + missing)
    view.store(model, replace(view.progress.state, has_pixels=True, model_flux=flux, start_flux=flux))


def unexplained(dish: Array, model: Array, primary_beam: Array) -> Array:
    """What `dish` holds beyond `model`, under the round beam that makes them most alike. Both are attenuated."""

    def seen(sigma: float) -> Array:
        return np.asarray(primary_beam * ndimage.gaussian_filter(model / primary_beam, sigma, mode="constant"))

    def unlikeness(sigma: float) -> float:
        blurred = seen(sigma)
        return -abs(float(np.vdot(dish, blurred) / (np.linalg.norm(blurred) or 1)))

    best = optimize.minimize_scalar(unlikeness, bounds=(0, max(model.shape) / 2), options={"xatol": 0.2})
    return np.asarray(dish - seen(best.x))
