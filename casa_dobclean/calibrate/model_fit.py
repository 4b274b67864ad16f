"""A few Gaussians, fitted to the visibilities with the stations' gains free.

A component is a row of flux, east, north, s, a and b, with the covariance s [[1 + a, b], [b, 1 − a]]. Lengths are in
units of 1 / u, which should be about a fringe of the longest baseline. Their number is chosen on data that the image
has calibrated, since a model that is still too simple would be kept so by its own gains.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from casa_dobclean.calibrate.likelihood import Estimate, Likelihood, descend
from casa_dobclean.calibrate.tracks import intervals_of
from casa_dobclean.core.arrays import Array, numbered
from casa_dobclean.core.visibilities import Visibilities

MOST_COMPONENTS = 12  # for `auto`
SIGNIFICANT = 25.0  # chi-squared that a further component must save
NOTABLE = 0.01  # and the rms of what it explains, over that of all the visibilities: the rest is detail
LEAST_SPREAD = 0.02  # the rms of ln|g|, even if the image showed no errors
AMPLITUDE_SECONDS = 600.0
SOLVABLE = 5.0  # the signal-to-noise ratio of a typical station in one interval, for a free phase
_WIDTHS = 0.0, 0.15, 0.4, 1.0, 2.5  # σ of the components that are proposed
_TRIED = 3  # of the proposals, in each step
_LOWEST = np.array([0, -np.inf, -np.inf, 0, -1, -1])
_HIGHEST = np.array([np.inf, np.inf, np.inf, np.inf, 1, 1])  # an ellipse that is flatter than a line is read as one
ROUND = np.array([True, True, True, True, False, False])


@dataclass(frozen=True, eq=False)
class Gaussians:
    rows: Array  # [component, 6]
    is_free: Array  # likewise

    def each(self, u: Array, v: Array) -> Array:
        """[point, component]: the visibilities for unit flux."""
        _, east, north, s, a, b = self.rows.T
        taper = -2 * np.pi**2 * (np.outer(u**2 + v**2, s) + np.outer(u**2 - v**2, s * a) + np.outer(2 * u * v, s * b))
        return np.exp(taper.clip(-40, 0) + 2j * np.pi * (np.outer(u, east) + np.outer(v, north)))

    def visibilities(self, u: Array, v: Array) -> Array:
        return self.each(u, v) @ self.rows[:, 0]

    def derivatives(self, u: Array, v: Array) -> Array:
        """[point, free parameter]"""
        each, (flux, _, _, s, a, b), u, v = self.each(u, v), self.rows.T, u[:, None], v[:, None]
        own, (round_, plus, cross) = each * flux, -2 * np.pi**2 * np.array([u**2 + v**2, u**2 - v**2, 2 * u * v])
        by_place = 2j * np.pi * u * own, 2j * np.pi * v * own
        by_shape = (round_ + a * plus + b * cross) * own, s * plus * own, s * cross * own
        return np.stack([each, *by_place, *by_shape], axis=2)[:, self.is_free]

    def with_values(self, values: Array) -> Gaussians:
        rows = self.rows.copy()
        rows[self.is_free] = values
        return Gaussians(rows, self.is_free)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Of the free parameters. A flux keeps its sign."""
        low, high = (np.tile(each, (len(self.rows), 1)) for each in (_LOWEST, _HIGHEST))
        low[self.rows[:, 0] < 0, 0], high[self.rows[:, 0] < 0, 0] = -np.inf, 0
        return low[self.is_free], high[self.is_free]

    def joined(self, row: Array) -> Gaussians:
        return Gaussians(np.vstack([self.rows, row]), np.vstack([self.is_free, ROUND]))


@dataclass(frozen=True, eq=False)
class ModelFit:
    gaussians: Gaussians
    covariance: Array  # [component, 6, component, 6]
    chi2: float  # reduced, with the gains free


def fit_gaussians(
    tracks: Visibilities, image: Array, places: Array, spread: float, wanted: Gaussians | int
) -> ModelFit:
    """Of the image: `image` holds its visibilities, `places` (2, n) its emission, and `spread` its rms of ln|g|.

    `wanted` is a model to start from, or a number of components, or 0 for the fewest that describe the source.
    """
    likelihood = _likelihood(tracks, image, max(spread, LEAST_SPREAD))
    against_image = likelihood.at(_as_sky(_Fixed(image)))
    gains = against_image.gains
    calibrated = dataclasses.replace(tracks, vis=tracks.vis / gains, weight=tracks.weight * abs(gains) ** 2)
    if isinstance(wanted, Gaussians):
        gaussians = _refined(wanted, calibrated)[1]
    else:
        gaussians = _select(calibrated, places, wanted, against_image.chi2 / (2 * len(tracks)))
    fit = _with_gains(likelihood, gaussians)
    free, scales = np.flatnonzero(gaussians.is_free), _Movable.of(gaussians).scales
    covariance = np.zeros((gaussians.rows.size,) * 2)
    covariance[np.ix_(free, free)] = fit.covariance[: len(free), : len(free)] * np.outer(scales, scales)
    fitted = _on_the_image(_as_sky(fit.sky).gaussians, calibrated)
    return ModelFit(fitted, _coherent_misfit(fit) * covariance.reshape(gaussians.rows.shape * 2), fit.misfit)


