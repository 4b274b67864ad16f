"""The two dictionaries: differences of uv discs (DoB) and the same differences of Gaussians (DoG).

Equation numbers here and in the rest of this package are those of Müller & Lobanov (2023, A&A 672, A26).

Three misprints are mended. Angles span π, as an ellipse turned by π is itself. Discs are built in the uv plane
(Eq. 15), where no Bessel function is needed (Eq. 14 should have J₁). A residual atom is (Σ ellipses − N × next disc)
/ B, which is what the completeness relation (Eq. 17) needs.

A width is the paper's σ̃: 1 / K in pixels, for a disc of radius K in the uv plane.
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
    weight: float  # Σ weight × atom over the dictionary is the finest disc (Eq. 17)

    def dob_spectrum(self, kx: Array, ky: Array) -> Array:
        """Eq. 15, the transform of Eq. 13."""
        return np.asarray(sum(factor * disc.contains(kx, ky) for factor, disc in self.terms))

    def dog_spectrum(self, kx: Array, ky: Array) -> Array:
        """Eq. 12, the transform of Eq. 7."""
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
    """Atoms for `widths` (pixels, 1 / uv radius) in `nangles` directions, starting from `first_angle` (radians).

    A directional atom is a disc less an ellipse (Eq. 16).
    """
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


MOST_ATOMS = 50  # each costs a transform in every pass
NYQUIST = 0.5
_WIDEST_RING = 2.0  # outer radius over inner radius
_THINNEST_RING = 1.15  # a thinner ring's wavelet rings across the whole image
_EDGE_MARGIN = 1.001  # keeps the samples that border a gap on the covered side of the cut


def longest_baseline(uv: Array) -> float:
    """The largest uv radius that the pixel grid can hold, in cycles per pixel."""
    gridded = np.abs(uv).max(axis=0, initial=0.0) <= NYQUIST
    longest = float(np.hypot(*uv[:, gridded]).max(initial=0.0))
    return longest if longest > 0 else NYQUIST


def widths_from_gaps(uv: Array, shape: tuple[int, ...], nangles: int) -> tuple[float, ...]:
    """Rising widths for the samples `uv` (2, n), in cycles per pixel, and an image of `shape`.

    The paper cuts at every jump in the sorted uv distances above a hand-picked threshold. Here the jumps are
    ranked by the ratio of their two sides and taken in turn while the dictionary stays within `MOST_ATOMS`.
    """
    distances = np.unique(np.hypot(*uv))
    outer = longest_baseline(uv) * _EDGE_MARGIN
    # A disc much smaller than one over the field holds a single Fourier cell.
    inner = max(float(distances[0]) * _EDGE_MARGIN if distances.size else 0.0, 2.0 / min(shape))
    inner = min(inner, outer / _WIDEST_RING**2)
    most_rings = max(2, (MOST_ATOMS - 1) // (nangles + 1))
    widest = max(_WIDEST_RING, (outer / inner) ** (1 / most_rings) * _EDGE_MARGIN)

    cuts = [inner, outer]
    for gap in _gaps(distances[(distances > inner) & (distances < outer)], most_rings):
        trial = list(cuts)
        for edge in gap:
            if np.abs(np.log(np.divide(trial, edge))).min() > math.log(_THINNEST_RING):
                trial.append(edge)
        if len(_without_wide_rings(trial, widest)) - 1 <= most_rings:
            cuts = trial
    return tuple(1 / radius for radius in reversed(_without_wide_rings(cuts, widest)))


def _gaps(distances: Array, most: int) -> list[tuple[float, float]]:
    """The two sides of each clear gap in sorted `distances`, the widest first."""
    ratios = distances[1:] / distances[:-1]
    ranked = np.argsort(-ratios, kind="stable")[:most]
    return [
        (float(distances[i]) * _EDGE_MARGIN, float(distances[i + 1]) / _EDGE_MARGIN)
        for i in ranked
        if ratios[i] > _THINNEST_RING
    ]


def _without_wide_rings(cuts: list[float], widest: float) -> list[float]:
    """Rising radii, with each ring wider than `widest` divided evenly in log radius."""
    rising = sorted(cuts)
    radii = rising[:1]
    for low, high in itertools.pairwise(rising):
        parts = max(1, math.ceil(math.log(high / low) / math.log(widest) - 1e-9))
        radii.extend(float(radius) for radius in np.geomspace(low, high, parts + 1)[1:])
    return radii
