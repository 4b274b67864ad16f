"""Components by position: the groups that are fitted together, and the islands that need too many of them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from casa_dobclean.core.arrays import Array
from casa_dobclean.deconvolve.gaussians.instrument import Instrument
from casa_dobclean.deconvolve.gaussians.shapes import CENTRE, FLUX, MOMENTS, bounds, correlation, principal_axes
from casa_dobclean.deconvolve.gaussians.stamps import Box

_MOST_MEMBERS = 150  # beyond this, factoring the curvature outweighs all else
_CHEAP = 6.0  # by `_cost`: dividing such a group only adds overhead
_WORTH_DIVIDING = 1.6  # apart, groups that see each other need more steps
_WIDE = 150  # fringes; a smaller field is cheap enough to fit together
_APART = 0.05  # compact sources hardly see each other through far sidelobes as low as this
_PART_OF = 0.1  # the correlation with a larger Gaussian above which the two must be fitted together
_WORTH_IF_ALONE = 0.6  # such sources need no more steps apart, and each group then admits and prunes among fewer
_SURELY_REAL = 0.7  # of another peak: even the EHT's sidelobes are lower
_NEIGHBOURHOOD = 3.0  # standard deviations, where a Gaussian has 1% of its peak


@dataclass(frozen=True)
class Group:
    members: Array  # components
    proposals: Array
    neighbours: Array  # other groups' components that reach into the box
    box: Box  # holds the bright part of every member and proposal
    is_alone: bool  # compact sources in a wide field


def divide(instrument: Instrument, rows: Array, proposals: Array) -> list[Group]:
    both = np.vstack([rows, proposals])
    if not len(both):
        return []
    margin = 1 / instrument.longest
    reach_low, reach_high = bounds(rows, _NEIGHBOURHOOD)
    groups = []
    alone = _alone(instrument, both, len(rows))
    parts = [
        part
        for chosen, worth in ((alone, _WORTH_IF_ALONE), (~alone, _WORTH_DIVIDING))
        if chosen.any()
        for part in _divide(instrument, both, len(rows), np.flatnonzero(chosen), worth)[0]
    ]
    for part in parts:
        low, high = bounds(both[part], 1.5)
        low, high = np.maximum(low.min(axis=0) - margin, 0), np.minimum(high.max(axis=0) + margin, instrument.shape)
        members = part[part < len(rows)]
        near = ((reach_high > low) & (reach_low < high)).all(axis=1)
        near[members] = False
        box = slice(int(low[0]), math.ceil(high[0])), slice(int(low[1]), math.ceil(high[1]))
        groups.append(Group(rows[members], both[part[part >= len(rows)]], rows[near], box, alone[part[0]]))
    return groups


def _alone(instrument: Instrument, both: Array, count: int) -> Array:
    """In a wide field with low sidelobes: which of `both` are compact, and no part of a larger component."""
    fringe = 1 / instrument.longest
    if np.ptp(both[:, CENTRE], axis=0).max() < _WIDE * fringe or instrument.far_sidelobe > _APART:
        return np.zeros(len(both), bool)
    compact = principal_axes(both[:, MOMENTS])[0] < (fringe / 2) ** 2
    larger = both[:count][~compact[:count]]
    return np.asarray(compact & (correlation(both, larger, instrument.beam_variance).max(axis=1, initial=0) < _PART_OF))


def _divide(instrument: Instrument, both: Array, count: int, part: Array, worth: float) -> tuple[list[Array], float]:
    """The cheapest division of `part`, and its cost. The first `count` rows of `both` are components."""
    members = int((part < count).sum())
    whole = _cost(instrument, both[part], members)
    centres = both[part, CENTRE]
    spread = np.ptp(centres, axis=0)
    if whole < _CHEAP * worth or spread.max() < 1 / instrument.longest:
        return [part], whole
    along = centres[:, spread.argmax()]
    order = np.argsort(along, kind="stable")
    rank = np.arange(1, len(part)) / len(part)
    cut = 1 + int((np.diff(along[order]) * (rank * (1 - rank)) ** 2).argmax())  # a wide gap near the middle
    left, left_cost = _divide(instrument, both, count, part[order[:cut]], worth)
    right, right_cost = _divide(instrument, both, count, part[order[cut:]], worth)
    if members <= _MOST_MEMBERS and worth * (left_cost + right_cost) > whole:
        return [part], whole
    return left + right, left_cost + right_cost


def _cost(instrument: Instrument, rows: Array, members: int) -> float:
    """One step's overhead, convolution, drawing and curvature, in rough milliseconds. Only the ratios matter."""
    pixels = math.prod(span.stop - span.start for span in instrument.box(rows))
    return 1 + 1.5e-5 * pixels + 0.08 * members + instrument.points_for(rows) * members * (2e-5 + 1e-6 * members)


