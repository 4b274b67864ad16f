"""The field in one box of the image: its prior, its strength, and one Gauss-Newton step.

The brightness s is a power of a smooth random field, s ∝ φ⁵, so it is positive and varies most where it is brightest.
The prior's cost is |P^(−1/2) (φ − mean) / a|². Its strength a(x) is learnt from the data, place by place.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array

from ..stamps import Box
from .descent import WALL, Operator, descend, dot
from .levels import Levels, smooth_weights
from .smoothness import Smoothness

_GROWTH = 0.8  # variations grow as this power of the brightness; at 1, a log-normal, faint emission stays unfitted
_ANCHORED_GROWTH = 0.6  # less, so that the field can empty what its anchor wrongly holds
_FIRST_STRENGTH = 0.25  # variations over the typical brightness, until the data have said
_STEPS = 6  # of conjugate gradients; the next linearisation is worth more than further ones
_LEAST_KEPT = 0.3  # of a pixel's brightness in one step, beyond which the linearisation is no guide
_AT_THE_WALL = 0.2  # the share of the pixels that the preconditioner expects to reach that limit
_MEAN = 1.0  # fringes: with no anchor, the mean is the field itself under this blur
_SIGNED_BLUR = 0.3  # fringes: carries a signed field's envelope across its zeros
_SIGNED_CAUTION = 3.0  # on the variance: without positivity, blank sky would keep whatever noise exceeds 1σ
_LOCAL = 0.7  # fringes over which the strength is measured
_DOUBT = 1.0  # degrees of freedom that the whole box's strength counts for in each place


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
        self._fringe, self._growth = fringe, _GROWTH if anchor is None else _ANCHORED_GROWTH
        self._strongest = strongest
        self._doubt = _DOUBT / (4 * np.pi * (_LOCAL * fringe) ** 2)
        self._strength = np.full(sky.shape, _FIRST_STRENGTH, np.float32)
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
            height = ndimage.gaussian_filter(np.abs(height), _SIGNED_BLUR * self._fringe)
        slope = self._typical * (height + self._floor / self._typical) ** self._growth
        latent = self._latent(self.sky, slope)
        mean = self.smoothness.blurred(latent, _MEAN) if self._anchor is None else self._latent(self._anchor, slope)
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

    def aim(self, residual: Array, noise: float, floor: float) -> None:
        """Find the next step, for the box's `residual` and the `noise`, both in Jy/beam.

        `floor` is the brightness, in Jy/pixel, that empty pixels are taken to have, from which emission can grow.
        """
        self._floor = floor
        at, smoothness = self._linearised(), self.smoothness
        self._at = at
        if self.freedom:
            self._learn()
        envelope = self._strength * at.slope
        seen = envelope * self.support / noise
        levels = self._levels(seen)
        slope = seen * (residual / noise) - smoothness.stiffened((at.latent - at.mean) / self._strength)
        room = (1 - _LEAST_KEPT) * self.sky / envelope if self._positive else None
        change = descend(lambda t: smoothness.stiffened(t) + seen * self._dirty(seen * t), slope, levels, room, _STEPS)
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
        power /= 1 if self._positive else _SIGNED_CAUTION
        overall = float(power.sum()) / max(self.freedom, 1e-6)
        power, measured = (np.maximum(self.smoothness.blurred(each, _LOCAL), 0) for each in (power, self._measured))
        learnt = np.sqrt((power + self._doubt * overall) / (measured + self._doubt))
        learnt *= min(1, self._strongest / math.sqrt(overall + 1e-30))
        self._strength = np.clip(learnt, self._strength / 2, self._strength * 2)
        self.smoothness.learn(white / self._strength, self._modes)
