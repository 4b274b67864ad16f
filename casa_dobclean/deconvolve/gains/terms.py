"""One factor of the gains, solved against a known sky under a prior whose width the data give.

The prior draws a weak solution toward no change, so noise is not calibrated into a source.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.deconvolve.gains import stations

WIDEST_PHASES = 3.0  # rad²: about the variance of a phase that could be anything
NARROWEST = 1e-4  # radians or ln(amplitude): single precision holds no finer gain
FIRST_SPREAD = 0.5  # of ln(amplitude); wide, so that the first solutions show the true scatter
SURE = 100.0  # a baseline's squared signal-to-noise ratio beyond which it says no more about the phases' scatter


@dataclass(frozen=True, eq=False)
class GainTerm:
    logs: Array  # [interval, station] ln(gain): real for amplitudes, imaginary for phases
    doubt: float  # -2 ln(evidence), less that of changing nothing
    parameters: float  # how many of the solutions the data determined, and not the prior


def phase_term(cross: Array, power: Array) -> GainTerm:
    """Minimises χ² + Σ 2κ (1 - cos phase), from matrices [interval, station, station]."""
    information, weight = power.sum(axis=2), power / (1 + power / SURE)
    free = stations.solve_phases(cross)
    coherence = np.sum(weight * _pairs(free).real) / weight.sum()
    noise = np.sum(weight.sum(axis=2) / (information + 1 / WIDEST_PHASES)) / weight.sum()
    kappa = 1 / np.clip(-np.log(max(coherence, 1e-9)) - noise, NARROWEST**2, WIDEST_PHASES)
    # The prior is one more station, whose phase is 0 and whose baselines all see a point.
    joined = np.pad(cross, ((0, 0), (0, 1), (0, 1)), constant_values=kappa)
    joined[:, -1, -1] = 0
    gains = stations.solve_phases(joined)
    gains = gains[:, :-1] / gains[:, -1:]
    saving = np.sum((cross * (_pairs(gains).conj() - 1)).real)
    share = 1 - 1 / (information > 0).sum(axis=1, keepdims=True).clip(1)  # only differences of phase are measured
    doubt = np.sum(2 * kappa * (1 - gains.real) + share * np.log1p(information / kappa)) - saving
    return GainTerm(1j * np.angle(gains), float(doubt), float(np.sum(share * information / (information + kappa))))


def amplitude_term(cross: Array, power: Array) -> GainTerm:
    """Minimises χ² + Σ (ln|g| / spread)², with a spread for each station."""
    cross, spread, logs = cross.real, np.full(power.shape[1], FIRST_SPREAD), None
    for _ in range(4):
        logs = stations.solve_amplitudes(cross, power, spread, logs)
        spread = stations.likely_spread(logs, power * _pairs(np.exp(logs)) ** 2, spread, NARROWEST)
    logs = stations.solve_amplitudes(cross, power, spread, logs)
    factor = _pairs(np.exp(logs))
    saving = np.sum(cross * (factor - 1) - power * (factor**2 - 1) / 2)
    curvature = stations.amplitude_curvature(power * factor**2, spread) * np.outer(spread, spread)
    doubt = np.sum((logs / spread) ** 2) + np.linalg.slogdet(curvature)[1].sum() - saving
    return GainTerm(logs, float(doubt), float(logs.size - np.einsum("tss->", np.linalg.inv(curvature))))


def signal_to_noise(power: Array) -> float:
    """Of the median station's solution, in the intervals that hold the signal: a mosaic's may be few."""
    information = np.sort(power.sum(axis=2), axis=1)
    present = (information > 0).sum(axis=1)
    median = information[np.arange(len(power)), -1 - present // 2]
    return float(np.sqrt(np.sum(median**2) / median.sum())) if median.any() else 0.0


def unclosed(power: Array) -> Array:
    """The stations [interval, station] whose baselines close no loop: their phases would only copy the model."""
    linked = power > 0
    present = linked.any(axis=2)
    while (ends := linked.sum(axis=2) == 1).any():
        linked = linked & ~ends[:, :, None] & ~ends[:, None, :]
    return np.asarray(present & ~linked.any(axis=2))


def _pairs(gains: Array) -> Array:
    return gains[:, :, None] * gains[:, None, :].conj()
