"""The gains that best take a model to the data: V = g(first) conj(g(second)) M + noise.

All that the gains need of a visibility is `cross` = w V conj(M) and `power` = w |M|², which may be summed over any
samples that share their gains. Then χ² = constant + Σ power |G|² - 2 Re(cross conj(G)), where G = g conj(g).

One factor of the gains, solved against a known sky under a prior whose width the data give.

The prior draws a weak solution toward no change, so noise is not calibrated into a source.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from casa_dobclean.core.arrays import Array

RIDGE = 1e-7  # of a station's own weight: no data fix the phase that all stations share
SETTLED = 1e-4  # radians, or the logarithm of an amplitude
ROUGHLY = 0.03  # a step of Newton's that is shorter leaves an error of about its square
MOST_STEPS = 30
LONGEST_STEP = 0.5  # in the logarithm of an amplitude, over which χ² is still roughly a parabola


@dataclass(frozen=True, eq=False)
class SolutionIntervals:
    """Which gains each point meets: those of two stations in one interval."""

    interval: Array
    first: Array
    second: Array
    stations: int

    @functools.cached_property
    def shape(self) -> tuple[int, int]:
        return int(self.interval.max(initial=0)) + 1, self.stations

    def matrices(self, values: Array) -> Array:
        """The points' values summed into Hermitian matrices [interval, station, station]."""
        size, shape = self.shape[0] * self.stations**2, (*self.shape, self.stations)
        total: Array = np.bincount(self._cells, values.real, size).reshape(shape)
        if np.iscomplexobj(values):
            total = total + 1j * np.bincount(self._cells, values.imag, size).reshape(shape)
        return total + total.conj().swapaxes(1, 2)

    def on_points(self, gains: Array) -> Array:
        """g(first) conj(g(second)) for each point, from gains [interval, station]."""
        return gains[self.interval, self.first] * gains[self.interval, self.second].conj()

    def design(self, values: Array, sign: int) -> sparse.csr_array:
        """The matrix [interval × station, point] that holds `values` at the first station and ± them at the second."""
        rows = np.r_[self.first, self.second] + np.tile(self.interval * self.stations, 2)
        columns = np.tile(np.arange(len(values)), 2)
        shape = (self.shape[0] * self.stations, len(values))
        return sparse.csr_array((np.r_[values, sign * values], (rows, columns)), shape)

    @functools.cached_property
    def _cells(self) -> Array:
        return (self.interval.astype(int) * self.stations + self.first) * self.stations + self.second


def with_diagonal(matrices: Array, diagonal: Array) -> Array:
    return matrices + diagonal[..., None] * np.eye(matrices.shape[-1])


def phase_curvature(power: Array) -> Array:
    """Half the second derivative of χ² by the phases, from matrices of `power`; made invertible."""
    total = power.sum(axis=2)
    return with_diagonal(-power, np.where(total > 0, total * (1 + RIDGE), 1))


def amplitude_curvature(power: Array, spread: Array | float) -> Array:
    """The same by the logarithms of the amplitudes, with their prior."""
    return with_diagonal(power, power.sum(axis=2) + np.asarray(spread) ** -2.0)


def solve_phases(cross: Array) -> Array:
    """Gains of amplitude 1 [interval, station] that maximise Σ Re(conj(g_a) cross_ab g_b), from any phases.

    Inverse iteration finds the best gains of free amplitude, a problem with no false minimum. The steps that follow
    use the largest curvature that a cosine can have, so none of them overshoots.
    """
    strength = abs(cross)
    curvature = phase_curvature(strength)
    total = np.einsum("tss->ts", curvature)
    inverse = np.linalg.inv(with_diagonal(-cross, total))
    gains = np.exp(1j * np.arange(cross.shape[1]) ** 2) * np.ones(total.shape)  # orthogonal to no simple pattern
    for _ in range(3):
        gains = np.exp(1j * np.angle(_times(inverse, total * gains)))
    inverse = np.linalg.inv(curvature)
    for _ in range(MOST_STEPS):
        step = _times(inverse, (gains.conj() * _times(cross, gains)).imag)
        gains = gains * np.exp(1j * step)
        if abs(step).max() < SETTLED:
            break
    return gains


