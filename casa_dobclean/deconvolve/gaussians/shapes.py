"""Geometry of tables of Gaussians. A row holds flux, x, y and the second moments xx, xy, yy."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from casa_dobclean.core.arrays import Array

FLUX, X, Y, XX, XY, YY = range(6)
CENTRE = slice(X, Y + 1)
MOMENTS = slice(XX, YY + 1)


def principal_axes(moments: Array) -> tuple[Array, Array, Array]:
    """Major and minor variance, and the major axis's angle from +x towards +y, of `moments` (n, 3)."""
    xx, xy, yy = moments.T
    mean, spread = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    return mean + spread, mean - spread, np.arctan2(2 * xy, xx - yy) / 2


def moments_from_axes(major: Array, minor: Array, angle: Array) -> Array:
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack([major * cos**2 + minor * sin**2, (major - minor) * sin * cos, major * sin**2 + minor * cos**2], -1)


def decay(moments: Array, uv: Array) -> Array:
    """2π² kᵀΣk = −ln |V / flux|, for `moments` (..., 3) at each of `uv` (2, n) in cycles per pixel."""
    kx, ky = 2 * np.pi * uv
    return np.asarray(moments @ np.array([kx * kx / 2, kx * ky, ky * ky / 2]))


def _overlaps(first: Array, second: Array, blur: float) -> Array:
    """∫ G_i G_j over the sky for unit fluxes, (len(first), len(second)), with `blur` pixels² added to each."""
    dx, dy = first[:, None, X] - second[:, X], first[:, None, Y] - second[:, Y]
    xx, xy, yy = (first[:, None, column] + second[:, column] for column in (XX, XY, YY))
    xx, yy = xx + 2 * blur, yy + 2 * blur
    determinant = xx * yy - xy**2
    exponent = (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / (2 * determinant)
    return np.asarray(np.exp(-np.minimum(exponent, 200)) / (2 * np.pi * np.sqrt(determinant)))


def _self_overlaps(rows: Array, blur: float) -> Array:
    """The diagonal of `_overlaps(rows, rows, blur)`."""
    return np.asarray(1 / (4 * np.pi * np.sqrt((rows[:, XX] + blur) * (rows[:, YY] + blur) - rows[:, XY] ** 2)))


def bounds(rows: Array, sigmas: float) -> tuple[Array, Array]:
    """The low and high corner (n, 2) of the box that holds `sigmas` standard deviations of each Gaussian."""
    half = sigmas * np.sqrt(rows[:, [XX, YY]])
    return rows[:, CENTRE] - half, rows[:, CENTRE] + half


def inside(mask: Array, centres: Array) -> Array:
    """Which of `centres` (n, 2) lie on a true pixel of `mask`."""
    pixel = np.rint(centres).astype(int)
    clipped = np.clip(pixel, 0, np.array(mask.shape) - 1)
    return np.asarray((pixel == clipped).all(axis=1) & mask[clipped[:, 0], clipped[:, 1]])


def varied(rows: Array, along: float, across: float, longer: float, wider: float) -> Array:
    """`rows` shifted by `along` and `across` standard deviations, with their two variances multiplied."""
    major, minor, angle = principal_axes(rows[:, MOMENTS])
    ahead, aside = along * np.sqrt(major), across * np.sqrt(minor)
    out = rows.copy()
    out[:, X] += ahead * np.cos(angle) - aside * np.sin(angle)
    out[:, Y] += ahead * np.sin(angle) + aside * np.cos(angle)
    out[:, MOMENTS] = moments_from_axes(longer * major, wider * minor, angle)
    return out


def overlap(rows: Array, model: Array, beam_variance: float) -> Array:
    """The flux at which each of `rows` would be as bright as `model` is around it."""
    blur = beam_variance / 4
    return np.asarray(_overlaps(rows, model, blur) @ np.abs(model[:, FLUX]) / _self_overlaps(rows, blur))


def correlation(first: Array, second: Array, beam_variance: float) -> Array:
    """(len(first), len(second)): the correlation of each pair over the sky, from 0 for far apart to 1 for the same."""
    blur = beam_variance / 4
    own = np.outer(_self_overlaps(first, blur), _self_overlaps(second, blur))
    return np.asarray(_overlaps(first, second, blur) / np.sqrt(own))


def nearest_four(x: Array, y: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Each of the four pixels around the points (x, y), with its bilinear share."""
    left, below = np.floor(x).astype(int), np.floor(y).astype(int)
    for column, row in itertools.product((left, left + 1), (below, below + 1)):
        yield column, row, (1 - abs(x - column)) * (1 - abs(y - row))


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
    cut &= overlap(rows, np.vstack([rows, neighbours]), beam_variance) > _TOUCHING * np.abs(rows[:, FLUX])
    for half in halves:
        half[:, FLUX] /= 2
        cut &= inside(mask, half[:, CENTRE])
    return np.vstack([rows[~cut], *(half[cut] for half in halves)])