def next_batch(instrument: Instrument, groups: list[Group], waiting: list[int], residual: Array) -> list[int]:
    """Those of the `waiting` groups that do not touch, and whose peaks cannot be sidelobes of another's."""
    waiting = [i for i in waiting if groups[i].is_alone] or waiting  # their sidelobes mislead the wide ones
    if len(waiting) == 1:
        return waiting
    peaks = np.array([np.abs(residual[groups[i].box]).max() for i in waiting])
    low, high = np.array([[(span.start, span.stop) for span in groups[i].box] for i in waiting]).transpose(2, 0, 1)
    gaps = np.maximum(low[:, None] - high, low - high[:, None]).max(axis=2)
    is_clear = peaks >= (np.minimum(2 * instrument.sidelobe_beyond(gaps), _SURELY_REAL) * peaks).max(axis=1)
    batch: list[int] = []
    for i in np.argsort(-peaks, kind="stable"):
        if is_clear[i] and (gaps[i, batch] >= 0).all():
            batch.append(i)
    return [waiting[i] for i in batch]


# Up to about this many, Gaussians are quick, and truer than the field. Beyond, their cost grows as the cube.
_RICH = 35
_INTRICATE = 8  # Gaussians: a smaller island is a simple source, however many such there are
_LAST_SAVING = 10.0  # chi-squared that each Gaussian saves in the last pass of a fit
_TOUCHING = 0.02  # the correlation of two Gaussians about four standard deviations apart
_UNDER = 0.05  # of its peak; on less, a Gaussian is a source by itself
_UNDER_A_POINT = 0.5  # pixels can hold a point only if they have as much to give up around it
_POINT = 0.1  # of the beam's variance: a third of its width


def are_points(rows: Array, beam_variance: float) -> Array:
    """Which of `rows` stay Gaussians in any case: no smooth field can hold a point."""
    return np.asarray(principal_axes(rows[:, MOMENTS])[0] < _POINT * beam_variance)


def in_intricate_islands(rows: Array, beam_variance: float) -> Array:
    """Which of `rows` are resolved, and touch many others that are."""
    chosen = ~are_points(rows, beam_variance)
    island = connected_components(correlation(rows[chosen], rows[chosen], beam_variance) > _TOUCHING, directed=False)[1]
    chosen[chosen] = np.bincount(island)[island] >= _INTRICATE
    return chosen


def stand_on(rows: Array, field: Array, instrument: Instrument) -> Array:
    """Which of `rows` are part of the `field` [x, y]: Σ G × field is a fair share of Σ G², at the beam's resolution."""
    blurred = rows + np.array([0, 0, 0, 1, 0, 1]) * instrument.beam_variance
    major, minor, _ = principal_axes(blurred[:, MOMENTS])
    own = np.abs(rows[:, FLUX]) / (4 * np.pi * np.sqrt(major * minor))
    needed = np.where(are_points(rows, instrument.beam_variance), _UNDER_A_POINT, _UNDER)
    return np.asarray(instrument.canvas.dots(blurred, np.abs(field)) > needed * own)


def is_rich(rows: Array, beam_variance: float, saved: float) -> bool:
    """Whether a fit whose latest pass `saved` that chi-squared is heading for too many Gaussians.

    Each factor of 100 that the saving has still to fall takes at least as many again.
    """
    growth = 1 + math.log(max(saved / max(len(rows), 1) / _LAST_SAVING, 1), 100)
    return len(rows) * growth >= _RICH and bool(in_intricate_islands(rows, beam_variance).sum() * growth >= _RICH)