def solve_amplitudes(
    cross: Array, power: Array, spread: Array | float, start: Array | None = None, settled: float = SETTLED
) -> Array:
    """The logarithms a [interval, station] that minimise χ² + Σ (a / spread)², from real matrices."""
    logs = np.zeros(power.shape[:2]) if start is None else start
    for _ in range(MOST_STEPS):
        factor = np.exp(logs[:, :, None] + logs[:, None, :])
        fitted, seen = power * factor**2, cross * factor
        slope = (seen - fitted).sum(axis=2) - logs / np.square(spread)
        step = np.linalg.solve(amplitude_curvature(np.maximum(fitted, seen), spread), slope[..., None])[..., 0]
        longest = abs(step).max(axis=1, keepdims=True)
        logs = logs + step / np.maximum(1, longest / LONGEST_STEP)
        if longest.max() < settled:
            break
    return logs


def likely_spread(logs: Array, power: Array, spread: Array | float, least: float) -> Array:
    """Each station's rms error in the logarithm of its amplitude: one step of expectation-maximisation.

    A station is taken to be like the typical one until several of its own solutions say otherwise.
    """
    like_the_rest = 4
    present = power.sum(axis=2) > 0
    squares = (logs**2 + np.einsum("tss->ts", np.linalg.inv(amplitude_curvature(power, spread)))) * present
    total, count = squares.sum(axis=0), present.sum(axis=0)
    typical = np.median(total[count > 0] / count[count > 0]) if count.any() else 0.0
    return np.sqrt((total + like_the_rest * typical) / (count + like_the_rest)).clip(least)


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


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
    free = solve_phases(cross)
    coherence = np.sum(weight * _pairs(free).real) / weight.sum()
    noise = np.sum(weight.sum(axis=2) / (information + 1 / WIDEST_PHASES)) / weight.sum()
    kappa = 1 / np.clip(-np.log(max(coherence, 1e-9)) - noise, NARROWEST**2, WIDEST_PHASES)
    # The prior is one more station, whose phase is 0 and whose baselines all see a point.
    joined = np.pad(cross, ((0, 0), (0, 1), (0, 1)), constant_values=kappa)
    joined[:, -1, -1] = 0
    gains = solve_phases(joined)
    gains = gains[:, :-1] / gains[:, -1:]
    saving = np.sum((cross * (_pairs(gains).conj() - 1)).real)
    share = 1 - 1 / (information > 0).sum(axis=1, keepdims=True).clip(1)  # only differences of phase are measured
    doubt = np.sum(2 * kappa * (1 - gains.real) + share * np.log1p(information / kappa)) - saving
    return GainTerm(1j * np.angle(gains), float(doubt), float(np.sum(share * information / (information + kappa))))


def amplitude_term(cross: Array, power: Array) -> GainTerm:
    """Minimises χ² + Σ (ln|g| / spread)², with a spread for each station."""
    cross, spread, logs = cross.real, np.full(power.shape[1], FIRST_SPREAD), None
    for _ in range(4):
        logs = solve_amplitudes(cross, power, spread, logs, settled=ROUGHLY)
        spread = likely_spread(logs, power * _pairs(np.exp(logs)) ** 2, spread, NARROWEST)
    logs = solve_amplitudes(cross, power, spread, logs)
    factor = _pairs(np.exp(logs))
    saving = np.sum(cross * (factor - 1) - power * (factor**2 - 1) / 2)
    curvature = amplitude_curvature(power * factor**2, spread) * np.outer(spread, spread)
    doubt = np.sum((logs / spread) ** 2) + np.linalg.slogdet(curvature)[1].sum() - saving
    return GainTerm(logs, float(doubt), float(logs.size - np.einsum("tss->", np.linalg.inv(curvature))))


def may_differ(cross: Array, power: Array, in_phase: bool) -> bool:
    """Rao's score test, which needs no solution: whether χ² pulls on the gains more than noise would."""
    information = power.sum(axis=2)
    pull = cross.imag.sum(axis=2) if in_phase else cross.real.sum(axis=2) - information
    count = np.count_nonzero(information)
    return bool(np.sum(pull**2 / information.clip(1e-30)) > count + 2 * np.sqrt(2 * count))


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
