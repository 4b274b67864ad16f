"""Uncalibrated visibilities, and their reduction to the few that a joint fit can afford.

Their weights are 1 / variance of the real or the imaginary part.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from casa_dobclean.calibrate.intervals import divided, in_even_order
from casa_dobclean.calibrate.stations import SolutionIntervals, solve_phases
from casa_dobclean.core.arrays import Array, numbered
from casa_dobclean.core.visibilities import Visibilities

LONGEST_AVERAGE = 450.0  # seconds, in which the Earth turns a baseline by 3% of its length
EARTH_TURN = 7.3e-5  # radians a second
CLEAR = 30.0  # a signal-to-noise ratio beyond which errors other than noise take over
SITE_GAP = 20.0  # baselines within a site are this many times shorter than the next; no connected array has such a gap


def intervals_of(tracks: Visibilities, seconds: float) -> SolutionIntervals:
    """For gains that hold for so long, within a scan and a window."""
    interval = numbered(divided(tracks.time, tracks.scan, seconds), tracks.window)
    return SolutionIntervals(interval, tracks.first, tracks.second, len(tracks.stations))


def thinned(tracks: Visibilities, most: int) -> Visibilities:
    """Whole instants, spread evenly: gains cancel only among the baselines of one instant."""
    instant = intervals_of(tracks, 0).interval
    count = instant.max() + 1
    kept = max(math.floor(count * most / len(tracks)), min(count, 3))
    return tracks.take(np.isin(instant, in_even_order(count)[:kept]))


def site_limit(distance: Array) -> float:
    """A uv distance that parts the baselines within a site from those between sites; 0 if there is no such gap."""
    distance = np.sort(distance)
    distance = distance[: len(distance) // 3 + 1].clip(1e-9 * distance[-1])
    gaps = np.flatnonzero(distance[1:] > SITE_GAP * distance[:-1])
    return float(distance[gaps[-1] + 1] / math.sqrt(SITE_GAP)) if gaps.size else 0.0


def condensed(tracks: Visibilities, most: int) -> Visibilities:
    """At most about `most` points. They are averaged only while they are noisy, since that blurs a wide source."""
    for span in LONGEST_AVERAGE / 2.0 ** np.arange(6, -1, -1):
        bins = _bins(tracks, span)
        group = numbered(bins, tracks.first, tracks.second)
        power = np.bincount(group, tracks.weight * abs(tracks.vis) ** 2 - 2)
        if np.percentile(power, 25) > CLEAR**2:
            break
    return thinned(_averaged(tracks, bins), most)


def _bins(tracks: Visibilities, seconds: float) -> Array:
    """Runs of time, with those bands together that lie no further apart in the uv plane than the run's ends."""
    colour = np.log(tracks.frequency / tracks.frequency.min()) // (EARTH_TURN * seconds)
    return numbered(divided(tracks.time, tracks.scan, seconds), colour)


def _averaged(tracks: Visibilities, bins: Array) -> Visibilities:
    group = numbered(bins, tracks.first, tracks.second)
    weight = np.bincount(group, tracks.weight)
    vis = _mean(_aligned(tracks, bins, group), tracks.weight, group)
    u, v = (_mean(values, tracks.weight, group).real for values in (tracks.u, tracks.v))
    one = np.unique(group, return_index=True)[1]
    time = (np.bincount(bins, tracks.time) / np.bincount(bins))[bins[one]]
    band = np.full(bins.max() + 1, tracks.window.max())
    np.minimum.at(band, bins, tracks.window)
    band = numbered(band[bins[one]], np.log(tracks.frequency[one] / tracks.frequency.min()) // 0.033)
    return dataclasses.replace(tracks.take(one), u=u, v=v, vis=vis, weight=weight, time=time, window=band)


def _aligned(tracks: Visibilities, bins: Array, group: Array) -> Array:
    """The visibilities with the station phases of each bin's instants made alike, where they clearly are not.

    No sky is needed: within a bin, a baseline's own mean stands for it.
    """
    instants = intervals_of(tracks, 0)
    instants = dataclasses.replace(instants, interval=numbered(instants.interval, bins))
    if instants.shape[0] == bins.max() + 1:
        return tracks.vis
    owner = bins[np.unique(instants.interval, return_index=True)[1]]
    order = np.lexsort((np.bincount(instants.interval), owner))
    fullest = order[np.r_[owner[order][1:] != owner[order][:-1], True]]
    weight, vis = tracks.weight, tracks.vis
    mean = _mean(vis * (instants.interval == fullest[bins]), weight, group)
    for _ in range(4):
        turned = vis / instants.on_points(solve_phases(instants.matrices(weight * vis * mean[group].conj())))
        mean = _mean(turned, weight, group)
    plain = _mean(vis, weight, group)
    saving = np.bincount(bins, weight * (abs(vis - plain[group]) ** 2 - abs(turned - mean[group]) ** 2))
    phases = np.bincount(owner, instants.matrices(weight).any(axis=2).sum(axis=1) - 1)
    return np.where((saving > 3 * phases)[bins], turned, vis)  # noise alone saves 1 to 2 for each phase


def _mean(values: Array, weight: Array, group: Array) -> Array:
    total = np.bincount(group, weight * values.real) + 1j * np.bincount(group, weight * values.imag)
    return total / np.bincount(group, weight)
