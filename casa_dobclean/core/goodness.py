"""How well a model fits the visibilities."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.samples import Samples

CLOSURE_SNR = 3.0  # below this a phase's error is no longer 1 / SNR


@dataclass(frozen=True)
class Goodness:
    """Reduced chi-squared figures. All but `chi2` use the measured noise, because weights are rarely 1/variance."""

    chi2: float  # with the weights as they are
    scatter: float  # the noise variance over what the weights imply
    with_station: Array  # per station, of its baselines; NaN if it has none
    without_station: Array  # per station, of all other baselines
    closure_data: Array  # radians
    closure_model: Array
    closure_error: Array

    @property
    def excess(self) -> float:
        return self.chi2 / self.scatter

    @property
    def closure_chi2(self) -> float:
        if not self.closure_data.size:
            return math.nan
        return float(np.mean(2 * (1 - np.cos(self.closure_data - self.closure_model)) / self.closure_error**2))


def assess(samples: Samples) -> Goodness:
    terms = samples.weight * abs(samples.data - samples.model) ** 2 / 2
    scatter = samples.variance
    chi2 = float(terms.mean()) if terms.size else math.nan
    return Goodness(chi2, scatter, *station_chi2(samples, terms / scatter), *closure_phases(samples, scatter))


def station_chi2(samples: Samples, terms: Array) -> tuple[Array, Array]:
    ends, size = np.r_[samples.first, samples.second], len(samples.stations)
    count, total = np.bincount(ends, minlength=size), np.bincount(ends, np.r_[terms, terms], size)

    def mean(sums: Array, counts: Array) -> Array:
        return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)

    return mean(total, count), mean(terms.sum() - total, terms.size - count)


def closure_phases(samples: Samples, scatter: float) -> tuple[Array, Array, Array]:
    """Data, model and error of the phase of V(a,b) V(b,c) V*(a,c), on triangles whose sides are all detected."""
    snr = abs(samples.model) * np.sqrt(samples.weight / scatter)
    detected = np.flatnonzero(snr > CLOSURE_SNR)
    sides = detected[triangles(samples, detected)]
    sign = np.where(samples.first < samples.second, 1, -1)[sides] * np.array([[1], [1], [-1]])
    data, model = (np.exp(1j * (sign * np.angle(vis[sides])).sum(axis=0)) for vis in (samples.data, samples.model))
    return np.angle(data), np.angle(model), np.sqrt((snr[sides] ** -2.0).sum(axis=0))


def triangles(samples: Samples, rows: Array) -> Array:
    """(3, n) positions in `rows` of ab, bc and ac: an independent set, with a the first station of each instant."""
    if not rows.size:
        return np.zeros((3, 0), int)
    size = len(samples.stations)
    low, high = np.sort([samples.first[rows], samples.second[rows]], axis=0)
    times, channels = (np.unique(column[rows], return_inverse=True)[1] for column in (samples.time, samples.channel))
    instant = np.unique(times * (channels.max() + 1) + channels, return_inverse=True)[1]
    apex = np.full(instant.max() + 1, size)
    np.minimum.at(apex, instant, low)
    keys = (instant * size + low) * size + high
    order = np.argsort(keys)
    wanted = (instant * size + apex[instant]) * size + np.array([low, high])
    found = order[np.searchsorted(keys, wanted, sorter=order).clip(max=keys.size - 1)]
    closed = (keys[found] == wanted).all(axis=0)
    return np.array([found[0], np.arange(rows.size), found[1]])[:, closed]
