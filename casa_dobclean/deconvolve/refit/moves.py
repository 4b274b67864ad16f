"""Turning a linear step into Gaussians that are still Gaussians, inside the mask."""

from __future__ import annotations

import numpy as np

from casa_dobclean.core.arrays import Array

from .shapes import CENTRE, FLUX, MOMENTS, inside, moments_from_axes, principal_axes

_LEAST_FLUX_KEPT = 0.1  # in one step: a Gaussian leaves by pruning, never by changing its sign
_MOST_STRETCH = 4.0  # of the variance along any direction in one step, beyond which the step is no guide
_NARROWEST = 1e-5  # pixels²: a point to within the noise, at any dynamic range that the fit reaches
_WIDEST = 0.25  # of the image; the wings of a wider Gaussian lie outside it


def moved(rows: Array, change: Array, mask: Array, by_moments: bool = False) -> Array:
    """`rows + change`, with each flux keeping its sign and each centre staying on `mask`.

    `by_moments` takes the step in flux times each moment instead, in which one Gaussian absorbing another is linear.
    """
    out = rows + change.reshape(rows.shape)
    out[:, FLUX] = rows[:, FLUX] * np.maximum(out[:, FLUX] / rows[:, FLUX], _LEAST_FLUX_KEPT)
    if by_moments:
        share = np.minimum(rows[:, FLUX] / out[:, FLUX], 2)[:, None]
        shift = (out[:, CENTRE] - rows[:, CENTRE]) * share
        out[:, CENTRE] = rows[:, CENTRE] + shift
        out[:, MOMENTS] = (
            rows[:, MOMENTS] + (out[:, MOMENTS] - rows[:, MOMENTS]) * share - shift[:, [0, 0, 1]] * shift[:, [0, 1, 1]]
        )
    outside = ~inside(mask, out[:, CENTRE])
    out[outside, CENTRE] = rows[outside, CENTRE]
    major, minor, angle = principal_axes(_within_stretch(rows[:, MOMENTS], out[:, MOMENTS]))
    limits = _NARROWEST, (_WIDEST * max(mask.shape)) ** 2
    out[:, MOMENTS] = moments_from_axes(major.clip(*limits), minor.clip(*limits), angle)
    return np.asarray(out)


def _within_stretch(old: Array, new: Array) -> Array:
    # With old = L Lᵀ and L = [[a, 0], [b, c]], the stretch is the eigenvalues of L⁻¹ new L⁻ᵀ.
    a = np.sqrt(old[:, 0])
    b = old[:, 1] / a
    c = np.sqrt(old[:, 2] - b * b)
    major, minor, angle = principal_axes(_transformed(new, 1 / a, -b / (a * c), 1 / c))
    limits = 1 / _MOST_STRETCH, _MOST_STRETCH
    return _transformed(moments_from_axes(major.clip(*limits), minor.clip(*limits), angle), a, b, c)


def _transformed(moments: Array, a: Array, b: Array, c: Array) -> Array:
    xx, xy, yy = moments.T
    return np.column_stack([a * a * xx, a * (b * xx + c * xy), b * b * xx + 2 * b * c * xy + c * c * yy])
