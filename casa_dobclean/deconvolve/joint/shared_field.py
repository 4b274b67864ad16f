"""The likeliest sky that is smooth along the spectrum, in one box of a stack.

    sky = own × model + (1 − own) × texture × Σ_j profile_j(channel) × envelope_j × (kernel ∗ white_j)

`model` is what each plane gave by itself, and `own` says where that stands. Each white_j is noise of unit variance,
so the likeliest is a linear solve. The envelopes are then redrawn from the answer, a few times over: a profile that
the data do not need fades away.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.deconvolve.joint.stack import PriorRoot, Stack, power_law
from casa_dobclean.deconvolve.solvers import conjugate_gradients

_NARROWEST = 1.3  # σ in channels. A narrower line gains little from its neighbours.
_SPACING = 1.1  # between the centres of equal profiles, in σ: close enough for a line to lie anywhere
_SHRINKAGE_STEPS = 80


def line_profiles(channels: int) -> Array:
    """(channels, profiles), each with a peak of 1: single channels, Gaussians an octave apart, and a constant."""
    columns, place, width = [np.eye(channels)], np.arange(channels)[:, None], _NARROWEST
    while width < channels / 3:
        centres = np.linspace(0, channels - 1, math.ceil((channels - 1) / (_SPACING * width)) + 1)
        columns.append(np.exp(-0.5 * ((place - centres) / width) ** 2))
        width *= 2
    if channels > 1:
        columns.append(np.ones((channels, 1)))
    profiles = np.hstack(columns)
    return np.asarray(profiles * (profiles > 1e-6), np.float32)


def mixed(matrix: Array, images: Array) -> Array:
    """out[s, i] = Σ_j matrix[i, j] images[s, j], for images of (Stokes, j, x, y)."""
    flat = images.reshape(*images.shape[:2], -1)
    return np.asarray(matrix @ flat).reshape(len(images), len(matrix), *images.shape[2:])


def decompose(cube: Array, profiles: Array, least: float) -> Array:
    """The a (Stokes, profile, x, y) that minimise ½ |cube − profiles a|² + least Σ_j |profile_j| |a_j| in each pixel.

    A wide profile costs less than the narrow ones that add up to it, so each line takes the widest that fit it.
    """
    norms = np.linalg.norm(profiles, axis=0)
    unit = profiles / norms
    lit = (np.linalg.norm(cube, axis=1) > least).any(axis=0)
    spectra = np.ascontiguousarray(cube[..., lit])
    rate = float(np.linalg.norm(unit, 2)) ** -2
    # The price falls from the brightest line's to `least`, so that a faint line beside a bright one is found soon.
    dearest = np.maximum(np.abs(spectra).max(axis=(0, 1), initial=0) / least, 1)
    found = ahead = np.zeros((len(cube), len(norms), spectra.shape[-1]), np.float32)
    for step in range(_SHRINKAGE_STEPS):
        price = rate * least * dearest ** max(1 - 2 * step / _SHRINKAGE_STEPS, 0)
        moved = ahead + (rate * unit.T) @ (spectra - unit @ ahead)
        moved -= np.minimum(np.maximum(moved, -price), price)
        found, ahead = moved, moved + step / (step + 3) * (moved - found)
    amplitudes = np.zeros((len(cube), len(norms), *lit.shape), np.float32)
    amplitudes[..., lit] = found / norms[:, None]
    return amplitudes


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
    steps: int = _STEPS
    gives_way: bool = True  # to the planes' own models, where it leaves a residual that they do not


def fit_field(stack: Stack, prior: FieldPrior, profiles: Array, amplitudes: Array, own: Array) -> Array:
    """`profiles` is (channel, profile), `amplitudes` a first guess of (profile, x, y), `own` in [0, 1] as the model."""
    shape = stack.model.shape[2:]
    kernel = PriorRoot(shape, power_law(shape, prior.knee / stack.beam, prior.slope))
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
        dirty = stack.residual + stack.blur((1 - own) * stack.model)
        if stack.hessians:  # each round makes up for the error of the PSF in the last one's change
            dirty += stack.blur(sky - stack.model) - stack.dirty(sky - stack.model)
        slope = system.back(dirty) - (system.normal(white[:, alive]) if number else 0)
        white[:, alive] += conjugate_gradients(system.normal, slope, prior.steps, is_settled=_is_settled)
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
    kernel: PriorRoot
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
