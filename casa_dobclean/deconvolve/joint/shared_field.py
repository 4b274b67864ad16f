"""The likeliest sky that is smooth along the spectrum, in one box of a stack.

    sky = own × model + (1 − own) × texture × Σ_j profile_j(channel) × envelope_j × (kernel ∗ white_j)

`model` is what each plane gave by itself, and `own` says where that stands. Each white_j is noise of unit variance,
so the likeliest is a linear solve. The envelopes are then redrawn from the answer, a few times over: a profile that
the data do not need fades away.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array

from ..gradients import solve
from .fourier import Colouring, power_law
from .profiles import mixed
from .stack import Stack

_STEPS = 20  # of conjugate gradients in a round. Each round goes on from the last.
_SETTLED = 0.3  # chi-squared
_UNEXPLAINED = 4.5  # σ: a residual peak that the plane's own model does not have
_FADED = 0.05  # σ per beam: a profile whose envelope is lower everywhere is left out


@dataclass(frozen=True)
class FieldPrior:
    knee: float  # cycles per beam σ, above which the kernel falls
    slope: float  # of that fall
    rounds: int
    envelope: Callable[[Array], Array]  # from each profile's amplitude, (profile, x, y)
    texture: Array | float = 1.0  # (channel, x, y)
    gives_way: bool = True  # to the planes' own models, where it leaves a residual that they do not


def fit_field(stack: Stack, prior: FieldPrior, profiles: Array, amplitudes: Array, own: Array) -> Array:
    """`profiles` is (channel, profile), `amplitudes` a first guess of (profile, x, y), `own` in [0, 1] as the model."""
    shape = stack.model.shape[2:]
    kernel = Colouring(shape, power_law(shape, prior.knee / stack.beam, prior.slope))
    white = np.zeros((len(stack.model), len(amplitudes), *kernel.white_shape), np.float32)
    sky = stack.model
    for number in range(prior.rounds):
        envelope = prior.envelope(amplitudes)
        alive = envelope.max(axis=(1, 2)) * stack.beam_area * np.linalg.norm(profiles, axis=0) > _FADED
        if not alive.any():
            return np.asarray(own * stack.model)
        if prior.gives_way and number > prior.rounds // 2:
            own = np.maximum(own, widened(_unexplained(stack, sky), stack.beam))
        system = _System(stack, kernel, profiles[:, alive], envelope[alive], (1 - own) * prior.texture)
        right = system.back(stack.residual + stack.blur((1 - own) * stack.model))
        white[:, alive] = solve(system.normal, right, white[:, alive], _STEPS, _is_settled)
        lines = system.lines(white[:, alive])
        sky = own * stack.model + system.sky(lines)
        amplitudes = np.zeros_like(amplitudes)
        amplitudes[alive] = np.sqrt(np.mean(lines**2, axis=0))
    return np.asarray(sky)


def widened(share: Array, beam: float) -> Array:
    """`share`, spread over a beam and with a soft edge, so that no source is drawn half one way and half the other."""
    if not share.any():
        return share.astype(np.float32)
    side = 2 * round(1.5 * beam) + 1
    spread = ndimage.maximum_filter(share.astype(np.float32), (1, 1, side, side))
    return np.asarray(ndimage.gaussian_filter(spread, (0, 0, beam / 2, beam / 2), mode="nearest"))


def _unexplained(stack: Stack, sky: Array) -> Array:
    """Where `sky` leaves a significant residual that the planes' own models do not."""
    before, after = (np.abs(each) * np.sqrt(stack.weight) for each in (stack.residual, stack.judge(sky)[0]))
    return np.asarray((after > _UNEXPLAINED) & (after > before + 1))


@dataclass(frozen=True)
class _System:
    stack: Stack
    kernel: Colouring
    profiles: Array
    envelope: Array
    carrier: Array

    def lines(self, white: Array) -> Array:
        return np.asarray(self.envelope * self.kernel(white))

    def sky(self, lines: Array) -> Array:
        return np.asarray(self.carrier * mixed(self.profiles, lines))

    def back(self, dirty: Array) -> Array:
        weighted = self.carrier * dirty
        weighted *= self.stack.weight
        return self.kernel.transposed(self.envelope * mixed(self.profiles.T, weighted))

    def normal(self, white: Array) -> Array:
        return np.asarray(white + self.back(self.stack.blur(self.sky(self.lines(white)))))


def _is_settled(falls: list[float]) -> bool:
    return len(falls) >= 3 and sum(falls[-3:]) < _SETTLED
