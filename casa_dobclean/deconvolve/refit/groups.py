"""Dividing components by position, so that a step costs what a group costs and not what the whole field does."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from casa_dobclean.core.arrays import Array

from .instrument import Instrument
from .shapes import CENTRE, bounds
from .stamps import Box

_MOST_MEMBERS = 150
_CHEAP = 10.0  # by `_cost`
_WORTH_DIVIDING = 1.6  # apart, groups need more steps
_NEIGHBOURHOOD = 3.0  # standard deviations


@dataclass(frozen=True)
class Group:
    members: Array  # components
    proposals: Array
    neighbours: Array  # other groups' components that reach into the box
    box: Box  # holds the bright part of every member and proposal

    def touches(self, other: Group) -> bool:
        return all(a.start < b.stop and b.start < a.stop for a, b in zip(self.box, other.box, strict=True))


def divide(instrument: Instrument, rows: Array, proposals: Array) -> list[Group]:
    both = np.vstack([rows, proposals])
    if not len(both):
        return []
    margin = 1 / instrument.longest
    reach_low, reach_high = bounds(rows, _NEIGHBOURHOOD)
    groups = []
    for part in _divide(instrument, both, len(rows), np.arange(len(both)))[0]:
        low, high = bounds(both[part], 1.5)
        low, high = np.maximum(low.min(axis=0) - margin, 0), np.minimum(high.max(axis=0) + margin, instrument.shape)
        members = part[part < len(rows)]
        near = ((reach_high > low) & (reach_low < high)).all(axis=1)
        near[members] = False
        box = slice(int(low[0]), math.ceil(high[0])), slice(int(low[1]), math.ceil(high[1]))
        groups.append(Group(rows[members], both[part[part >= len(rows)]], rows[near], box))
    return groups


def _divide(instrument: Instrument, both: Array, count: int, part: Array) -> tuple[list[Array], float]:
    """The cheapest division of `part`, and its cost. The first `count` rows of `both` are components."""
    members = int((part < count).sum())
    whole = _cost(instrument, both[part], members)
    centres = both[part, CENTRE]
    spread = np.ptp(centres, axis=0)
    if whole < _CHEAP or spread.max() < 1 / instrument.longest:
        return [part], whole
    along = centres[:, spread.argmax()]
    order = np.argsort(along, kind="stable")
    rank = np.arange(1, len(part)) / len(part)
    cut = 1 + int((np.diff(along[order]) * (rank * (1 - rank)) ** 2).argmax())  # a wide gap near the middle
    left, left_cost = _divide(instrument, both, count, part[order[:cut]])
    right, right_cost = _divide(instrument, both, count, part[order[cut:]])
    if members <= _MOST_MEMBERS and _WORTH_DIVIDING * (left_cost + right_cost) > whole:
        return [part], whole
    return left + right, left_cost + right_cost


def _cost(instrument: Instrument, rows: Array, members: int) -> float:
    """One step's overhead, convolution, drawing and curvature, in rough milliseconds. Only the ratios matter."""
    pixels = math.prod(span.stop - span.start for span in instrument.box(rows))
    return 1 + 1.5e-5 * pixels + 0.08 * members + instrument.points_for(rows) * members * (2e-5 + 1e-6 * members)


def next_batch(instrument: Instrument, groups: list[Group], waiting: list[int], residual: Array) -> list[int]:
    """Those of the `waiting` groups that do not touch, and whose peaks cannot be sidelobes of the highest one."""
    if len(waiting) == 1:
        return waiting
    peaks = {i: float(np.abs(residual[groups[i].box]).max()) for i in waiting}
    lowest = max(peaks.values()) * min(max(2 * instrument.sidelobe, 0.1), 0.7)
    batch: list[int] = []
    for i in sorted(waiting, key=lambda i: -peaks[i]):
        if peaks[i] >= lowest and not any(groups[i].touches(groups[j]) for j in batch):
            batch.append(i)
    return batch
