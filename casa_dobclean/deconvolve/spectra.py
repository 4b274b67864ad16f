"""One minor cycle over Taylor terms: the brightness and the spectra take turns, ever deeper.

A sky whose parts each have a spectrum: I(x, ν) = flux(x) Σ_t shapes[t](x) δ^t, with δ = ν / ν₀ - 1.

The shapes of the imaged terms are smooth fields. Over a wide band a power law needs more terms than are imaged, and
their sidelobes would pass for sources. So two more follow from the index α = shapes[1], as binomial(α, t), times one
factor `bend` for the whole sky, which the data decide.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage, special

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.execution import fft_workers
from casa_dobclean.core.problem import Ending, Hessian, Plane, Problem, ScanErrors, Settings, State, Step, image_noise
from casa_dobclean.deconvolve.flux import total_flux
from casa_dobclean.deconvolve.refit import minor_cycle
from casa_dobclean.deconvolve.solvers import conjugate_gradients
from casa_dobclean.dobclean.dictionary import longest_baseline
from casa_dobclean.operators.hessian import PsfHessian, VaryingHessian

MOST_STEPS = 50
SETTLED = 3e-4  # of what all steps have saved: later rounds take up the rest


@dataclass(frozen=True, eq=False)
class Basis:
    """One way in which the sky may change: `mix` [term, x, y] times a field of unit variance."""

    mix: Array
    kernel: Array  # the root of the field's spectrum, as `smoothing_kernel` gives it

    def smooth(self, image: Array) -> Array:
        workers = fft_workers(image.size)
        return np.asarray(fft.irfft2(fft.rfft2(image, workers=workers) * self.kernel, image.shape, workers=workers))


def smoothing_kernel(shape: tuple[int, ...], spreads: dict[float, float]) -> Array:
    """For a sum of fields. `spreads` gives the rms of each by its correlation length, in pixels."""
    squared = fft.fftfreq(shape[0])[:, None] ** 2 + fft.rfftfreq(shape[1]) ** 2
    power = sum(
        2 * np.pi * (rms * size) ** 2 * np.exp(-2 * np.pi**2 * size**2 * squared) for size, rms in spreads.items()
    )
    return np.sqrt(power).astype(np.float32)


def likeliest(residual: Array, freedoms: Sequence[Basis], hessian: Hessian, noise: float) -> tuple[list[Array], Array]:
    """The fields f = K w that minimise (s·Rs - 2 s·residual) / noise² + |w|², with s = Σ mix f, and the new residual.

    `residual` is [term, x, y] in Jy/beam, and R is the `hessian`.
    """

    def pulled(dirty: Array) -> Array:
        return np.array([each.smooth((each.mix * dirty).sum(axis=0) / np.float32(noise) ** 2) for each in freedoms])

    def seen(white: Array) -> Array:
        return hessian(np.sum([each.mix * each.smooth(part) for each, part in zip(freedoms, white, strict=True)], 0))

    slope = pulled(residual := residual.astype(np.float32))
    white = conjugate_gradients(lambda w: w + pulled(seen(w)), slope, MOST_STEPS, is_settled=_is_settled)
    return [each.smooth(part) for each, part in zip(freedoms, white, strict=True)], residual - seen(white)


def _is_settled(falls: list[float]) -> bool:
    return falls[-1] < SETTLED * sum(falls)


# The rms that the index is expected to have on each scale, by that scale in fringes of the longest baseline.
INDEX_SPREADS = {0.5: 0.05, 1.5: 0.15, 5.0: 0.3, 15.0: 0.5}
DETAIL_SPREADS = {0.2: 0.6, 0.6: 0.6, 2.0: 0.6}  # for corrections to the brightness itself
STEEPEST = 5.0  # no index is trusted beyond this to predict further terms
NARROW_BAND = 1e-3  # mean δ², below which the further terms are under a thousandth of the flux
BEND_SPREAD = 0.5


class PowerLawSky:
    """`residual` [term, x, y] is always the data less this sky, its further terms included."""

    def __init__(self, planes: Sequence[Plane]) -> None:
        """From the planes' model, which holds what it can of the further terms."""
        first, self.terms = planes[0], len(planes)
        self._hessian = hessian = first.hessian
        self._valid, self._least_noise = first.valid, first.thermal_noise
        self._fringe, shape = 1 / longest_baseline(first.uv), first.residual.shape
        self.peaks = hessian.psfs[:, shape[0], shape[1]].astype(float)
        self._beam_area = 3 * self._fringe**2  # about that of natural weights
        self._index_kernel, self._detail_kernel = (
            smoothing_kernel(shape, {size * self._fringe: rms for size, rms in spreads.items()})
            for spreads in (INDEX_SPREADS, DETAIL_SPREADS)
        )
        self._is_wide = self.peaks[2] > NARROW_BAND and len(self.peaks) > 2 * self.terms
        model = np.array([plane.model for plane in planes], np.float32)
        self.residual = np.array([plane.residual for plane in planes], np.float32)
        self._dirty = self.residual + hessian(model) if model.any() else self.residual
        self.bend = 1.0
        self._set_terms(model)
        for _ in range(2 if self._is_wide and model.any() else 0):
            absorbed, left = self._absorbed()
            self._learn_bend(np.array([plane.residual for plane in planes]), left, 0.0)
            self._set_terms(model - self.bend * absorbed)
        self._update()

    @property
    def coefficients(self) -> Array:
        """[term, x, y] Jy/pixel of the imaged terms."""
        return np.asarray(self.shapes * self.flux + self._rest)

    def seen_by(self, errors: ScanErrors) -> ScanErrors:
        """For a new `flux` with these spectra, which are yet to be fitted to it."""
        return ScanErrors(lambda flux: errors.left_by(self._all_terms(flux)), is_exact=False)

    def set_flux(self, flux: Array) -> None:
        self.flux = flux.astype(np.float32)
        self._update()

    def fit_spectra(self) -> None:
        """One Gauss-Newton step in the shapes, beside a correction to the flux that is then dropped."""
        if not self.flux.any():
            return
        unit, freedoms, shares = np.eye(self.terms, dtype=np.float32)[:, :, None, None], [], []
        for term in range(1, self.terms):
            # Bright parts get no more room than the residual asks for. That keeps the steps few, and rounds repeat.
            room = 3 * max(abs(self.residual[term]).max() / self.peaks[2 * term], self._noise())
            shares.append(1 / np.hypot(1, self._brightness() / np.float32(room)))
            freedoms.append(Basis(unit[term] * shares[-1] * self.flux, self._index_kernel))
        freedoms.append(Basis(0.1 * self.shapes * shares[0] * self.flux, self._detail_kernel))
        fields, residual = likeliest(self.residual, freedoms, self._hessian, self._noise())
        self.shapes[1:] += np.multiply(shares, fields[:-1])
        if self._is_wide:
            self._learn_bend(residual, self._absorbed()[1], self.bend)
        self._update()

    def as_imaged_terms(self) -> tuple[Array, Array]:
        """The model that the imaged terms alone can give of this sky, and its residual."""
        model = self.coefficients
        if self._is_wide and self.flux.any():
            model = model + self.bend * self._absorbed()[0]
        return model, self._dirty - self._hessian(model)

    def _set_terms(self, model: Array) -> None:
        """Shapes are averages under ever wider beams, so that they reach into the empty sky."""
        self.flux, self.shapes = model[0], np.zeros_like(model)
        self.shapes[0] = 1
        for term in range(1, self.terms if self.flux.any() else 0):
            power, overlap = self.flux.astype(float) ** 2, self.flux.astype(float) * model[term]
            shape = np.full(self.flux.shape, overlap.sum() / power.sum())
            for side in (round(9 * self._fringe) | 1, round(2 * self._fringe) | 1, 3):
                below, above = (ndimage.uniform_filter(each, side) for each in (power, overlap))
                floor = (self._noise() / self._beam_area) ** 2 + 1e-12 * power.max()
                shape = (above + floor * shape) / (below.clip(0) + floor)
            self.shapes[term] = shape
        self._rest = model - self.shapes * self.flux

    def series(self, count: int) -> Array:
        """[term, x, y] Jy/pixel: the first `count` terms of the power laws themselves."""
        series = np.float32(self.bend) * self._further(self.flux, max(count, self.terms))
        series[: self.terms] = self.coefficients
        return np.asarray(series[:count])

    def _further(self, flux: Array, count: int = 0) -> Array:
        """[term, x, y] with the imaged terms empty."""
        orders = np.arange(count or self.terms + 2)
        index, factors = self.shapes[1].clip(-STEEPEST, STEEPEST), [flux]
        for order in orders[1:]:
            factors.append(factors[-1] * (index - np.float32(order - 1)))
        scales = (orders >= self.terms) / special.factorial(orders)
        return np.asarray(np.array(factors) * scales[:, None, None].astype(np.float32))

    def _all_terms(self, flux: Array) -> Array:
        sky = self.shapes * flux + self._rest
        return (
            np.concatenate([sky, np.float32(self.bend) * self._further(flux)[self.terms :]]) if self._is_wide else sky
        )

    def _update(self) -> None:
        self.residual = (self._dirty - self._hessian(self._all_terms(self.flux))) * self._valid

    def _absorbed(self) -> tuple[Array, Array]:
        """The change of the imaged terms, near the emission, that best mimics the further ones; and what it misses."""
        further, orders = self._further(self.flux), np.arange(self.terms)
        mixing = (
            np.linalg.pinv(self.peaks[orders[:, None] + orders]) @ self.peaks[orders[:, None] + np.arange(len(further))]
        )
        mimic = np.tensordot(mixing.astype(np.float32), further, 1)
        further[: self.terms] = -mimic
        left, brightness = self._hessian(further) * self._valid, self._brightness()
        room = (
            0.2
            * self.peaks[2]
            * np.sqrt(brightness * brightness.max())
            * (brightness > 3 * self._noise())
            / self._beam_area
        )
        unit = np.eye(self.terms)[:, :, None, None]
        mixes = [(each * room).astype(np.float32) for each in (self.shapes, *(0.3 * unit[1:]))]
        noise = max(self._noise(), float(left[0].std()) / 3)
        fields, left = likeliest(left, [Basis(mix, self._detail_kernel) for mix in mixes], self._hessian, noise)
        return mimic + sum(mix * field for mix, field in zip(mixes, fields, strict=True)), left * self._valid

    def _learn_bend(self, residual: Array, trace: Array, held: float) -> None:
        """`trace` is what a bend of 1 leaves in the residual, and `residual` is that of a sky with the bend `held`."""
        variance = max(float(residual[0][self._valid].var()), self._least_noise**2) * self._beam_area
        if variance > 0:
            weight, overlap = (float(np.vdot(trace[0], each[0])) / variance for each in (trace, residual))
            self.bend = float(np.clip((overlap + held * weight + BEND_SPREAD**-2) / (weight + BEND_SPREAD**-2), -1, 3))

    def _brightness(self) -> Array:
        """About the model's Jy/beam."""
        return np.asarray(ndimage.gaussian_filter(abs(self.flux), self._fringe / 2) * self._beam_area)

    def _noise(self) -> float:
        """Jy/beam: the level to which the spectra are fitted now."""
        rough = float(self.residual[1][self._valid].std() / np.sqrt(self.peaks[2])) / 2
        return max(rough, self._least_noise, 1e-7 * float(abs(self._dirty[0]).max()))