def _likelihood(tracks: Visibilities, image: Array, spread: float) -> Likelihood:
    """With phases free for each instant, or else for each scan, or else once, as the source's brightness allows."""
    for seconds in (0.0, np.inf):
        power = intervals_of(tracks, seconds).matrices(tracks.weight * abs(image) ** 2).sum(axis=2)
        if np.median(power[power > 0]) > SOLVABLE**2:
            return Likelihood(tracks, spread, spread, phase_seconds=seconds, amplitude_seconds=AMPLITUDE_SECONDS)
    whole = dataclasses.replace(tracks, scan=0 * tracks.scan, window=0 * tracks.window)
    return Likelihood(whole, spread, spread, phase_seconds=np.inf)


def _select(data: Visibilities, places: Array, count: int, noise: float) -> Gaussians:
    """Forward selection. `noise` is the reduced chi-squared of the whole image."""
    cost = float(data.weight @ abs(data.vis) ** 2)
    least, best = max(SIGNIFICANT * noise, NOTABLE**2 * cost), Gaussians(np.zeros((0, 6)), np.zeros((0, 6), bool))
    proposed = np.array([[1, *place, width**2, 0, 0] for place in places.T for width in _WIDTHS])
    shapes = Gaussians(proposed, proposed > 0).each(data.u, data.v).astype(np.complex64)
    while len(best.rows) < (count or MOST_COMPONENTS):
        trials = (_refined(start, data) for start in _additions(best, data, proposed, shapes))
        lower, larger = min(trials, key=lambda trial: trial[0])
        if len(best.rows):
            # Round components describe an ellipse badly, so one that serves as well as another component goes first.
            stretched = _stretched(best, data)
            if stretched[0] < min(cost - least, lower + SIGNIFICANT * noise):
                cost, best = stretched
                continue
            if not count and cost - lower < least:
                return best
        cost, best = lower, larger
    stretched = _stretched(best, data)
    return stretched[1] if stretched[0] - SIGNIFICANT * noise < 2 * len(data) * noise < cost - least else best


def _additions(model: Gaussians, data: Visibilities, proposed: Array, shapes: Array) -> Iterator[Gaussians]:
    """The model with each of the proposals that best match its residual, and with its brightest components split."""
    left = data.vis - model.visibilities(data.u, data.v)
    pull, power = ((data.weight * left.conj()) @ shapes).real, data.weight @ abs(shapes) ** 2 + 1e-30
    merit = pull / np.sqrt(power)
    for _ in range(_TRIED):
        row, flux = proposed[chosen := merit.argmax()], abs(pull[chosen]) / power[chosen]
        yield model.joined(row * [flux, 1, 1, 1, 1, 1])
        merit[np.hypot(*(proposed[:, 1:3] - row[1:3]).T) < 0.5 + math.sqrt(row[3])] = -np.inf
    for number in np.argsort(-model.rows[:, 0])[:2]:
        flux, _, _, s, _, _ = model.rows[number]
        own = dataclasses.replace(model, rows=model.rows[[number]]).visibilities(data.u, data.v)
        # Along the axis on which the residual would stretch it.
        turn = np.angle(-((data.weight * left.conj() * own).real @ (data.u + 1j * data.v) ** 2)) / 2
        step = max(math.sqrt(s), 0.1) * np.array([0, math.cos(turn), math.sin(turn), 0, 0, 0])
        rows, half = model.rows.copy(), model.rows[number] * [0.5, 1, 1, 0.5, 0, 0]
        rows[number] = half + step
        yield Gaussians(rows, model.is_free).joined(half - step)


def _stretched(model: Gaussians, data: Visibilities) -> tuple[float, Gaussians]:
    """The best fit with one more of its components elliptical."""
    trials = [(math.inf, model)]
    for number in np.flatnonzero(~model.is_free[:, -1])[:MOST_COMPONENTS]:
        is_free = model.is_free.copy()
        is_free[number] = True
        trials.append(_refined(Gaussians(model.rows, is_free), data))
    return min(trials, key=lambda trial: trial[0])


