"""Radial widths of the dictionaries, cut to the gaps in the uv coverage.

A width is 1 / K in pixels, for a disc of radius K in the uv plane.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from casa_dobclean.core.arrays import Array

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
