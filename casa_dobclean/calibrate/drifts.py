"""The prior on the gains in the joint step: each station drifts about a level that lasts.

The drift is an Ornstein-Uhlenbeck process, which runs from white noise to a constant as its time scale grows. Its
precision is tridiagonal in time, so with the data's curvature at each time it makes one banded matrix.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from casa_dobclean.core.arrays import Array

LIKE_THE_REST = 4  # a station is taken to be like the typical one until so many of its own solutions say otherwise
NARROWEST = 1e-3  # radians, or ln(amplitude)


@dataclass(frozen=True, eq=False)
class Drift:
    width: Array  # [station] rms, in radians or ln(amplitude)
    seconds: float  # over which it loses its memory


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of the amplitudes' or of the phases' drifts [time, station], for a given sky."""

    prior: Drift
    gaps: Array  # [time] seconds since the one before; infinite at the start of a data set
    curvature: Array  # [time, station, station] half the second derivative of χ²

    def whiten(self, slopes: Array) -> Array:
        """L⁻¹ slopes [time × station, n], where L Lᵀ is the posterior's precision."""
        return np.asarray(linalg.lapack.dtbtrs(self._root, slopes, uplo="L")[0])

    def mean(self, slope: Array) -> Array:
        """[time, station], for minus half the derivative of χ² at no drift."""
        return linalg.cho_solve_banded((self._root, True), slope.ravel(), check_finite=False).reshape(slope.shape)

    def doubt(self, slope: Array) -> float:
        """-2 ln(evidence), less that of no drift."""
        times, stations = slope.shape
        prior = 2 * times * np.log(self.prior.width).sum() + stations * np.log1p(-(self._memory**2)).sum()
        return float(2 * np.log(self._root[0]).sum() + prior - np.sum(self.whiten(slope.reshape(-1, 1)) ** 2))

    def likeliest(self, slope: Array) -> Posterior:
        """With the widths and the time scale that have the best evidence."""
        present = np.einsum("tss->ts", self.curvature) > 0
        total, count = np.sum(self.mean(slope) ** 2 * present, axis=0), present.sum(axis=0)
        typical = np.median(total[count > 0] / count[count > 0])
        width = np.sqrt(np.maximum((total + LIKE_THE_REST * typical) / (count + LIKE_THE_REST), typical))
        best = self._with(width, self.prior.seconds)
        doubt = best.doubt(slope)
        for wider, longer in ((1, 1 / 3), (1, 3), (1.5, 1), (1 / 1.5, 1)):
            for _ in range(3):
                trial = self._with(best.prior.width * wider, best.prior.seconds * longer)
                if (new := trial.doubt(slope)) > doubt - 1:
                    break
                best, doubt = trial, new
        return best

    def _with(self, width: Array, seconds: float) -> Posterior:
        return Posterior(Drift(width.clip(NARROWEST), seconds), self.gaps, self.curvature)

    @functools.cached_property
    def _memory(self) -> Array:
        return np.exp(-self.gaps / self.prior.seconds).clip(max=0.9999)

    @functools.cached_property
    def _root(self) -> Array:
        times, stations, _ = self.curvature.shape
        bands = np.zeros((stations + 1, times, stations))
        for offset in range(stations):
            bands[offset, :, : stations - offset] = np.diagonal(self.curvature, -offset, 1, 2)
        fresh, next_memory = 1 / (1 - self._memory**2), np.append(self._memory[1:], 0)
        bands[0] += (fresh + next_memory**2 / (1 - next_memory**2))[:, None] / self.prior.width**2
        bands[-1] = -(next_memory / (1 - next_memory**2))[:, None] / self.prior.width**2
        return np.asarray(linalg.cholesky_banded(bands.reshape(stations + 1, -1), lower=True, check_finite=False))
