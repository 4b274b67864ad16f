"""The diffuse component, box by box: rounds of Gauss-Newton steps while the noise that it is fitted to comes down.

The brightness s is a power of a smooth random field, s ∝ φ⁵, so it is positive and varies most where it is brightest.
The prior's cost is |P^(−1/2) (φ − mean) / a|². Its strength a(x) is learnt from the data, place by place.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.deconvolve.diffuse.prior import Levels, Smoothness, smooth_weights
from casa_dobclean.deconvolve.flux import total_flux
from casa_dobclean.deconvolve.gaussians.instrument import Instrument
from casa_dobclean.deconvolve.gaussians.patch import misfit_fall
from casa_dobclean.deconvolve.gaussians.stamps import Box
from casa_dobclean.deconvolve.priors import DIFFUSE
from casa_dobclean.deconvolve.solvers import WALL, Operator, conjugate_gradients, dot

_MARGIN = 3.0, 0.2  # fringes, and more as a share of the island's size: room for the faint edges to grow
_OVERHEAD = 150**2  # pixels that cost as much as one more box does


def boxes_around(lit: Array, fringe: float) -> list[Box]:
    """Boxes that do not overlap, hold every true pixel of `lit` with a margin, and have sizes that FFTs like."""
    boxes: list[Box] = []
    for island in ndimage.find_objects(ndimage.label(lit)[0]):
        margin = math.ceil(_MARGIN[0] * fringe + _MARGIN[1] * max(span.stop - span.start for span in island))
        box = _fast([(span.start - margin, span.stop + margin) for span in island], lit.shape)
        while other := next((each for each in boxes if _belong_together(box, each)), None):
            boxes.remove(other)
            box = _fast(_around(box, other), lit.shape)
        boxes.append(box)
    return boxes


def _around(first: Box, second: Box) -> list[tuple[int, int]]:
    return [(min(a.start, b.start), max(a.stop, b.stop)) for a, b in zip(first, second, strict=True)]


def _belong_together(first: Box, second: Box) -> bool:
    if all(a.start < b.stop and b.start < a.stop for a, b in zip(first, second, strict=True)):
        return True
    apart = sum(math.prod(span.stop - span.start for span in box) for box in (first, second))
    return math.prod(stop - start for start, stop in _around(first, second)) < apart + _OVERHEAD


def _fast(spans: list[tuple[int, int]], shape: tuple[int, ...]) -> Box:
    sides = []
    for (start, stop), size in zip(spans, shape, strict=True):
        start, stop = max(start, 0), min(stop, size)
        length = min(fft.next_fast_len(stop - start, real=True), size)
        first = min(max((start + stop - length) // 2, 0), size - length)
        sides.append(slice(first, first + length))
    return sides[0], sides[1]


_STEPS = 6  # of conjugate gradients; the next linearisation is worth more than further ones
_LEAST_KEPT = 0.3  # of a pixel's brightness in one step, beyond which the linearisation is no guide
_AT_THE_WALL = 0.2  # the share of the pixels that the preconditioner expects to reach that limit


@dataclass(frozen=True)
class Linearisation:
    """Brightness changes by `slope` × the change in φ."""

    latent: Array  # φ
    slope: Array  # Jy/pixel
    mean: Array


class Region:
    """`sky` [x, y] is the box's brightness in Jy/pixel; only its part on `support` is seen, through `dirty`.

    With an `anchor`, the prior's mean is that image, and the field only corrects it. The box's strength as a
    whole stays under `strongest`.
    """

    def __init__(
        self,
        box: Box,
        sky: Array,
        support: Array,
        *,
        anchor: Array | None,
        dirty: Operator,
        psf: Array,
        fringe: float,
        spectral_slope: float,
        strongest: float,
        positive: bool,
    ) -> None:
        self.box, self.sky, self.support = box, sky, support
        self._anchor, self._dirty, self._positive = anchor, dirty, positive
        self.smoothness, self._weights = (
            Smoothness(sky.shape, fringe, spectral_slope),
            smooth_weights(psf, sky.shape, fringe),
        )
        smooth = np.abs(self.smoothness.blurred(sky, 0.5)).astype(float)
        self._typical = float((smooth**2).sum() / smooth.sum())
        self._fringe, self._growth = fringe, DIFFUSE.growth if anchor is None else DIFFUSE.anchored_growth
        self._strongest = strongest
        self._pooled = DIFFUSE.pooled / (4 * np.pi * (DIFFUSE.local * fringe) ** 2)
        self._strength = np.full(sky.shape, DIFFUSE.first_strength, np.float32)
        self._measured = np.zeros_like(self._strength)
        self._aim, self._floor = np.zeros_like(sky), 0.0
        self._at = Linearisation(sky, sky, sky)  # until the first step is aimed

    @property
    def freedom(self) -> float:
        """How many numbers the data decide here."""
        return float(self._measured.sum())

    def _linearised(self) -> Linearisation:
        height = self.sky / self._typical
        if not self._positive:
            height = ndimage.gaussian_filter(np.abs(height), DIFFUSE.signed_blur * self._fringe)
        slope = self._typical * (height + self._floor / self._typical) ** self._growth
        latent = self._latent(self.sky, slope)
        mean = (
            self.smoothness.blurred(latent, DIFFUSE.mean) if self._anchor is None else self._latent(self._anchor, slope)
        )
        return Linearisation(latent, slope, mean)

    def _latent(self, sky: Array, slope: Array) -> Array:
        if not self._positive:
            return np.asarray(sky / slope)
        return np.asarray(((sky + self._floor) / self._typical) ** (1 - self._growth) / (1 - self._growth))

    def recall(self, noise: float, floor: float) -> None:
        """Find the strength again, for a sky that the field itself made."""
        self._floor = floor
        self._at = self._linearised()
        self._levels(self._strength * self._at.slope * self.support / noise)
        self._learn()

    def _levels(self, seen: Array) -> Levels:
        levels = Levels(seen, self.smoothness.power, self._weights, _AT_THE_WALL * WALL * self._positive)
        self._measured, self._modes = levels.measured(), levels.measured_modes()
        return levels

    def aim(self, residual: Array, noise: float, floor: float, price: float) -> None:
        """Find the next step, for the box's `residual` and the `noise`, both in Jy/beam.

        `floor` is the brightness, in Jy/pixel, that empty pixels are taken to have, from which emission can grow.
        `price` is the chi-squared that a flux of `noise` costs.
        """
        self._floor = floor
        at, smoothness = self._linearised(), self.smoothness
        self._at = at
        if self.freedom:
            self._learn()
        envelope = self._strength * at.slope
        seen = envelope * self.support / noise
        levels = self._levels(seen)
        pull = residual / noise - price / 2 * (1 if self._positive else np.sign(self.sky))
        slope = seen * pull - smoothness.stiffened((at.latent - at.mean) / self._strength)
        room = (1 - _LEAST_KEPT) * self.sky / envelope if self._positive else None
        change = conjugate_gradients(
            lambda t: smoothness.stiffened(t) + seen * self._dirty(seen * t), slope, _STEPS, levels, room
        )
        self._aim = envelope * change

    def trial(self, share: float) -> tuple[Array, float]:
        """The brightness after that `share` of the step, and the rise in the prior's cost."""
        sky = self.sky + share * self._aim
        if self._positive:
            sky = np.maximum(sky, _LEAST_KEPT * self.sky)
        before, after = (
            (latent - self._at.mean) / self._strength for latent in (self._at.latent, self._latent(sky, self._at.slope))
        )
        return sky, dot(after - before, self.smoothness.stiffened(after + before))

    def _learn(self) -> None:
        """Take the strength under which the data are likeliest: a² = Σ whitened² / Σ freedom (MacKay 1992)."""
        white = self.smoothness.whitened(self._at.latent - self._at.mean)
        power = white**2
        power /= 1 if self._positive else DIFFUSE.signed_caution
        overall = float(power.sum()) / max(self.freedom, 1e-6)
        power, measured = (
            np.maximum(self.smoothness.blurred(each, DIFFUSE.local), 0) for each in (power, self._measured)
        )
        learnt = np.sqrt((power + self._pooled * overall) / (measured + self._pooled))
        learnt *= min(1, self._strongest / math.sqrt(overall + 1e-30))
        self._strength = np.clip(learnt, self._strength / 2, self._strength * 2)
        self.smoothness.learn(white / self._strength, self._modes)