MOST_TURNS = 10
TURN_DEPTH = 0.1  # of the peak: about what an index that is wrong by 1 leaves in the sidelobes
SIDELOBES = 0.2  # of the peak: the hessian errs by `psf_error` of these
UNNOTICED = 3.0  # σ: a change of the spectra that moves no pixel of the residual by more needs no further turn
CLEAR_PEAK = 7.0  # σ


def fit_terms(problem: Problem) -> list[Step]:
    """One minor cycle, with a step for each Taylor term."""
    planes, settings, state, first = problem.planes, problem.settings, problem.state, problem.planes[0]
    if len(planes) == 1:
        return [minor_cycle(first, settings, state)]
    sky = PowerLawSky(planes)
    if state.model_flux is not None and math.isclose(state.model_flux, total_flux(first.model), rel_tol=1e-2):
        state = replace(state, model_flux=total_flux(sky.flux))
    floor, steps = SIDELOBES * settings.psf_error * abs(first.residual[first.mask]).max(initial=0), list[Step]()
    for _ in range(MOST_TURNS):
        turn = replace(
            settings,
            psf_error=max(TURN_DEPTH, settings.psf_error),
            niter=settings.niter - sum(s.iterations for s in steps),
        )
        plane = _brightness_plane(first, sky.shapes.copy(), sky.flux, sky.residual)
        if errors := first.scan_errors:
            plane = replace(plane, scan_errors=sky.seen_by(errors))
        steps.append(minor_cycle(plane, turn, state))
        state, stop = steps[-1].state, steps[-1].stop
        sky.set_flux(steps[-1].model)
        before = sky.residual[0]
        sky.fit_spectra()
        is_settled = abs(sky.residual[0] - before).max() < UNNOTICED * steps[-1].noise
        if stop is Ending.CONVERGED and not is_settled and steps[-1].changed:
            stop = None
        if stop or abs(sky.residual[0][first.mask]).max() < floor:
            break
    model, residual = sky.as_imaged_terms()
    if stop is Ending.CONVERGED and not settings.positive:
        model[1:] += _without_brightness(planes, sky, settings)
    if settings.positive and settings.strict:
        model[0] = model[0].clip(0)
    steps = _as_steps(planes, model, residual, steps, stop, problem.state)
    return [replace(step, noise=step.noise * math.sqrt(sky.peaks[2 * term])) for term, step in enumerate(steps)]


