"""The components as pixels that fit the data, with no more negative flux than that takes.

A point between two pixels is shared among its n nearest along each axis by Lagrange's interpolation, which keeps its
first n − 1 moments. Two pixels keep it positive but blur it. More pixels ring below zero and follow its
visibilities to longer baselines. Each component gets the fewest that leave its error below the noise.

Where no pixel may be negative, those near a narrow component are solved for instead, to come as close to its
visibilities as positive values can.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.deconvolve.gaussians.instrument import Instrument, within
from casa_dobclean.deconvolve.gaussians.shapes import MOMENTS, decay, principal_axes
from casa_dobclean.deconvolve.gaussians.stamps import Box
from casa_dobclean.deconvolve.solvers import non_negative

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
        flux, x, y = row[:3]
        wanted = np.exp(-decay(row[MOMENTS], coverage.uv))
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


_RINGING = 0.02  # of a larger difference nearby: the height of its far ringing
_TILE = 16  # pixels solved together along each axis; the cost grows as their sixth power
_SURROUNDINGS = 8  # pixels around a tile whose errors it can still make up for
_FREEDOM = 0.3  # a pixel may change by about this share of its value
_ZERO_SPACING = 3.0  # the weight on a tile's flux, over that of all the data
_RIDGE = 1e-4  # keeps the solve above the PSF's own errors


def matched_image(plain: Array, exact: Array, psf: Array, noise: float) -> Array:
    """`plain`, moved towards the visibilities of `exact` as far as the noise makes worth while."""
    image = plain.copy()
    for box in _tiles(np.abs(exact - plain), noise):
        around = tuple(slice(max(span.start - _SURROUNDINGS, 0), span.stop + _SURROUNDINGS) for span in box)
        lack = (exact[around] - image[around]) / noise
        tile = plain[box] / noise
        lit = np.array(np.nonzero(tile > 1e-3))
        if not lit.size:
            continue
        values = tile[tuple(lit)].astype(float)
        lit_around = lit + np.array([[inner.start - outer.start] for inner, outer in zip(box, around, strict=True)])
        gram = psf_between(psf, lit, lit) + _ZERO_SPACING + np.diag((_FREEDOM * values) ** -2.0 + _RIDGE)
        slope = psf_between(psf, lit_around, np.indices(lack.shape).reshape(2, -1)) @ lack.ravel()
        change = non_negative(gram, slope + gram @ values) - values
        if change @ (2 * slope - gram @ change) > 0:  # as it must be, unless the PSF is only roughly right
            image[box][tuple(lit)] = noise * (values + change)
    return image


def psf_between(psf: Array, first: Array, second: Array) -> Array:
    """The response at each of the pixels `first` (2, n) to a point at each of `second` (2, m)."""
    x, y = first[:, :, None] - second[:, None, :]
    return np.asarray(psf[psf.shape[0] // 2 + x, psf.shape[1] // 2 + y], float)


def _tiles(difference: Array, noise: float) -> Iterator[Box]:
    """Boxes around the differences that matter: above the noise, and not the far ringing of a larger one."""
    if difference.max() <= noise:
        return
    wrong = difference > np.maximum(noise, _RINGING * ndimage.maximum_filter(difference, 2 * _TILE + 1))
    for box in ndimage.find_objects(ndimage.label(ndimage.maximum_filter(wrong, 3))[0]):
        xs, ys = (np.linspace(s.start, s.stop, math.ceil((s.stop - s.start) / _TILE) + 1).astype(int) for s in box)
        for (x0, x1), (y0, y1) in itertools.product(itertools.pairwise(xs), itertools.pairwise(ys)):
            if wrong[x0:x1, y0:y1].any():
                yield slice(x0, x1), slice(y0, y1)
