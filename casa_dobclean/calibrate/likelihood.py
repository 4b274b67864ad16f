"""One likelihood for the sky and the gains, and its maximum.

cost = Σ w |V - g conj(g) M(sky)|² + Σ ((ln|g| - level) / spread)² + Σ (level / bias)² + the sky's prior

For any sky the best gains are solved outright, and the curvature is that which is left once they have followed. So a
step may change the sky in a way that the gains then make up for, which alternating between the two never does.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from casa_dobclean.calibrate import stations
from casa_dobclean.calibrate.starting_model import StartingModel
from casa_dobclean.calibrate.stations import SolutionIntervals
from casa_dobclean.calibrate.tracks import intervals_of
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.visibilities import Visibilities

FLUX_SHARE = 0.1  # near a null, errors are a share of the whole flux and not of the visibility


@dataclass(frozen=True, eq=False)
class Likelihood:
    tracks: Visibilities
    spread: Array | float  # the rms of ln|g|, for all stations or for each
    bias: float = 0.1  # the rms of the level that a station keeps throughout, as from its aperture efficiency
    floor: float = 0.0  # errors that neither sky nor gains explain, as a share of the signal
    phase_seconds: float = 0.0
    amplitude_seconds: float = np.inf
    site_limit: float = 0.0  # shorter baselines may see any amount of flux that the others resolve out

    def but(self, **changes: Any) -> Likelihood:
        return dataclasses.replace(self, **changes)

    @functools.cached_property
    def weight(self) -> Array:
        amplitude = abs(self.tracks.vis)
        signal = amplitude**2 + (FLUX_SHARE * np.percentile(amplitude, 99)) ** 2
        return 1 / (1 / self.tracks.weight + self.floor**2 * signal)

    @functools.cached_property
    def phases(self) -> SolutionIntervals:
        return intervals_of(self.tracks, self.phase_seconds)

    @functools.cached_property
    def amplitudes(self) -> SolutionIntervals:
        return intervals_of(self.tracks, self.amplitude_seconds)

    @functools.cached_property
    def on_site(self) -> Array:
        return self.tracks.distance < self.site_limit

    @functools.cached_property
    def site_flux(self) -> float:
        """What the baselines within sites see: the gains' prior averages to 1 over them."""
        return float(np.median(abs(self.tracks.vis[self.on_site]))) if self.on_site.any() else 0.0

    def at(self, sky: StartingModel, near: Estimate | None = None, levels: Array | None = None) -> Estimate:
        """The sky with its best gains. `near` is a similar fit, whose levels are kept unless others are given."""
        tracks, weight = self.tracks, self.weight
        if levels is None:
            levels = near.levels * near.likelihood.bias / self.bias if near else np.zeros(len(tracks.stations))
        logs = near.logs if near and near.logs.shape == self.amplitudes.shape else np.zeros(self.amplitudes.shape)
        model = np.where(self.on_site, self.site_flux, sky.visibilities(tracks.u, tracks.v))
        model = model * np.exp(self.bias * (levels[tracks.first] + levels[tracks.second]))
        cross, power = weight * tracks.vis * model.conj(), self.amplitudes.matrices(weight * abs(model) ** 2)
        scale = self.amplitudes.on_points(np.exp(logs))
        for _ in range(2 if logs.any() else 3):
            turn = self.phases.on_points(stations.solve_phases(self.phases.matrices(cross * scale)))
            logs = stations.solve_amplitudes(self.amplitudes.matrices((cross / turn).real), power, self.spread, logs)
            scale = self.amplitudes.on_points(np.exp(logs))
        return Estimate(self, sky, levels, model, scale * turn, logs)