def _refined(model: Gaussians, data: Visibilities) -> tuple[float, Gaussians]:
    """Least squares with the gains fixed: chi-squared, and the model."""
    root = np.sqrt(data.weight)

    def misfits(values: Array) -> Array:
        return (root * (model.with_values(values).visibilities(data.u, data.v) - data.vis)).view(float)

    def slopes(values: Array) -> Array:
        return np.ascontiguousarray(model.with_values(values).derivatives(data.u, data.v).T * root).view(float).T

    start = np.clip(model.rows[model.is_free], *model.bounds)
    solved = optimize.least_squares(misfits, start, slopes, model.bounds, x_scale="jac", ftol=1e-4, max_nfev=40)
    return 2 * solved.cost, model.with_values(solved.x)


def _with_gains(likelihood: Likelihood, gaussians: Gaussians) -> Estimate:
    """The best fit. A size that has run into zero is held there while the rest settles, and then has its error."""
    sky = _Movable.of(gaussians)
    fit = likelihood.at(_as_sky(sky))
    for _ in range(3):
        sky = _as_sky(fit.sky)
        values, (low, high) = sky.gaussians.rows[gaussians.is_free], gaussians.bounds
        slope, near = fit.downhill[: len(values)], 1e-6 * sky.scales
        is_held = ((values <= low + near) & (slope < 0)) | ((values >= high - near) & (slope > 0))
        held = likelihood.at(_as_sky(dataclasses.replace(sky, is_held=is_held)), fit)
        moved = descend(held, 30, 0.05)
        fit = likelihood.at(_as_sky(dataclasses.replace(_as_sky(moved.sky), is_held=False)), moved)
    return fit


def _on_the_image(gaussians: Gaussians, calibrated: Visibilities) -> Gaussians:
    """Moved as a whole onto the data, whose position the free phases have let go."""
    if not gaussians.is_free[:, 1:3].all():
        return gaussians
    cross = calibrated.weight * calibrated.vis * gaussians.visibilities(calibrated.u, calibrated.v).conj()
    cross, uv = cross / abs(cross).sum(), np.array([calibrated.u, calibrated.v])
    shift = optimize.minimize(lambda step: -(cross @ np.exp(-2j * np.pi * (step @ uv))).real, np.zeros(2), tol=1e-9).x
    return Gaussians(gaussians.rows + np.r_[0, shift, 0, 0, 0], gaussians.is_free)


def _coherent_misfit(fit: Estimate) -> float:
    """The factor on the covariance: what the model leaves does not average down along a baseline as noise does."""
    tracks = fit.likelihood.tracks
    group = numbered(tracks.first, tracks.second, tracks.time // 3600)
    sums = [np.bincount(group, part) for part in np.split(fit.whitened_residual, 2)]
    return max(1.0, fit.misfit, float(np.mean(np.square(sums) / np.bincount(group))))


@dataclass(frozen=True, eq=False)
class _Fixed:
    """A sky without parameters."""

    values: Array
    parameters: Array = dataclasses.field(default_factory=lambda: np.zeros(0))

    def visibilities(self, u: Array, v: Array) -> Array:
        return self.values


@dataclass(frozen=True, eq=False)
class _Movable:
    """The Gaussians as the likelihood takes a sky: by parameters whose normal priors, of width 1, hardly bind."""

    gaussians: Gaussians
    start: Array
    scales: Array
    is_held: Array | bool = False

    @classmethod
    def of(cls, gaussians: Gaussians) -> _Movable:
        flux, _, _, s, _, _ = gaussians.rows.T
        scales = np.column_stack([0 * s + abs(flux).sum(), *[np.sqrt(1 + s)] * 2, 1 + s, 1 + 0 * s, 1 + 0 * s])
        return cls(gaussians, gaussians.rows[gaussians.is_free], scales[gaussians.is_free])

    @property
    def parameters(self) -> Array:
        return (self.gaussians.rows[self.gaussians.is_free] - self.start) / self.scales

    def moved(self, step: Array) -> _Movable:
        values = self.gaussians.rows[self.gaussians.is_free] + np.where(self.is_held, 0, step * self.scales)
        return dataclasses.replace(self, gaussians=self.gaussians.with_values(np.clip(values, *self.gaussians.bounds)))

    def visibilities(self, u: Array, v: Array) -> Array:
        return self.gaussians.visibilities(u, v)

    def derivatives(self, u: Array, v: Array) -> Array:
        return self.gaussians.derivatives(u, v) * np.where(self.is_held, 0, self.scales)


def _as_sky(sky: object) -> Any:
    """The likelihood is typed for its own starting model, and needs only these methods of it."""
    return sky
