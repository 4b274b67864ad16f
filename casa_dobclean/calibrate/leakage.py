"""Each feed's leakage, fitted together with the polarised sky.

In the feeds' frame, and to first order in the leakages d,

    X12 = sky12 + d1(first) X22 + conj(d2(second)) X11,    X21 = sky21 + d2(first) X11 + conj(d1(second)) X22.

The sky turns against the feeds and the leakage does not, which tells them apart. Q and U lie on the patches of the
total intensity, so the whole is one linear fit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from casa_dobclean.calibrate.gains import summed
from casa_dobclean.calibrate.patches import SHAPES, Patches
from casa_dobclean.calibrate.solving import SIGNIFICANT
from casa_dobclean.core.arrays import Array, numbered

# What each kind of mount adds to the parallactic angle, in elevations and azimuths.
MIRRORS = {"NASMYTH-R": (1, 0), "NASMYTH-L": (-1, 0), "BWG-R": (1, -1), "BWG-L": (-1, 1)}
FIXED_MOUNTS = ("EQUATORIAL", "ORBITING", "SPACE")

USUAL_LEAKAGE = 0.05  # rms, of its real and of its imaginary part
USUAL_FRACTION = 0.2  # rms of Q / I and of U / I
MOVES = 3  # of each patch's shapes: its flux and its two shifts
MOST_POINTS = 5000
LONGEST_AVERAGE = 600.0  # seconds
WORTHWHILE = 3.0  # times what chance would let the leakages save
NOTABLE = 0.003  # of I: an error in Q or U


def feed_angles(positions: Array, mounts: list[str], time: Array, right_ascension: float, declination: float) -> Array:
    """Radians [station, time], from geocentric `positions` [3, station] and seconds of MJD. Good to half a degree."""
    x, y, z = positions[..., None]
    hour = np.radians(280.46061837 + 360.98564736629 * (time / 86400 - 51544.5)) + np.arctan2(y, x) - right_ascension
    latitude = np.arctan2(z, np.hypot(x, y))
    sine, cosine = np.sin(declination), np.cos(declination)
    angles = np.arctan2(np.sin(hour), np.tan(latitude) * cosine - sine * np.cos(hour))
    elevation = np.arcsin(np.sin(latitude) * sine + np.cos(latitude) * cosine * np.cos(hour))
    azimuth = np.arctan2(-cosine * np.sin(hour), sine * np.cos(latitude) - cosine * np.cos(hour) * np.sin(latitude))
    for station, mount in enumerate(name.upper() for name in mounts):
        if mount.startswith(FIXED_MOUNTS):
            angles[station] = 0
        elif mount.startswith("X-Y"):
            angles[station] = np.arctan2(np.cos(hour[station]), np.sin(hour[station]) * sine)
        for up, round_ in (turns for kind, turns in MIRRORS.items() if kind in mount):
            angles[station] += up * elevation[station] + round_ * azimuth[station]
    return angles


def rotations(angles: Array, is_circular: bool) -> Array:
    """[..., 2, 2] from the sky's frame to the feeds'."""
    if is_circular:
        return np.exp(1j * angles[..., None, None] * np.array([-1, 1])) * np.eye(2)
    cosine, sine = np.cos(angles)[..., None, None], np.sin(angles)[..., None, None]
    return cosine * np.eye(2) + sine * np.array([[0j, 1], [-1, 0]])


def linear_polarisations(is_circular: bool) -> Array:
    """[2, 2, 2]: the correlations of Q = 1 and of U = 1."""
    return np.array([[[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]] if is_circular else [[[1, 0], [0, -1]], [[0, 1], [1, 0j]]])


def between(first: Array, correlations: Array, second: Array) -> Array:
    """first C secondᴴ"""
    return np.asarray(first @ correlations @ second.conj().swapaxes(-1, -2))


@dataclass(frozen=True, eq=False)
class CrossHands:
    """Rows of one data set and one narrow band, averaged over their channels, with their gains taken out."""

    correlations: Array  # [row, 2, 2] with their phases at the image's centre
    weight: Array  # 1 / variance, of a real or imaginary part
    u: Array  # wavelengths, along the image's axes
    v: Array
    w: Array
    first: Array  # station
    second: Array
    angles: Array  # [row, 2] of the feeds at both stations
    time: Array
    window: Array
    field: Array
    dataset: int
    is_circular: bool


@dataclass(frozen=True, eq=False)
class Leakages:
    windows: Array
    values: Array  # [window, station, feed]
    error: float  # that their own errors add to the source's Q or U, as a share of I
    doubt: float  # -2 ln(evidence), in units of the noise
    misfit: float  # χ² for each degree of freedom
    is_needed: bool
    is_determined: bool

    def jones(self, place: int, angles: Array, is_circular: bool) -> Array:
        """[station, time, 2, 2] of that window in the sky's frame, for the feeds' `angles` [station, time]."""
        values = np.pad(self.values[place], ((0, len(angles) - self.values.shape[1]), (0, 0)))
        back = rotations(-angles, is_circular)
        return between(back, (np.eye(2) + values[:, :, None] * np.array([[0, 1], [1, 0]]))[:, None], back)


def solve_leakages(rows: CrossHands, patches: Patches, in_sky_frame: bool = True) -> Leakages:
    design, data = _equations(rows, patches, in_sky_frame)
    windows, stations = np.unique(rows.window), int(max(rows.first.max(), rows.second.max())) + 1
    sky, curvature, slope = 2 * MOVES * len(patches), design.T @ design, design.T @ data

    def fitted(count: int, misfit: float) -> tuple[Array, Array, float]:
        """With only the first `count` parameters: their values, the root of their precision, and χ²."""
        root = linalg.cholesky(curvature[:count, :count] / misfit + np.eye(count), lower=True)
        mean = linalg.cho_solve((root, True), slope[:count] / misfit)
        return mean, root, float(np.sum((data - design[:, :count] @ mean) ** 2))

    misfit = max(fitted(len(slope), 1.0)[2] / max(len(data) - len(slope), len(data) / 2), 1.0)
    (mean, root, chi2), without = fitted(len(slope), misfit), fitted(sky, misfit)[2]
    totals = np.zeros((len(slope), 2))
    for stokes, start in enumerate((0, sky // 2)):
        totals[start : start + len(patches), stokes] = USUAL_FRACTION * patches.flux / patches.flux.sum()
    spread = linalg.solve_triangular(root, totals, lower=True) ** 2
    of_noise, of_leakage = (float(part.sum(axis=0).max()) for part in (spread[:sky], spread[sky:]))
    variances = np.sum(linalg.solve_triangular(root[sky:, sky:], np.eye(len(slope) - sky), lower=True) ** 2, axis=0)
    return Leakages(
        windows=windows,
        values=USUAL_LEAKAGE * mean[sky:].reshape(len(windows), stations, 2, 2) @ np.array([1, 1j]),
        error=of_leakage**0.5,
        doubt=float(chi2 + misfit * (mean @ mean + 2 * np.log(np.diag(root)).sum())),
        misfit=misfit,
        is_needed=(without - chi2) / misfit > WORTHWHILE * np.sum(1 - variances) + SIGNIFICANT,
        is_determined=of_leakage < max(NOTABLE**2, of_noise),
    )


def are_in_feeds_frame(rows: CrossHands, patches: Patches, in_sky: Leakages) -> bool:
    """Whether the cross hands fit clearly better if the feeds' rotation is still in them."""
    in_feeds = solve_leakages(rows, patches, in_sky_frame=False)
    return in_feeds.doubt < in_sky.doubt - SIGNIFICANT * in_feeds.misfit and in_feeds.misfit < 0.8 * in_sky.misfit


