"""How the weight is spread over the samples, in memory that does not grow with them."""

from __future__ import annotations

import numpy as np

from casa_dobclean.core.arrays import Array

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
