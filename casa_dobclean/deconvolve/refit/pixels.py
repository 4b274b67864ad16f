"""The components as an image with no negative pixel.

No positive pixels can hold a point that lies between them. Near a narrow component the pixels are therefore
solved for, to come as close to its visibilities as positive values can.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import linalg, ndimage

from casa_dobclean.core.arrays import Array

from .stamps import Box

_RINGING = 0.02  # of a larger difference nearby: the height of its far ringing
_TILE = 16  # pixels solved together along each axis; the cost grows as their sixth power
_SURROUNDINGS = 8  # pixels around a tile whose errors it can still make up for
_FREEDOM = 0.3  # a pixel may change by about this share of its value
_ZERO_SPACING = 3.0  # the weight on a tile's flux, over that of all the data
_RIDGE = 1e-4  # keeps the solve above the PSF's own errors
_MOST_EXCHANGES = 40  # block pivoting needs a handful, but can cycle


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
        image[box][tuple(lit)] = noise * _non_negative_solution(gram, slope + gram @ values, values)
    return image


def psf_between(psf: Array, first: Array, second: Array) -> Array:
    """The response at each of the pixels `first` (2, n) to a point at each of `second` (2, m)."""
    x, y = first[:, :, None] - second[:, None, :]
    return np.asarray(psf[psf.shape[0] // 2 + x, psf.shape[1] // 2 + y], float)


def _non_negative_solution(gram: Array, right: Array, fallback: Array) -> Array:
    """The x ≥ 0 that minimises x·gram·x − 2 right·x, by block pivoting; `fallback` unless that is beaten."""
    free = np.ones(len(right), bool)
    for _ in range(_MOST_EXCHANGES):
        x = np.zeros(len(right))
        try:
            x[free] = linalg.cho_solve(linalg.cho_factor(gram[np.ix_(free, free)]), right[free])
        except linalg.LinAlgError:  # a PSF that is only roughly right
            return fallback
        wrong = np.where(free, x < 0, gram @ x < right)
        if not wrong.any():
            break
        free ^= wrong
    return min(np.maximum(x, 0), fallback, key=lambda candidate: candidate @ (gram @ candidate - 2 * right))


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
