"""The runs of time in which gains are held constant."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array, numbered

GAP = 5.0  # times the usual step between integrations: the array has been elsewhere
JUMP = 6.0  # times the usual squared change from one integration to the next
REACH = 0.75  # of the step between integrations
NEIGHBOURS = 11  # the integrations that say what is usual


def divided(time: Array, stretch: Array, seconds: float) -> Array:
    """A number for each point's interval, when every stretch is cut into equal parts of at most `seconds`."""
    if not seconds:
        return numbered(stretch, time)
    start, end = np.full(stretch.max() + 1, np.inf), np.full(stretch.max() + 1, -np.inf)
    np.minimum.at(start, stretch, time)
    np.maximum.at(end, stretch, time)
    step = usual_step(time)
    length = (end - start)[stretch] + step
    parts = np.maximum(np.ceil(length / seconds - 1e-3), 1)
    return numbered(stretch, np.floor((time - start[stretch] + step / 2) / length * parts))


def in_even_order(count: int) -> Array:
    """The numbers below `count`, in an order whose first few are spread evenly over them."""
    return np.argsort(np.arange(count) * (math.sqrt(5) - 1) / 2 % 1)  # the golden ratio resonates with no schedule


def usual_step(time: Array) -> float:
    steps = np.diff(np.unique(time))
    return float(np.median(steps)) if steps.size else 1.0


def nearest(times: Array, wanted: Array) -> Array:
    """Places among the sorted `times`."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)


def integration_times(time: Array, track: Array) -> Array:
    """One time for the points of each integration, in one window. `track` names each point's baseline.

    Averaging gives a partly flagged baseline times of its own. So the fullest times stand for those around them, as far
    as their baselines do not come again.
    """
    times, moment = np.unique(time, return_inverse=True)
    track, own = np.divmod(np.unique(track * len(times) + moment), len(times))
    steps = np.where(np.diff(track) == 0, np.diff(times[own]), np.inf)
    step = np.minimum(np.append(steps, np.inf), np.append(np.inf, steps))
    if not (recurs := np.isfinite(step)).any():
        return time
    step = np.where(recurs, step, np.inf).clip(max=np.median(step[recurs]))
    count = np.bincount(own)
    reach = REACH * np.bincount(own, step) / count
    starts, stops = np.searchsorted(times, times - reach), np.searchsorted(times, times + reach, "right")
    stands = np.ones(len(times), bool)
    for place in (place for place in np.argsort(-count, kind="stable").tolist() if stands[place]):
        stands[starts[place] : stops[place]] = False
        stands[place] = True
    return times[stands][nearest(times[stands], time)]


def stretches(time: Array, scan: Array, track: Array, vis: Array, weight: Array) -> Array:
    """A number for each point's stretch: its scan, cut at pauses and wherever the gains jump.

    Scan numbers alone will not do, since UVFITS has none. `track` names each point's baseline and band. The sky changes
    a track smoothly, so a step that stands far above both the noise and its neighbours is the gains'.
    """
    times, moment = np.unique(time, return_inverse=True)
    order = np.lexsort((moment, track))
    now, before = order[1:], order[:-1]
    follows = (track[now] == track[before]) & (scan[now] == scan[before])
    now, before = now[follows], before[follows]
    change = abs(vis[now] - vis[before]) ** 2 / (2 / weight[now] + 2 / weight[before])
    count = np.bincount(moment[now], minlength=len(times))
    mean = np.bincount(moment[now], change, len(times)) / count.clip(1)
    usual = ndimage.median_filter(mean, NEIGHBOURS, mode="mirror").clip(1)
    jumps = mean > JUMP * usual * (1 + 1 / count.clip(1))
    step = np.median(time[now] - time[before]) if len(now) else usual_step(time)
    pauses = np.diff(times, prepend=times[0]) > GAP * step
    return numbered(np.cumsum(jumps | pauses)[moment], scan)
