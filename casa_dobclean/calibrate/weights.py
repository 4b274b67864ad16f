"""What neither the sky nor the gains explain is weighed down: wild rows, and baselines with errors of their own."""

from __future__ import annotations

import numpy as np

from casa_dobclean.calibrate.gains import GainSums, summed
from casa_dobclean.core.arrays import Array, numbered

RARE = 12.0  # noise raises one sample's reduced χ² by so much twice in a million
WILD = 0.1  # a row that keeps less of its weight is named
BLOCK_SECONDS = 600.0  # at most: for so long an error of a baseline's own is taken to last
MARGIN = 3.0  # times the typical baseline's excess, within which baselines are taken to be alike


def medians(group: Array, values: Array) -> Array:
    count = np.bincount(group)
    return values[np.lexsort((values, group))][(np.cumsum(count) - (count + 1) // 2).clip(max=len(values) - 1)]


def wild_factors(left: GainSums, has_gains: bool = True) -> Array:
    """For each entry's weight, as in a Student-t likelihood: 1 until χ² is beyond what is usual on its baseline.

    The weights are 1 / variance. Until `left` has its gains, an error as large as the model may yet be theirs.
    Both hands of a row get the lower factor.
    """
    used = left.count > 0
    reduced = left.chi2 / (2 * left.count).clip(1)
    track = numbered(left.baseline[used], left.feed[used])
    usual = np.ones(len(left))
    usual[used] = (medians(track, reduced[used]) / np.log(2)).clip(1)[track]
    limit = usual * (1 + RARE / np.sqrt(left.count.clip(1))) + (not has_gains) * 2 * left.power / left.count.clip(1)
    factor = (limit / reduced.clip(1e-30)).clip(max=1)
    return lowest_of_row(left, factor) if factor.min(initial=1) < 1 else factor


def lowest_of_row(sums: GainSums, factor: Array) -> Array:
    row = numbered(sums.feed // 2, sums.time, sums.baseline)
    lowest = np.ones(row.max() + 1)
    np.minimum.at(lowest, row, factor)
    return lowest[row]


def block_chi2(left: GainSums, block: Array) -> tuple[Array, Array]:
    """Of each block's mean residual, and the block's weight."""
    weight = summed(block, left.weight)
    return abs(summed(block, left.data - left.model)) ** 2 / weight.clip(1e-30), weight


def floor_factors(left: GainSums, block: Array) -> Array:
    """For each entry's weight, from its baseline's systematic error beyond that of the typical baseline.

    What all baselines leave alike is the sky's to explain, or the verdict's to report, and so is an error that is
    larger than the model itself.
    """
    chi2, weight = block_chi2(left, block)
    baseline, used = left.baseline[np.unique(block, return_index=True)[1]], weight > 0
    count = summed(baseline, used * 1.0).clip(1)
    reduced = summed(baseline, chi2 / 2) / count
    usual = max(float(np.median(reduced[reduced > 0])), 1.0) if reduced.any() else 1.0
    excess = (reduced / (usual * (MARGIN + RARE / count)) - 1).clip(0)
    variance = excess / (summed(baseline, weight) / count).clip(1e-30)  # Jy²
    variance = np.minimum(variance, summed(left.baseline, left.power) / summed(baseline, weight).clip(1e-30))
    return (1 / (1 + variance[baseline] * weight))[block]
