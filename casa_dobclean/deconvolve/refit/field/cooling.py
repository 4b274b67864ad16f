"""Rounds of Gauss-Newton steps on the field, while the noise that it is fitted to comes down."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from casa_dobclean.core.arrays import Array

from ..instrument import Instrument
from ..patch import misfit_fall
from .boxes import boxes_around
from .region import Region
from .smoothness import FIRST_SLOPE

_COOLING = 2.0  # the noise falls by at most this in a round; faster, and the field rings around its peaks
_SHARES = (1.0, 0.4, 0.1)  # of a step, tried in turn
_STEADY = 1.2  # the noise has come down if two rounds' were within this factor of the residual's
# Variations over the typical brightness, with calibration errors and without. Real skies have 0.2 to 0.5, and a field
# that needs more is fitting errors, which then feed its strength.
_STRONGEST = 0.45, 0.6
_THERMAL = 3.0  # errors within this factor of the thermal noise breed little false flux, and may be faint emission
# Chi-squared that a correction pays for each noise's worth of flux that it adds: unseen flux can fit any error.
_DEAR = 2.0
_SETTLED = 0.1  # chi-squared for each degree of freedom: a round at the final noise that saves less is the last
_LIT = 0.1, 0.5  # times the noise, in a beam: the faintest sky that the field may change, and that it may correct
_FLOOR = 0.1  # and the brightness from which emission can grow


@dataclass(frozen=True)
class Smoothed:
    sky: Array  # [x, y] Jy/pixel
    residual: Array  # [x, y] Jy/beam
    noise: float  # Jy/beam, to which it was fitted
    freedom: float  # how many numbers the data decided
    spectral_slope: float  # of the region that the data know best
    is_settled: bool  # whether more rounds would change little


def fit_field(
    sky: Array,
    residual: Array,
    instrument: Instrument,
    *,
    anchored: bool,
    positive: bool,
    last: Smoothed | None,
    rounds: int,
    is_resumed: bool,
    is_rough: bool,
    least_noise: float,
    noise_of: Callable[[Array], float],
    is_deep_enough: Callable[[Array], bool],
) -> Smoothed:
    """The likeliest field around the emission of `sky`, which left `residual`.

    `noise_of` gives the errors of a residual, never under `least_noise`; `is_deep_enough` ends the fit early.
    An `anchored` field only corrects `sky`. One that `is_resumed` made `sky` itself, most recently as `last`.
    If `sky` `is_rough`, its residual says nothing of the errors, and even its faint parts may change.
    """
    wanted = noise_of(residual)
    lit = np.abs(sky) > (_LIT[0] * least_noise if is_rough else _LIT[anchored] * wanted) / instrument.beam_area
    # Calibration errors look like faint, wide emission. While there may be any, only the bands find new sources.
    is_thermal = bool(wanted < _THERMAL * least_noise)
    support = lit | instrument.mask if is_thermal and not anchored else lit
    regions = [
        Region(
            box,
            sky[box].copy(),
            support[box],
            anchor=sky[box].copy() if anchored else None,
            dirty=instrument.dirty_in(box),
            psf=instrument.psf,
            fringe=1 / instrument.longest,
            spectral_slope=last.spectral_slope if last else FIRST_SLOPE,
            strongest=math.inf if anchored else _STRONGEST[is_thermal],
            positive=positive,
        )
        for box in boxes_around(lit, 1 / instrument.longest)
    ]
    if not regions:
        return Smoothed(sky, residual, wanted, 0.0, FIRST_SLOPE, True)
    sky, noise = sky.copy(), last.noise if last else math.inf
    freedom, is_settled = 0.0, False
    for count in range(rounds):
        noise, earlier = max(wanted, noise / _COOLING) if noise < math.inf else wanted, noise
        floor = _FLOOR * noise / instrument.beam_area
        for region in regions:
            if is_resumed and not count:
                region.recall(noise, floor)
            region.aim(residual[region.box], noise, floor)
        residual, saved = _step(
            regions, sky, residual, instrument, noise, _DEAR if anchored and not is_thermal else 0.0
        )
        freedom, wanted = sum(region.freedom for region in regions), noise_of(residual)
        is_settled = bool(max(earlier, noise) < _STEADY * wanted and abs(saved) < _SETTLED * freedom + 1)
        if is_settled or is_deep_enough(residual):
            break
    slope = max(regions, key=lambda region: region.freedom).smoothness.slope
    return Smoothed(sky, residual, noise, freedom, slope, is_settled)


def _step(
    regions: list[Region], sky: Array, residual: Array, instrument: Instrument, noise: float, price: float
) -> tuple[Array, float]:
    """One step in every region, added to `sky`. Returns the residual, and the fall in chi-squared."""
    for share in _SHARES:
        trials, change = [region.trial(share) for region in regions], np.zeros_like(sky)
        for region, (brightness, _) in zip(regions, trials, strict=True):
            change[region.box] = (brightness - region.sky) * region.support
        after = residual - instrument.dirty(change)
        saved = misfit_fall(residual, after, change, noise)
        added = max(float(change.sum(dtype=np.float64)), 0) / noise
        if saved > sum(cost for _, cost in trials) + price * added:
            for region, (brightness, _) in zip(regions, trials, strict=True):
                region.sky = brightness
                np.copyto(sky[region.box], brightness, where=region.support)
            return after, saved
    return residual, 0.0
