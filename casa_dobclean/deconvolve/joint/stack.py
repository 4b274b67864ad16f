"""Planes side by side, in units of their noise."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casa_dobclean.core.arrays import Array

from ..statistics import robust_rms
from .enclosing import Box
from .fourier import Blurrer, beam_sigma, smoothed

SIGNIFICANT = 3.0  # σ per beam
_PER_BEAM = 3.0  # chi-squared: a Gaussian has six parameters, and covers two beams or more
_LAGS = (1, 2)  # Hanning smoothing ties the noise of channels up to two apart
_SAMPLES = 64  # along each axis


@dataclass(frozen=True)
class Stack:
    """Images are (Stokes, channel, x, y), over the typical noise of a plane. Q and U may share a stack."""

    model: Array  # per pixel: what each plane gave by itself
    residual: Array  # per beam: the data minus `model`
    allowed: Array  # bool: where the model may change
    weight: Array  # (Stokes, channel, 1, 1): 1 / variance of each plane's noise, or 0 if it has no data
    psfs: Sequence[Array]  # one for each channel
    longest: float  # cycles per pixel

    @cached_property
    def beam(self) -> float:
        """σ in pixels."""
        return beam_sigma(self.psf)

    @property
    def beam_area(self) -> float:
        return 2 * np.pi * self.beam**2

    @property
    def psf(self) -> Array:
        """That of the deepest channel."""
        return self.psfs[int(self.weight.sum(axis=0).argmax())]

    @cached_property
    def blur(self) -> Blurrer:
        return Blurrer(self.psfs, self.model.shape[2:], self.longest)

    @cached_property
    def brightness(self) -> Array:
        """About the restored model's size, per beam."""
        return smoothed(np.abs(self.model), self.beam) * self.beam_area

    @cached_property
    def fitted_noise(self) -> Array:
        """(Stokes, channel): the chi-squared that each plane's own model may owe to fitting the noise."""
        return np.asarray(_PER_BEAM * (self.brightness > SIGNIFICANT).sum(axis=(2, 3)) / self.beam_area)

    def within(self, box: Box) -> Stack:
        model, residual, allowed = (each[..., box[0], box[1]] for each in (self.model, self.residual, self.allowed))
        return dataclasses.replace(self, model=model, residual=residual, allowed=allowed)

    def judge(self, model: Array) -> tuple[Array, Array]:
        """The residual that `model` leaves, and by how much it raises each plane's chi-squared."""
        change = model - self.model
        residual = self.residual - self.blur(change)
        return residual, -(self.weight * (self.residual + residual) * change).sum(axis=(2, 3), dtype=float)


def channels_per_measurement(residual: Array) -> float:
    """1 + 2 Σ ρ(lag): how many channels hold one independent sample of the noise. Smoothing makes it more than 1."""
    x, y = (max(1, n // _SAMPLES) for n in residual.shape[2:])
    sample = residual[..., ::x, ::y]
    total = 1.0
    for lag in _LAGS:
        first, second = sample[:, lag:], sample[:, :-lag]
        both = (first != 0) & (second != 0)
        added, subtracted = (robust_rms(each[both]) ** 2 for each in (first + second, first - second))
        total += 2 * max(added - subtracted, 0) / (added + subtracted or 1)
    return total
