"""Rounds of Gauss-Newton steps on the field, while the noise that it is fitted to comes down."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from casa_dobclean.core.arrays import Array

from ..instrument import Instrument
from ..patch import misfit_fall
from ..stamps import Box
from .boxes import boxes_around
from .region import Region

_MOST_ROUNDS = 30
_COOLING = 2.0  # the noise falls by at most this in a round; faster, and the field rings around its peaks
_SHARES = (1.0, 0.4, 0.1)  # of a step, tried in turn
_SETTLED = 0.03  # chi-squared for each degree of freedom: a round at the final noise that saves less is the last
_LIT = 0.3  # times the noise, in a beam: the brightness that a box must hold
_FLOOR = 0.1  # and the brightness from which emission can grow


@dataclass(frozen=True)
class Smoothed:
    sky: Array  # [x, y] Jy/pixel
    residual: Array  # [x, y] Jy/beam
    noise: float  # Jy/beam, to which it was fitted
    freedom: float  # how many numbers the data decided


def boxes_for(sky: Array, instrument: Instrument, noise: float) -> list[Box]:
    return boxes_around(np.abs(sky) > _LIT * noise / instrument.beam_area, 1 / instrument.longest)


def fit_field(
    sky: Array,
    residual: Array,
    instrument: Instrument,
    boxes: list[Box],
    *,
    anchored: bool,
    positive: bool,
    least_noise: float,
    noise_of: Callable[[Array], float],
    is_deep_enough: Callable[[Array], bool],
) -> Smoothed:
    """The likeliest field in `boxes`, starting from `sky`, which left `residual`.

    `noise_of` gives the errors of a residual, never under `least_noise`; `is_deep_enough` ends the fit early.
    """
    support = instrument.mask | (np.abs(sky) > _LIT * least_noise / instrument.beam_area)
    regions = [
        Region(
            box,
            sky[box].copy(),
            support[box],
            anchor=sky[box].copy() if anchored else None,
            dirty=instrument.dirty_in(box),
            psf=instrument.psf,
            fringe=1 / instrument.longest,
            positive=positive,
        )
        for box in boxes
    ]
    sky, noise, earlier = sky.copy(), noise_of(residual), math.inf
    for _ in range(_MOST_ROUNDS if regions else 0):
        residual, saved = _round(regions, sky, residual, instrument, noise)
        wanted = noise_of(residual)
        is_final = earlier < 1.1 * noise and noise < 1.1 * wanted
        if is_deep_enough(residual) or (is_final and saved < _SETTLED * sum(region.freedom for region in regions) + 1):
            break
        noise, earlier = max(wanted, noise / _COOLING), noise
    return Smoothed(sky, residual, noise, sum(region.freedom for region in regions))


def _round(
    regions: list[Region], sky: Array, residual: Array, instrument: Instrument, noise: float
) -> tuple[Array, float]:
    """One step in every region, added to `sky`. Returns the residual, and the fall in chi-squared plus prior."""
    for region in regions:
        region.aim(residual[region.box], noise, _FLOOR * noise / instrument.beam_area)
    for share in _SHARES:
        trials, change = [region.trial(share) for region in regions], np.zeros_like(sky)
        for region, (brightness, _) in zip(regions, trials, strict=True):
            change[region.box] = (brightness - region.sky) * region.support
        after = residual - instrument.dirty(change)
        saved = misfit_fall(residual, after, change, noise) - sum(cost for _, cost in trials)
        if saved > 0:
            for region, (brightness, _) in zip(regions, trials, strict=True):
                region.sky = brightness
                np.copyto(sky[region.box], brightness, where=region.support)
            return after, saved
    return residual, 0.0
