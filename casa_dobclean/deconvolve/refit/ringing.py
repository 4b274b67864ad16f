"""The components as pixels that fit the data, with no more negative flux than that takes.

A point between two pixels is shared among its n nearest along each axis by Lagrange's interpolation, which keeps its
first n − 1 moments. Two pixels keep it positive but blur it. More pixels ring below zero and follow its
visibilities to longer baselines. Each component gets the fewest that leave its error below the noise.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from casa_dobclean.core.arrays import Array

from .instrument import Instrument, within
from .shapes import MOMENTS, principal_axes

_TOLERANCE = 1.5  # times the noise: the most that drawing one component may leave in the residual
_ORDERS = (2, 4, 6, 8, 12)  # beyond these, the fit's own band-limited drawing is as compact and more exact
_TENT_VARIANCE = 1 / 6  # pixels² that sharing between the two nearest pixels adds, on average
_WELL_SAMPLED = 0.4  # pixels²: a wider Gaussian's samples keep its flux and centroid to a thousandth
_REACH = 4.5  # standard deviations, which hold all but 1e-5 of the flux

Drawing = tuple[Array, Array, Array]  # the pixels' x (m,) and y (n,), and their values (m, n) for unit flux


def drawn(rows: Array, instrument: Instrument, positive: bool, noise: float) -> Array:
    """`rows` as they are written to the model. A signed plane has no reason to avoid ringing."""
    return within(instrument.valid, drawn_to_noise(rows, instrument, noise)) if positive else instrument.draw(rows)


def drawn_to_noise(rows: Array, instrument: Instrument, noise: float) -> Array:
    """An image [x, y] of `rows`, in Jy/pixel. With an infinite `noise` (Jy/beam), nothing rings.

    A drawing passes if flux² Σ_k weight |V_pixels(k) − V_Gaussian(k)|² ≤ (1.5 noise)².
    """
    canvas, coverage = instrument.canvas, instrument.coarse_coverage
    narrow = principal_axes(rows[:, MOMENTS])[1] < canvas.aliased_below
    image = canvas.draw(rows[~narrow])
    kx, ky = 2 * np.pi * coverage.uv
    for row in rows[narrow]:
        flux, x, y, xx, xy, yy = row
        wanted = np.exp(-(xx * kx**2 + 2 * xy * kx * ky + yy * ky**2) / 2)
        for columns, lines, values in _drawings(row):
            along_x, along_y = np.exp(1j * np.outer(kx, columns - x)), np.exp(1j * np.outer(ky, lines - y))
            error = ((along_x @ values) * along_y).sum(axis=1) - wanted
            if abs(flux) * math.sqrt(coverage.weight @ abs(error) ** 2) <= _TOLERANCE * noise:
                on_x, on_y = ((at >= 0) & (at < n) for at, n in zip((columns, lines), image.shape, strict=True))
                image[np.ix_(columns[on_x], lines[on_y])] += flux * values[np.ix_(on_x, on_y)]
                break
        else:
            image += canvas.draw(row[None])
    return image


def _drawings(row: Array) -> Iterator[Drawing]:
    """Ways to draw one Gaussian, the positive ones first."""
    _, x, y, xx, xy, yy = row
    (major,), (minor,), (angle,) = principal_axes(row[None, MOMENTS])
    if minor >= _WELL_SAMPLED:
        columns, lines = _pixels_within(x, _REACH * math.sqrt(xx)), _pixels_within(y, _REACH * math.sqrt(yy))
        dx, dy = (columns - x)[:, None], lines - y
        values = np.exp(-(yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / (2 * major * minor))
        yield columns, lines, values / values.sum()
    if max(xx, yy) < _WELL_SAMPLED:
        (columns, in_x), (lines, in_y) = _three_nearest(x, xx), _three_nearest(y, yy)
        yield columns, lines, np.outer(in_x, in_y)
    for order in _ORDERS:
        blur = _TENT_VARIANCE if order == 2 else 0.0
        (along, along_weights), (across, across_weights) = _nodes(major - blur), _nodes(minor - blur)
        columns, in_x = _shares((x + along[:, None] * math.cos(angle) - across * math.sin(angle)).ravel(), order)
        lines, in_y = _shares((y + along[:, None] * math.sin(angle) + across * math.cos(angle)).ravel(), order)
        yield columns, lines, (in_x.T * np.outer(along_weights, across_weights).ravel()) @ in_y


def _three_nearest(centre: float, variance: float) -> tuple[Array, Array]:
    """Three pixels along one axis, and positive shares with that centroid and, as nearly as they can, that variance."""
    offset = centre - round(centre)
    moment = max(variance + offset**2, abs(offset))
    return round(centre) + np.arange(-1, 2), np.array([(moment - offset) / 2, 1 - moment, (moment + offset) / 2])


def _pixels_within(centre: float, reach: float) -> Array:
    return np.arange(math.floor(centre - reach), math.ceil(centre + reach) + 1)


def _nodes(variance: float) -> tuple[Array, Array]:
    """Offsets at most a quarter of a pixel apart, and their weights, that stand for a Gaussian along one axis."""
    sigma = math.sqrt(max(variance, 0))
    steps = np.linspace(-_REACH, _REACH, 2 * math.ceil(4 * _REACH * max(sigma, 0.4)) + 1)
    weights = np.exp(-(steps**2) / 2)
    return sigma * steps, weights / weights.sum()


def _shares(places: Array, order: int) -> tuple[Array, Array]:
    """Pixels along one axis, and Lagrange's weights (places, pixels) on the `order` nearest to each place."""
    first = np.floor(places).astype(int) + 1 - order // 2
    taps = np.arange(order)
    itself = np.eye(order, dtype=bool)
    factors = ((places - first)[:, None, None] - taps) / np.where(itself, 1, taps[:, None] - taps)
    pixels = np.arange(first.min(), first.max() + order)
    shares = np.zeros((len(places), len(pixels)))
    np.put_along_axis(shares, (first - pixels[0])[:, None] + taps, np.where(itself, 1, factors).prod(axis=2), axis=1)
    return pixels, shares