class Brightness:
    """The Taylor terms of a `problem` as one `plane`, in which every part of the sky keeps its spectrum."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.plane, planes = problem, problem.planes[0], problem.planes
        if len(planes) > 1:
            self._shapes, residual = PowerLawSky(planes).shapes, np.array([plane.residual for plane in planes])
            self.plane = _brightness_plane(planes[0], self._shapes, planes[0].model, residual)

    def terms(self, model: Array) -> list[Array]:
        """The terms that go with a new `model` for the plane."""
        higher = enumerate(self.problem.planes[1:], 1)
        return [model, *(plane.model + self._shapes[term] * (model - self.plane.model) for term, plane in higher)]

    def as_terms(self, step: Step) -> list[Step]:
        return [step, *(Step(term, State(), True, step.stop, 0, 0.0, ()) for term in self.terms(step.model)[1:])]


def _brightness_plane(first: Plane, shapes: Array, flux: Array, residual: Array) -> Plane:
    """The terms, filtered for the sky's own spectra: residual = Σ_t shapes[t] residual[t], and so on."""
    hessian, power, orders = first.hessian, flux.astype(float) ** 2, np.arange(len(shapes))
    mean = np.tensordot(shapes, power, 2) / power.sum() if power.any() else (orders == 0).astype(float)
    mixing = np.convolve(mean, mean)
    peak = float(mixing @ hessian.psfs[: len(mixing), flux.shape[0], flux.shape[1]])

    def filtered(stack: Array) -> Array:
        return np.asarray((shapes * stack).sum(axis=0) / np.float32(peak))

    psf = np.tensordot((mixing / peak).astype(np.float32), hessian.psfs[: len(mixing)], 1)
    return replace(
        first,
        residual=filtered(residual),
        model=flux,
        hessian=VaryingHessian(psf, lambda model: filtered(hessian(shapes * model.astype(np.float32)))),
        thermal_noise=first.thermal_noise / math.sqrt(peak),
        scan_errors=None,
    )


