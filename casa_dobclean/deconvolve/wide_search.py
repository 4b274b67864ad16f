"""Find compact sources anywhere in a wide field, from visibilities alone."""

from __future__ import annotations

import math

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.problem import robust_rms
from casa_dobclean.operators.nufft import dirty_image

SIDE = 512  # pixels of each map
FEWEST_SAMPLES = 100
CLEAR_PEAK = 7.0  # times a map's rms: noise reaches 5 in so many pixels
MOST_SOURCES = 8
FAINTEST = 0.1  # of the first source: below this are the errors of taking that for a point
AGREED = 10.0  # σ, by the scatter between baselines: gain errors make peaks that only some baselines see
NEWTON_STEPS = 4


def search_widely(
    uvw: Array, vis: Array, weight: Array, baseline: Array, reach: float, boxes: Array
) -> list[tuple[float, float, float]]:
    """Flux, l and m of points that lie within `reach` radians of the centre and in none of `boxes`.

    V = Σ flux exp(2πi (u l + v m + w (n - 1))), with `uvw` (3, n) in wavelengths. Rows of `boxes` are l, m and the half
    sides. A point counts only if it outshines all within the boxes, or it could be a sidelobe of what is there.
    `baseline` numbers the pair of stations of each sample.
    """
    found: list[tuple[float, float, float]] = []
    for _ in range(MOST_SOURCES):
        peaks = [_peak(uvw, vis, weight, radius, boxes) for radius in _radii(uvw, reach, boxes[0, 2:].max())]
        points = [_refined(uvw, vis, weight, *peak) for peak in peaks if peak]
        points = [point for point in points if not _is_inside(point[1], point[2], boxes)]
        if not points or (best := max(points))[0] < FAINTEST * (found[0][0] if found else 0):
            break
        if _significance((vis * _fringe(uvw, np.array(best[1:])).conj()).real, weight, baseline) < AGREED:
            break
        found.append(best)
        vis = vis - best[0] * _fringe(uvw, np.array(best[1:]))
    return found


def _radii(uvw: Array, reach: float, field: float) -> list[float]:
    """Of ever wider maps, which can hold ever fewer of the baselines."""
    finest = max(SIDE / 5 / abs(uvw[:2]).max(), 2 * field)
    return [*(finest * 3.0 ** np.arange(math.ceil(math.log(max(reach / finest, 1), 3)))), reach]


def _peak(uvw: Array, vis: Array, weight: Array, radius: float, boxes: Array) -> tuple[Array, float] | None:
    """The place of the map's peak and the longest baseline in it, if that peak is clear and outside the boxes."""
    cell = 2 * radius / SIDE
    held = abs(uvw[:2]).max(axis=0) * cell < 0.4
    if held.sum() < FEWEST_SAMPLES:
        return None
    image = dirty_image(uvw[0, held] * cell, uvw[1, held] * cell, (weight * vis)[held], (SIDE, SIDE))
    place = (np.array(np.unravel_index(image.argmax(), image.shape)) - SIDE // 2) * cell
    is_clear = image.max() > CLEAR_PEAK * robust_rms(image[::3, ::3])
    return (place, 0.4 / cell) if is_clear and not _is_inside(place[0], place[1], boxes) else None


def _refined(uvw: Array, vis: Array, weight: Array, place: Array, longest: float) -> tuple[float, float, float]:
    """Gauss-Newton steps to the best point, on ever longer baselines for as long as they still see half its flux."""
    length, best = abs(uvw[:2]).max(axis=0), (0.0, 0.0, 0.0)
    while True:
        held = length <= longest
        near, data, share = uvw[:, held], vis[held], weight[held] / weight[held].sum()
        for _ in range(NEWTON_STEPS):
            turned = data * _fringe(near, place).conj()
            flux, slope = float(share @ turned.real), 2 * np.pi * (near[:2] - np.outer(place, near[2]))
            if flux <= best[0] / 2:
                return best
            step = np.linalg.lstsq(slope * share @ slope.T, slope @ (share * turned.imag) / flux, rcond=None)[0]
            place = place + step.clip(-0.25 / longest, 0.25 / longest)
        best = flux, float(place[0]), float(place[1])
        if held.all():
            return best
        longest *= 2


def _significance(fluxes: Array, weight: Array, baseline: Array) -> float:
    """The weighted mean over its error, if each baseline's samples err together."""
    mean = np.average(fluxes, weights=weight)
    departures = np.bincount(baseline, weight * (fluxes - mean))
    return float(mean * weight.sum() / (np.linalg.norm(departures) or 1e-300))


def _fringe(uvw: Array, place: Array) -> Array:
    return np.exp(2j * np.pi * (np.append(place, math.sqrt(1 - place @ place) - 1) @ uvw))


def _is_inside(east: float, north: float, boxes: Array) -> bool:
    return bool(((abs(east - boxes[:, 0]) < boxes[:, 2]) & (abs(north - boxes[:, 1]) < boxes[:, 3])).any())
