"""The two dictionaries: differences of uv discs (DoB) and the same differences of Gaussians (DoG).

Three misprints of the paper are mended here. Angles span π, as an ellipse turned by π is itself. Discs are built
in the uv plane, where no Bessel function is needed. A residual atom is (Σ ellipses − N × next disc) / B, which
is what the completeness relation needs.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casa_dobclean.core.arrays import Array

# σ K of the Gaussian that correlates best with the transform of a disc of radius K.
SIGMA_TIMES_RADIUS = 0.2523


@dataclass(frozen=True)
class Disc:
    """A filled ellipse in the uv plane, and the Gaussian that fits the central peak of its transform."""

    along: float  # uv radius, in cycles per pixel, in the direction `angle`
    across: float
    angle: float = 0.0  # radians from +y towards −x: north through east

    def _radius_squared(self, kx: Array, ky: Array) -> Array:
        sin, cos = math.sin(self.angle), math.cos(self.angle)
        return ((cos * ky - sin * kx) / self.along) ** 2 + ((cos * kx + sin * ky) / self.across) ** 2

    def contains(self, kx: Array, ky: Array) -> Array:
        return self._radius_squared(kx, ky) <= 1

    def gaussian_spectrum(self, kx: Array, ky: Array) -> Array:
        """The transform of the unit-flux Gaussian."""
        return np.exp(-2 * (np.pi * SIGMA_TIMES_RADIUS) ** 2 * self._radius_squared(kx, ky))

    @property
    def covariance(self) -> tuple[float, float, float]:
        """The Gaussian's second moments xx, xy and yy, in pixels²."""
        sin, cos = math.sin(self.angle), math.cos(self.angle)
        along, across = (SIGMA_TIMES_RADIUS / self.along) ** 2, (SIGMA_TIMES_RADIUS / self.across) ** 2
        return along * sin**2 + across * cos**2, (across - along) * sin * cos, along * cos**2 + across * sin**2


@dataclass(frozen=True)
class Atom:
    """A signed sum of discs, read as a DoB atom or as its DoG atom."""

    scale: int  # ring j lies between widths j and j + 1; the smoothing atom has the last index
    direction: int | None  # 0 to nangles − 1; nangles for the ring's residual atom; None for the smoothing atom
    terms: tuple[tuple[float, Disc], ...]
    weight: float  # Σ weight × atom over the dictionary is the finest disc

    def dob_spectrum(self, kx: Array, ky: Array) -> Array:
        return np.asarray(sum(factor * disc.contains(kx, ky) for factor, disc in self.terms))

    def dog_spectrum(self, kx: Array, ky: Array) -> Array:
        return np.asarray(sum(factor * disc.gaussian_spectrum(kx, ky) for factor, disc in self.terms))

    @property
    def reach(self) -> float:
        """The uv radius beyond which the DoB atom is zero."""
        return max(max(disc.along, disc.across) for _, disc in self.terms)


@dataclass(frozen=True)
class Dictionary:
    widths: tuple[float, ...]
    nangles: int
    atoms: tuple[Atom, ...]  # fine to coarse


def build_dictionary(widths: Sequence[float], nangles: int, first_angle: float) -> Dictionary:
    """Atoms for `widths` (pixels, 1 / uv radius) in `nangles` directions, starting from `first_angle` (radians)."""
    rising = tuple(sorted(set(widths)))
    rounds = [Disc(1 / width, 1 / width) for width in rising]
    atoms = []
    for scale, (fine, coarse) in enumerate(itertools.pairwise(rounds)):
        ellipses = [Disc(coarse.along, fine.along, first_angle + np.pi * i / nangles) for i in range(nangles)]
        atoms += [Atom(scale, i, ((1.0, fine), (-1.0, ellipse)), 1 / nangles) for i, ellipse in enumerate(ellipses)]
        rest = [(1.0, ellipse) for ellipse in ellipses] + [(-float(nangles), coarse)]
        norm = _dog_norm(rest) / _dog_norm(atoms[-1].terms)  # the paper's B
        atoms.append(Atom(scale, nangles, tuple((factor / norm, disc) for factor, disc in rest), norm / nangles))
    atoms.append(Atom(len(rounds) - 1, None, ((1.0, rounds[-1]),), 1.0))
    return Dictionary(rising, nangles, tuple(atoms))


def _dog_norm(terms: Sequence[tuple[float, Disc]]) -> float:
    """The L2 norm of a sum of Gaussians, from ∫ G_a G_b = 1 / (2π √det(Σ_a + Σ_b))."""
    factors = np.array([factor for factor, _ in terms])
    moments = np.array([disc.covariance for _, disc in terms])
    xx, xy, yy = np.moveaxis(moments[:, None] + moments[None], -1, 0)
    return math.sqrt(factors @ (1 / (2 * np.pi * np.sqrt(xx * yy - xy**2))) @ factors)