@dataclass(frozen=True, eq=False)
class Estimate:
    likelihood: Likelihood
    sky: StartingModel
    levels: Array  # [station] in units of the likelihood's bias
    model: Array  # [point] the sky's visibilities, at the stations' levels
    gains: Array  # [point] the rest of g conj(g)
    logs: Array  # [interval, station] ln|g| - level

    @property
    def parameters(self) -> Array:
        """Those that are found by steps; each has a normal prior of width 1."""
        return np.r_[self.sky.parameters, self.levels]

    def moved(self, step: Array) -> Estimate:
        count = len(step) - len(self.levels)
        return self.likelihood.at(self.sky.moved(step[:count]), self, self.levels + step[count:])

    @functools.cached_property
    def residual(self) -> Array:
        return self.likelihood.tracks.vis - self.gains * self.model

    @functools.cached_property
    def chi2(self) -> float:
        return float(self.likelihood.weight @ abs(self.residual) ** 2)

    @property
    def misfit(self) -> float:
        """Chi-squared for each degree of freedom."""
        return self.chi2 / self.freedom

    @functools.cached_property
    def cost(self) -> float:
        prior = np.sum(self.parameters**2)
        return self.chi2 + float(np.sum((self.logs / self.likelihood.spread) ** 2) + prior)

    @functools.cached_property
    def power(self) -> Array:
        return self.likelihood.weight * abs(self.gains * self.model) ** 2

    def whitened(self, changes: Array) -> tuple[Array, Array]:
        """Changes of the model [point, n] as two real matrices A and B: AᵀA - BᵀB is their curvature.

        In the frame of the fitted visibility, amplitudes move only the real part and phases only the imaginary one.
        """
        turned = changes * self._frame[:, None].astype(changes.dtype)
        parts = np.concatenate([turned.real, turned.imag], dtype=float)
        absorbed = [
            (root @ (design @ part).reshape(*root.shape[:2], -1))[present]
            for (design, root, present), part in zip(self._absorbers, np.split(parts, 2), strict=True)
        ]
        return parts, np.concatenate(absorbed)

    @functools.cached_property
    def whitened_residual(self) -> Array:
        turned = self.residual * np.sqrt(self.likelihood.weight) * np.exp(-1j * np.angle(self.gains * self.model))
        return np.r_[turned.real, turned.imag]

    @functools.cached_property
    def jacobian(self) -> tuple[Array, Array]:
        tracks, bias, numbers = self.likelihood.tracks, self.likelihood.bias, np.arange(len(self.levels))
        level = np.exp(bias * (self.levels[tracks.first] + self.levels[tracks.second])) * ~self.likelihood.on_site
        by_sky = self.sky.derivatives(tracks.u, tracks.v) * level[:, None].astype(np.float32)
        meets = (tracks.first[:, None] == numbers) | (tracks.second[:, None] == numbers)
        return self.whitened(np.concatenate([by_sky, bias * meets * self.model[:, None]], axis=1, dtype=np.complex64))

    @property
    def downhill(self) -> Array:
        """Minus half the derivative of the cost by the parameters."""
        return self.jacobian[0].T @ self.whitened_residual - self.parameters

    @functools.cached_property
    def curvature(self) -> Array:
        """Half the second derivative of the cost by the parameters."""
        parts, absorbed = self.jacobian
        return parts.T @ parts - absorbed.T @ absorbed + np.eye(parts.shape[1])

    @functools.cached_property
    def covariance(self) -> Array:
        return np.linalg.inv(self.curvature)

    @functools.cached_property
    def surprise(self) -> float:
        """-2 ln(evidence) by Laplace's approximation: fits of the same points with any priors can be compared by it."""
        likelihood = self.likelihood
        (_, amplitudes, _), (_, phases, present) = self._absorbers
        narrowing = np.einsum("tss->ts", amplitudes) / likelihood.spread
        # The last station of an interval holds the phase that all share, which the data leave free.
        turns = (np.einsum("tss->ts", phases)[present] / np.sqrt(2 * np.pi)).clip(max=1)
        gains = -2 * np.log(narrowing).sum() - 2 * np.log(turns).sum()
        return float(self.cost + np.linalg.slogdet(self.curvature)[1] + gains - 2 * np.log(likelihood.weight).sum())

    @property
    def measured(self) -> float:
        """How many of the sky's parameters the data determine, and not the prior."""
        return float(np.sum(1 - np.diag(self.covariance)[: -len(self.levels)]))

    @functools.cached_property
    def freedom(self) -> float:
        """The number of real data, less that of the parameters which they determine."""
        (_, amplitudes, _), (_, _, present) = self._absorbers
        used = amplitudes.shape[0] * amplitudes.shape[1] - np.sum((amplitudes / self.likelihood.spread) ** 2)
        used += present.sum() - len(present) + len(self.covariance) - np.trace(self.covariance)
        return max(2 * len(self.model) - float(used), 1.0)

    @functools.cached_property
    def _frame(self) -> Array:
        likelihood = self.likelihood
        return np.sqrt(likelihood.weight) * abs(self.gains) * np.exp(-1j * np.angle(self.model))

    @functools.cached_property
    def _absorbers(self) -> list[tuple[Any, Array, Array]]:
        """For amplitudes and phases: their design, the inverse root of their curvature, and which have any data."""
        likelihood, found = self.likelihood, []
        for layout, sign in ((likelihood.amplitudes, 1), (likelihood.phases, -1)):
            power = layout.matrices(self.power)
            curvature = (
                stations.amplitude_curvature(power, likelihood.spread) if sign > 0 else stations.phase_curvature(power)
            )
            root = np.linalg.inv(np.linalg.cholesky(curvature))
            found.append((layout.design(np.sqrt(self.power), sign), root, power.sum(axis=2) > 0))
        return found


def descend(fit: Estimate, steps: int, enough: float = 0.3) -> Estimate:
    """Levenberg-Marquardt steps on the sky, until two in a row save less than `enough`."""
    damping, idle = max(1.0, 0.1 * fit.cost / len(fit.model)) * 10, 0
    for _ in range(steps):
        slope = fit.downhill
        for _ in range(10):
            damped = fit.curvature + damping * np.eye(len(slope))
            step = linalg.cho_solve(linalg.cho_factor(damped, check_finite=False), slope, check_finite=False)
            trial = fit.moved(step)
            saving = fit.cost - trial.cost
            if saving > 0:
                break
            damping = max(5 * damping, 1.0)
        else:
            break
        foreseen = step @ slope + damping * step @ step
        damping *= max(0.2, 1 - (2 * saving / foreseen - 1) ** 3)
        fit, idle = trial, (idle + 1) * (saving < enough)
        if idle == 2:
            break
    return fit
