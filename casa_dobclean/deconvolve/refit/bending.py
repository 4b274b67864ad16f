"""The last step of a fit: letting long Gaussians follow curves."""

from __future__ import annotations

import numpy as np

from casa_dobclean.core.arrays import Array

from .shapes import CENTRE, FLUX, MOMENTS, company, inside, principal_axes, varied

_BENT_ABOVE = 1.5  # axis ratio; a rounder Gaussian has no length to bend
_HALF_OFFSET = 0.55  # standard deviations: the halves' sum still has one smooth peak
_TOUCHING = 1.05  # the brightness around a Gaussian, itself included, over its own


def halved(rows: Array, neighbours: Array, mask: Array, beam_variance: float) -> Array:
    """`rows`, with each long Gaussian among others cut in two that keep its flux, centroid and moments.

    The fewest Gaussians that fit the data draw a curve as a polygon. Refitted, the halves bend to follow it.
    """
    major, minor, _ = principal_axes(rows[:, MOMENTS])
    halves = [varied(rows, offset, 0, 1 - offset**2, 1) for offset in (-_HALF_OFFSET, _HALF_OFFSET)]
    cut = (major > _BENT_ABOVE**2 * minor) & (major > beam_variance / 4)
    cut &= company(rows, np.vstack([rows, neighbours]), beam_variance) > _TOUCHING * np.abs(rows[:, FLUX])
    for half in halves:
        half[:, FLUX] /= 2
        cut &= inside(mask, half[:, CENTRE])
    return np.vstack([rows[~cut], *(half[cut] for half in halves)])