def _equations(rows: CrossHands, patches: Patches, in_sky_frame: bool) -> tuple[Array, Array]:
    """Real and whitened, for parameters with priors of width 1: the sky's, then [window, station, feed, part]."""
    point, chosen = _points(rows)
    weight = summed(point, rows.weight[chosen])
    averaging = sparse.csr_array((rows.weight[chosen] / np.sqrt(weight)[point], (point, np.flatnonzero(chosen))))
    averaging.resize(len(weight), len(rows.time))
    one, other = rotations(rows.angles.T, rows.is_circular)
    seen = between(one, rows.correlations, other) if in_sky_frame else rows.correlations
    total = np.einsum("rii->r", between(one.conj().swapaxes(1, 2), seen, other.conj().swapaxes(1, 2))) / 2
    left = seen - total[:, None, None] * between(one, np.eye(2), other)
    turned = between(one, linear_polarisations(rows.is_circular)[:, None], other)

    def mean(values: Array) -> Array:
        return np.asarray(averaging @ values) / np.sqrt(weight)

    used = np.flatnonzero(chosen)
    drawn = patches.visibilities(
        rows.u[used], rows.v[used], rows.w[used], np.full(len(used), rows.dataset), rows.field[used]
    )
    shapes = np.zeros((2, SHAPES * len(patches), len(weight)))
    patches.derivatives(averaging[:, used] @ drawn, mean(rows.u), mean(rows.v), shapes)
    sky = USUAL_FRACTION * (shapes[0] + 1j * shapes[1])[: MOVES * len(patches)].T
    leader, stations = used[np.unique(point, return_index=True)[1]], int(max(rows.first.max(), rows.second.max())) + 1
    window, first, second = numbered(rows.window)[leader], rows.first[leader], rows.second[leader]
    blocks: list[Array] = []
    data: list[Array] = []
    for a, b in ((0, 1), (1, 0)):
        leaks = np.zeros((len(weight), len(np.unique(rows.window)), stations, 2, 2), complex)
        leaks[np.arange(len(weight)), window, first, a] = np.outer(averaging @ seen[:, b, b], [1, 1j])
        leaks[np.arange(len(weight)), window, second, b] = np.outer(averaging @ seen[:, a, a], [1, -1j])
        columns = [mean(stokes[:, a, b])[:, None] * sky for stokes in turned]
        block = np.hstack([*columns, USUAL_LEAKAGE * leaks.reshape(len(weight), -1)])
        values = averaging @ left[:, a, b]
        blocks, data = [*blocks, block.real, block.imag], [*data, values.real, values.imag]
    return np.vstack(blocks), np.concatenate(data)


def _points(rows: CrossHands) -> tuple[Array, Array]:
    """Which rows are fitted, and a number for the average that each of those is in."""
    track = numbered(rows.window, rows.field, rows.first, rows.second)
    for seconds in LONGEST_AVERAGE / 2.0 ** np.arange(5, -1, -1):
        if (point := numbered(rows.time // seconds, track)).max() < MOST_POINTS:
            break
    chosen = np.random.default_rng(0).permutation(point.max() + 1)[point] < MOST_POINTS
    return numbered(point[chosen]), chosen