COOLING = 2.0  # the noise falls by at most this in a round; faster, and the field rings around its peaks
_SHARES = (1.0, 0.4, 0.1)  # of a step, tried in turn
_STEADY = 1.2  # the noise has come down if two rounds' were within this factor of the residual's
_THERMAL = 3.0  # errors within this factor of the thermal noise breed little false flux, and may be faint emission
_SETTLED = 0.1  # chi-squared for each degree of freedom: a round at the final noise that saves less is the last
_LIT = 0.1, 0.5  # times the noise, in a beam: the faintest sky that the field may change, and that it may correct
_FLOOR = 0.1  # and the brightness from which emission can grow


@dataclass(frozen=True)
class DiffuseFit:
    sky: Array  # [x, y] Jy/pixel
    residual: Array  # [x, y] Jy/beam
    noise: float  # Jy/beam, to which it was fitted
    freedom: float  # how many numbers the data decided
    spectral_slope: float  # of the region that the data know best
    is_settled: bool  # whether more rounds would change little
    paid: float = 0.0  # for the flux that it added: chi-squared times the noise squared


def fit_field(
    sky: Array,
    residual: Array,
    instrument: Instrument,
    *,
    anchored: bool,
    positive: bool,
    last: DiffuseFit | None,
    rounds: int,
    is_resumed: bool,
    is_rough: bool,
    least_noise: float,
    price_at: Callable[[float, Array], float],
    noise_of: Callable[[Array], float],
    is_deep_enough: Callable[[Array], bool],
) -> DiffuseFit:
    """The likeliest field around the emission of `sky`, which left `residual`.

    `noise_of` gives the errors of a residual, never under `least_noise`; `is_deep_enough` ends the fit early.
    `price_at` gives the chi-squared that a noise's worth of flux costs, at that noise and for that sky.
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
            spectral_slope=last.spectral_slope if last else DIFFUSE.slopes[0],
            strongest=math.inf if anchored else DIFFUSE.strongest,
            positive=positive,
        )
        for box in boxes_around(lit, 1 / instrument.longest)
    ]
    if not regions:
        return DiffuseFit(sky, residual, wanted, 0.0, DIFFUSE.slopes[0], True)
    sky, noise = sky.copy(), last.noise if last else math.inf
    freedom, is_settled, paid = 0.0, False, 0.0
    for count in range(rounds):
        noise, earlier = max(wanted, noise / COOLING) if noise < math.inf else wanted, noise
        floor, price = _FLOOR * noise / instrument.beam_area, price_at(noise, sky)
        for region in regions:
            if is_resumed and not count:
                region.recall(noise, floor)
            region.aim(residual[region.box], noise, floor, price)
        flux = total_flux(sky)
        residual, saved = _step(regions, sky, residual, instrument, noise, price)
        paid += price * noise * (total_flux(sky) - flux)
        freedom, wanted = sum(region.freedom for region in regions), noise_of(residual)
        is_settled = bool(max(earlier, noise) < _STEADY * wanted and abs(saved) < _SETTLED * freedom + 1)
        if is_settled or is_deep_enough(residual):
            break
    slope = max(regions, key=lambda region: region.freedom).smoothness.slope
    return DiffuseFit(sky, residual, noise, freedom, slope, is_settled, paid)


def _step(
    regions: list[Region],
    sky: Array,
    residual: Array,
    instrument: Instrument,
    noise: float,
    price: float,
) -> tuple[Array, float]:
    """One step in every region, added to `sky`. Returns the residual, and the fall in chi-squared."""
    for share in _SHARES:
        trials, change = [region.trial(share) for region in regions], np.zeros_like(sky)
        for region, (brightness, _) in zip(regions, trials, strict=True):
            change[region.box] = (brightness - region.sky) * region.support
        after = residual - instrument.dirty(change)
        saved = misfit_fall(residual, after, change, noise)
        added = (total_flux(sky + change) - total_flux(sky)) / noise
        saved -= price * added
        if saved > sum(cost for _, cost in trials):
            for region, (brightness, _) in zip(regions, trials, strict=True):
                region.sky = brightness
                np.copyto(sky[region.box], brightness, where=region.support)
            return after, saved
    return residual, 0.0
