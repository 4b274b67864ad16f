"""The sky of the joint fit: a glow, and round Gaussian knots wherever its pixels are too wide or do not reach."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.deconvolve.gains.glow import Glow


@dataclass(frozen=True, eq=False)
class Sketch:
    """Every parameter has a normal prior of width 1. Lengths are in units of 1 / u, and fluxes in Jy."""

    glow: Glow
    found: Array = field(default_factory=lambda: np.zeros((0, 4)))  # [knot]: ln(flux), east, north, ln(σ)
    offsets: Array = field(default_factory=lambda: np.zeros((0, 4)))  # from those: the knots' parameters

    @property
    def parameters(self) -> Array:
        return np.r_[self.glow.parameters, self.offsets.ravel()]

    @property
    def knots(self) -> Array:
        return self.found + self.offsets

    @property
    def flux(self) -> float:
        return float(self.glow.image.sum() + np.exp(self.knots[:, 0]).sum())

    def moved(self, step: Array) -> Sketch:
        count = len(self.glow.parameters)
        offsets = (self.offsets + step[count:].reshape(-1, 4)).clip(-10, 10)
        return Sketch(self.glow.moved(step[:count]), self.found, offsets)

    def mirrored(self) -> Sketch:
        signs = np.array([1, -1, -1, 1])
        return Sketch(self.glow.mirrored(), self.found * signs, self.offsets * signs)

    def recast(self, **changes: float) -> Sketch:
        return dataclasses.replace(self, glow=self.glow.recast(**changes))

    def with_knot(self, flux: float, east: float, north: float, width: float) -> Sketch:
        found = np.vstack([self.found, [np.log(flux), east, north, np.log(width)]])
        return Sketch(self.glow, found, np.vstack([self.offsets, np.zeros(4)]))

    def visibilities(self, u: Array, v: Array) -> Array:
        """V = ∫ brightness × exp(2πi (u east + v north))."""
        return self.glow.visibilities(u, v) + self._each_knot(u, v).sum(axis=1)

    def transform(self, u: Array, v: Array) -> Array:
        """The same at every pair of the two: [u, v]."""
        east, north = self._each_knot(u, 0 * u), self._each_knot(0 * v, v)
        return self.glow.transform(u, v) + (east * np.exp(-self.knots[:, 0])) @ north.T

    def derivatives(self, u: Array, v: Array) -> Array:
        """Of the visibilities: [point, parameter]."""
        glow = self.glow.derivatives(u, v)
        if not len(self.found):
            return glow
        each, u, v = self._each_knot(u, v), u[:, None], v[:, None]
        widening = -4 * np.pi**2 * (u**2 + v**2) * np.exp(2 * self.knots[:, 3])
        knots = np.stack([each, 2j * np.pi * u * each, 2j * np.pi * v * each, widening * each], axis=2)
        return np.concatenate([glow, knots.reshape(len(u), -1)], axis=1, dtype=glow.dtype)

    def _each_knot(self, u: Array, v: Array) -> Array:
        log_flux, east, north, log_width = self.knots.T
        taper = np.outer(u**2 + v**2, -2 * np.pi**2 * np.exp(2 * log_width)).clip(-40)
        return np.exp(log_flux + taper + 2j * np.pi * (np.outer(u, east) + np.outer(v, north)))