def _without_brightness(planes: Sequence[Plane], sky: PowerLawSky, settings: Settings) -> Array:
    """Emission that changes its sign across the band, as Q and U do, may show in the slope alone."""
    found, peak = np.zeros_like(sky.residual[1:]), sky.peaks[2]
    residual = sky.residual[1] / peak
    if abs(residual[planes[1].mask]).max(initial=0) > CLEAR_PEAK * image_noise(residual, planes[1].valid):
        hessian, noise = PsfHessian(planes[1].hessian.psfs[2:3] / peak), planes[1].thermal_noise / math.sqrt(peak)
        plane = replace(planes[1], residual=residual, model=0 * residual, hessian=hessian, thermal_noise=noise)
        found[0] = minor_cycle(plane, settings, State()).model
    return found


def _as_steps(
    planes: Sequence[Plane],
    model: Array,
    residual: Array,
    turns: list[Step],
    stop: Ending | None,
    earlier: State,
) -> list[Step]:
    old_model, old_residual = np.array([(plane.model, plane.residual) for plane in planes]).swapaxes(0, 1)
    last = turns[-1]
    saved = float(np.vdot(old_residual + residual * planes[0].valid, model - old_model))
    if not any(turn.changed for turn in turns) and saved < (CLEAR_PEAK * last.noise) ** 2:
        return [replace(last, model=plane.model, state=earlier, stop=stop or Ending.STALLED) for plane in planes]
    state, added = replace(last.state, model_flux=total_flux(model[0])), sum(turn.iterations for turn in turns)
    # The further terms are fitted too, so the imaged terms' own misfit may rise a little while the true one falls.
    first = replace(
        last,
        model=model[0],
        state=state,
        changed=True,
        stop=stop,
        iterations=added,
        given_up=last.given_up + max(-saved, 0),
    )
    return [first, *(Step(term, State(), True, stop, 0, last.noise, last.widths) for term in model[1:])]
