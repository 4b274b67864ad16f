"""The thermal noise, from differences in which the sky cancels, and how the weight is spread over the samples."""

from __future__ import annotations

import math

import numpy as np

from casa_dobclean.casa.visibilities import Chunk
from casa_dobclean.core.arrays import Array

MOST_FROM_A_CHUNK = 20_000
FEWEST_DIFFERENCES = 30
COPIES = 1e-6  # values that differ by less than this fraction are the same number, not two measurements
BINS_PER_DECADE = 500
DECADES = 80


class NoiseMeter:
    """Collects |difference|² / its variance by the weights, for hands, for channels and for times.

    Whatever sky is left in a difference only adds to it, so the smallest of the three is the best.
    """

    def __init__(self) -> None:
        self._histograms = np.zeros((3, BINS_PER_DECADE * DECADES), int)

    def add(self, chunk: Chunk, vis: Array, weight: Array, hands: list[int]) -> None:
        """`vis` and `weight` are [channel, row], with weight 0 where unused."""
        if len(hands) == 2:
            good = (weight > 0) & ~chunk.flag[hands].any(axis=0)
            self._collect(0, chunk.data[hands][:, good], chunk.weight[hands][:, good], [1, -1])
        if len(vis) > 1:
            lag = min(2, len(vis) - 1)  # smoothing in the correlator ties neighbours together
            self._collect(1, np.stack([vis[lag:], vis[:-lag]]), np.stack([weight[lag:], weight[:-lag]]), [1, -1])
        order = np.lexsort((chunk.time, chunk.field, chunk.antenna2, chunk.antenna1))
        track = np.stack([chunk.antenna1, chunk.antenna2, chunk.field])[:, order]
        start = np.flatnonzero((track[:, 2:] == track[:, :-2]).all(axis=0))
        threes = order[start + np.arange(3)[:, None]]
        self._collect(2, vis.T[threes], weight.T[threes], [1, -2, 1])

    def merge(self, other: NoiseMeter) -> None:
        self._histograms += other._histograms

    def variance(self) -> float:
        """Of the real or imaginary part of a visibility of weight 1; 0 if nothing measures it."""
        counts = self._histograms.cumsum(axis=1)
        medians = [np.searchsorted(row, row[-1] / 2) for row in counts if row[-1] >= FEWEST_DIFFERENCES]
        if not medians:
            return 0.0
        return float(10 ** ((min(medians) + 0.5) / BINS_PER_DECADE - DECADES / 2)) / (2 * math.log(2))

    def _collect(self, kind: int, values: Array, weights: Array, factors: list[int]) -> None:
        values, weights = values.reshape(len(factors), -1), weights.reshape(len(factors), -1)
        chosen = np.flatnonzero((np.isfinite(values) & np.isfinite(weights) & (weights > 0)).all(axis=0))
        chosen = chosen[:: len(chosen) // MOST_FROM_A_CHUNK + 1]
        values, weights, column = values[:, chosen], weights[:, chosen], np.array(factors)[:, None]
        difference = abs((column * values).sum(axis=0))
        power = (difference**2 / (column**2 / weights).sum(axis=0))[difference > COPIES * abs(values[0])]
        bins = ((np.log10(power) + DECADES / 2) * BINS_PER_DECADE).astype(int).clip(0, self._histograms.shape[1] - 1)
        self._histograms[kind] += np.bincount(bins, minlength=self._histograms.shape[1])


OCTAVES = 320  # more than 32-bit numbers span


class WeightCensus:
    """The number of samples, and the sum of their weights, in each octave of their row's mean weight."""

    def __init__(self) -> None:
        self._counts, self._sums = np.zeros((2, OCTAVES))

    def add(self, weight: Array) -> None:
        """`weight` is [channel, row], and 0 where unused."""
        counts, sums = np.count_nonzero(weight, axis=0), weight.sum(axis=0)
        octaves = (np.frexp(sums / counts.clip(1))[1] + OCTAVES // 2).clip(0, OCTAVES - 1)
        self._counts += np.bincount(octaves, counts, OCTAVES)
        self._sums += np.bincount(octaves, sums, OCTAVES)

    def merge(self, other: WeightCensus) -> None:
        self._counts += other._counts
        self._sums += other._sums

    def heaviest(self, factor: float, few: float) -> tuple[int, float]:
        """The number, and the share of the weight, of samples `factor` times heavier than all but the share `few`."""
        usual = int(np.searchsorted(self._counts.cumsum(), (1 - few) * self._counts.sum()))
        heavy = slice(usual + round(np.log2(factor)), None)
        return int(self._counts[heavy].sum()), float(self._sums[heavy].sum() / self._sums.sum())
