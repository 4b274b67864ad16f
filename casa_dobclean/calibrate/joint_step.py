"""One Gauss-Newton step on the sky and the gains together.

A model that was fitted to data with gain errors has taken up part of them, and gains that are solved against it leave
that part alone. So the sky's patches may move as well, with the gains projected out of their curvature (variable
projection). What no closure quantity decides is left to the gains' prior, which so holds the position and the scale.

The prior on the gains in the joint step: each station drifts about a level that lasts.

The drift is an Ornstein-Uhlenbeck process, which runs from white noise to a constant as its time scale grows. Its
precision is tridiagonal in time, so with the data's curvature at each time it makes one banded matrix.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from casa_dobclean.calibrate.calibration import Variation, knots_of
from casa_dobclean.calibrate.gains import GainSums, product, summed
from casa_dobclean.calibrate.intervals import divided, in_even_order, usual_step
from casa_dobclean.calibrate.patches import SHAPES, PatchErrors, Patches
from casa_dobclean.calibrate.solving import AT_THE_NOISE, SIGNIFICANT
from casa_dobclean.calibrate.stations import SolutionIntervals, with_diagonal
from casa_dobclean.core.arrays import Array, numbered

LIKE_THE_REST = 4  # a station is taken to be like the typical one until so many of its own solutions say otherwise
NARROWEST = 1e-3  # radians, or ln(amplitude)

MOST_POINTS = 4000  # several times the sky's parameters
LONGEST_AVERAGE = 900.0  # seconds
MOST_ROWS = 2**16  # that are averaged into those points
FIRST_WIDTH = 0.1  # radians or ln(amplitude): wide, so that the first solution shows the true scatter
BAND_FLUX = 0.3  # the rms share by which a band's flux may differ from the model's
FREEDOMS = np.geomspace(0.01, 1, 15)  # the rms change of a patch, over itself
VARIES = 0.3  # the rms share by which a compact source's flux changes, if it does
EXPLAINS = 0.3  # of the χ² above the noise, that a light curve must take away
TURNS = 2  # of fitting, with the priors learned in between


@dataclass(frozen=True, eq=False)
class Drift:
    width: Array  # [station] rms, in radians or ln(amplitude)
    seconds: float  # over which it loses its memory


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of the amplitudes' or of the phases' drifts [time, station], for a given sky."""

    prior: Drift
    gaps: Array  # [time] seconds since the one before; infinite at the start of a data set
    curvature: Array  # [time, station, station] half the second derivative of χ²

    def whiten(self, slopes: Array) -> Array:
        """L⁻¹ slopes [time × station, n], where L Lᵀ is the posterior's precision."""
        return np.asarray(linalg.lapack.dtbtrs(self._root, slopes, uplo="L")[0])

    def mean(self, slope: Array) -> Array:
        """[time, station], for minus half the derivative of χ² at no drift."""
        return linalg.cho_solve_banded((self._root, True), slope.ravel(), check_finite=False).reshape(slope.shape)

    def doubt(self, slope: Array) -> float:
        """-2 ln(evidence), less that of no drift."""
        times, stations = slope.shape
        prior = 2 * times * np.log(self.prior.width).sum() + stations * np.log1p(-(self._memory**2)).sum()
        return float(2 * np.log(self._root[0]).sum() + prior - np.sum(self.whiten(slope.reshape(-1, 1)) ** 2))

    def likeliest(self, slope: Array) -> Posterior:
        """With the widths and the time scale that have the best evidence."""
        present = np.einsum("tss->ts", self.curvature) > 0
        total, count = np.sum(self.mean(slope) ** 2 * present, axis=0), present.sum(axis=0)
        typical = np.median(total[count > 0] / count[count > 0])
        width = np.sqrt(np.maximum((total + LIKE_THE_REST * typical) / (count + LIKE_THE_REST), typical))
        best = self._with(width, self.prior.seconds)
        doubt = best.doubt(slope)
        for wider, longer in ((1, 1 / 3), (1, 3), (1.5, 1), (1 / 1.5, 1)):
            for _ in range(3):
                trial = self._with(best.prior.width * wider, best.prior.seconds * longer)
                if (new := trial.doubt(slope)) > doubt - 1:
                    break
                best, doubt = trial, new
        return best

    def _with(self, width: Array, seconds: float) -> Posterior:
        return Posterior(Drift(width.clip(NARROWEST), seconds), self.gaps, self.curvature)

    @functools.cached_property
    def _memory(self) -> Array:
        return np.exp(-self.gaps / self.prior.seconds).clip(max=0.9999)

    @functools.cached_property
    def _root(self) -> Array:
        times, stations, _ = self.curvature.shape
        bands = np.zeros((stations + 1, times, stations))
        for offset in range(stations):
            bands[offset, :, : stations - offset] = np.diagonal(self.curvature, -offset, 1, 2)
        fresh, next_memory = 1 / (1 - self._memory**2), np.append(self._memory[1:], 0)
        bands[0] += (fresh + next_memory**2 / (1 - next_memory**2))[:, None] / self.prior.width**2
        bands[-1] = -(next_memory / (1 - next_memory**2))[:, None] / self.prior.width**2
        return np.asarray(linalg.cholesky_banded(bands.reshape(stations + 1, -1), lower=True, check_finite=False))


def sky_change(
    sums: GainSums, logs: Array, stretch: Array, patches: Patches
) -> tuple[Array, dict[int, Variation], PatchErrors | None]:
    """What to add to the model of each entry, by data set the part of that which varies, and what stays open.

    `logs` are the entries' gains so far, and weights are 1 / variance.
    """
    if not len(patches) or not sums.power.any():
        return np.zeros(len(sums), complex), {}, None
    row = numbered(sums.dataset, sums.time, sums.band, sums.field, sums.first, sums.second)
    calibrated = sums.calibrated(product(logs)).at_own_flux()
    rows = calibrated.merged(row)
    ends = np.array([summed(row, calibrated.power * end) for end in logs]) / rows.power.clip(1e-30)
    interval, chosen = _intervals(rows, stretch[np.unique(row, return_index=True)[1]])
    step = _Step(rows.take(chosen), ends[:, chosen], numbered(interval[chosen]), patches)
    amounts, variations, curvatures, levels = step.solved()
    whole = rows.power.sum() / rows.power[chosen].sum()
    parts = (rows.take(slice(start, start + MOST_ROWS)) for start in range(0, len(rows), MOST_ROWS))
    change = np.concatenate([patches.change(_drawn(patches, each), each.u, each.v, amounts) for each in parts])
    for dataset, variation in variations.items():
        change += (rows.dataset == dataset) * variation.at(rows.time) * _drawn(patches.core(), rows)[:, 0]
    return change[row], variations, PatchErrors(patches, whole * curvatures[0], whole * curvatures[1], levels)


def _drawn(patches: Patches, rows: GainSums) -> Array:
    return patches.visibilities(rows.u, rows.v, rows.w, rows.dataset, rows.field)


def _intervals(rows: GainSums, stretch: Array) -> tuple[Array, Array]:
    """Each row's interval of time, and the rows of as many whole intervals as the step can afford."""
    track = numbered(rows.dataset, rows.band, rows.field, rows.first, rows.second)
    seconds, runs = usual_step(rows.time), numbered(rows.dataset, stretch)
    while True:
        interval = divided(rows.time, runs, seconds)
        points = numbered(interval, track).max() + 1
        if points <= MOST_POINTS or 1.5 * seconds > LONGEST_AVERAGE:
            break
        seconds = min(seconds * max(1.5, points / MOST_POINTS), LONGEST_AVERAGE)
    whole = numbered(interval, rows.band)  # gains cancel only among the baselines of one of these
    count = whole.max() + 1
    kept = max(math.floor(count * min(MOST_POINTS / points, MOST_ROWS / len(rows))), min(count, 3))
    return interval, np.isin(whole, in_even_order(count)[:kept]) & (rows.power > 0)


class _Part:
    """The amplitudes (sign 1) or the phases (sign -1): in the frame of the model each moves one part of the data."""

    def __init__(self, points: GainSums, layout: SolutionIntervals, gaps: Array, now: Array, sign: int) -> None:
        self.now, self.sign = now, sign
        power = layout.matrices(points.power)
        self.curvature = with_diagonal(sign * power, power.sum(axis=2))
        left = (points.cross - points.power).real if sign > 0 else points.cross.imag
        # χ² as a function of the whole gains, of which the prior speaks, and not of their change
        self.slope = (layout.design(left, sign) @ np.ones(len(points))).reshape(now.shape)
        self.slope += np.einsum("tab,tb->ta", self.curvature, now)
        self.drift = Drift(np.full(layout.stations, max(FIRST_WIDTH, now.std())), float(np.median(gaps.clip(max=1e5))))
        self.level = np.full(layout.stations, max(FIRST_WIDTH, now.std()))


class _Step:
    def __init__(self, rows: GainSums, ends: Array, interval: Array, patches: Patches) -> None:
        group = numbered(interval, rows.band, rows.field, rows.first, rows.second)
        points, one = rows.merged(group), np.unique(group, return_index=True)[1]
        stations = int(max(rows.first.max(), rows.second.max())) + 1
        layout = SolutionIntervals(interval[one], points.first, points.second, stations)
        place = np.r_[interval * stations + rows.first, interval * stations + rows.second]
        size, power = layout.shape[0] * stations, np.tile(rows.power, 2)
        now = (summed(place, power * ends.ravel(), size) / summed(place, power, size).clip(1e-30)).reshape(layout.shape)
        dataset = numbered(rows.dataset)[np.unique(interval, return_index=True)[1]]
        time = np.bincount(interval, rows.time) / np.bincount(interval)
        self._gaps = np.where(np.diff(dataset, prepend=-1), np.inf, abs(np.diff(time, prepend=0)))
        self._parts = [_Part(points, layout, self._gaps, *each) for each in ((now.real, 1), (now.imag, -1))]
        self._points, self._layout, self._datasets = points, layout, np.eye(dataset.max() + 1)[dataset]

        share = (rows.weight / points.weight[group]).astype(np.float32)
        averaging = sparse.csr_array((share, (group, np.arange(len(rows)))))
        averaged = averaging @ _drawn(patches, rows)
        model, band = points.model / points.weight, numbered(points.dataset, points.band)
        frame = np.sqrt(points.weight) * np.exp(-1j * np.angle(model))
        left = (points.data / points.weight - model) * frame
        self._left, self._signal, self._sky = (left.real, left.imag), abs(model * frame), SHAPES * len(patches)
        times, owners, shares = knots_of(time[layout.interval], points.dataset)
        self._knots, self._light = (times, owners), slice(start := self._sky + band.max() + 1, start + len(times))
        self._peak = patches.peak
        parts = np.zeros((2, self._light.stop, len(points)))
        core = VARIES * patches.peak * frame * (averaging @ _drawn(patches.core(), rows))[:, 0]
        parts[:, self._light] = shares * core.real, shares * core.imag
        patches.derivatives(averaged * frame[:, None].astype(np.complex64), points.u, points.v, parts)
        parts[0, self._sky + band, np.arange(len(points))] = BAND_FLUX * self._signal
        self._columns = parts.transpose(0, 2, 1)

    def solved(self) -> tuple[Array, dict[int, Variation], tuple[Array, Array], Array]:
        """The amounts of the patches' derivatives, and the light curves if the evidence calls for them.

        Then the curvatures of `PatchErrors`, and the priors of its levels.
        """
        count, levels = self._columns[0].shape[1], self._datasets.shape[1] * self._layout.stations
        size = count + 2 * levels
        curvature, slope, couplings = np.zeros((size, size)), np.zeros(size), []
        own = [slice(count + n * levels, count + (n + 1) * levels) for n in (0, 1)]
        lasting = np.kron(self._datasets, np.eye(self._layout.stations))
        for part, columns, left, place in zip(self._parts, self._columns, self._left, own, strict=True):
            coupling = np.zeros((len(lasting), size))
            coupling[:, :count] = self._layout.design(self._signal, part.sign) @ columns
            coupling[:, place] = (part.curvature @ lasting.reshape(*part.now.shape, -1)).reshape(lasting.shape)
            curvature[:count, :count] += columns.T @ columns
            curvature[place] = lasting.T @ coupling
            curvature[:count, place] = curvature[place, :count].T
            slope[:count] += columns.T @ left + coupling[:, :count].T @ part.now.ravel()
            slope[place] = lasting.T @ part.slope.ravel()
            couplings.append(coupling)
        misfit = 1.0
        for turn in range(TURNS):
            drifts = [Posterior(part.drift, self._gaps, part.curvature / misfit) for part in self._parts]
            reduced, pull = curvature / misfit, slope / misfit
            for part, drift, coupling in zip(self._parts, drifts, couplings, strict=True):
                whitened = drift.whiten(np.c_[coupling, part.slope.ravel()] / misfit)
                absorbed = whitened.T @ whitened
                reduced, pull = reduced - absorbed[:-1, :-1], pull - absorbed[:-1, -1]
            widths = np.concatenate([np.ones(count), *(np.resize(part.level, levels) for part in self._parts)])
            steady = widths.copy()
            steady[self._light] = 0
            amounts, used, doubt = _likeliest(reduced, pull, steady, self._sky)
            if misfit > AT_THE_NOISE:
                varying, _, other = _likeliest(reduced, pull, widths, self._sky)
                excess = 2 * len(self._points) * (1 - 1 / misfit)
                amounts = varying if doubt - other > max(EXPLAINS * excess, SIGNIFICANT) else amounts
            if turn == TURNS - 1:
                break
            chi2 = 0.0
            for n, (part, drift) in enumerate(zip(self._parts, drifts, strict=True)):
                rest = (part.slope - (couplings[n] @ amounts).reshape(part.now.shape)) / misfit
                change = drift.mean(rest).ravel() + lasting @ amounts[own[n]] - part.now.ravel()
                fitted = self._columns[n] @ amounts[:count] + self._layout.design(self._signal, part.sign).T @ change
                chi2 += np.sum((self._left[n] - fitted) ** 2)
                used += np.count_nonzero(np.einsum("tss->ts", part.curvature))
                level = abs(amounts[own[n]]).reshape(-1, self._layout.stations).max(axis=0)
                part.level = np.maximum(level, max(1.5 * np.median(level[level > 0]), NARROWEST))
                part.drift = drift.likeliest(rest).prior
            misfit = max(chi2 / max(2 * len(self._points) - used, len(self._points) / 2), 1.0)
        (times, owners), flux = self._knots, VARIES * self._peak * amounts[self._light]
        curves = {int(each): Variation(times[owners == each], flux[owners == each]) for each in np.unique(owners)}
        kept = np.r_[: self._sky, count:size]
        curvatures = curvature[: self._sky, : self._sky] / misfit, reduced[np.ix_(kept, kept)]
        return amounts[: self._sky], curves if flux.any() else {}, curvatures, widths[count:]


def _likeliest(curvature: Array, slope: Array, widths: Array, sky: int) -> tuple[Array, float, float]:
    """The posterior's mean, how many parameters the data determine, and -2 ln(evidence).

    The priors have those `widths`, and the first `sky` parameters' are scaled by the factor with the best evidence.
    """
    curvature, slope = curvature * np.outer(widths, widths), slope * widths
    rest = linalg.cho_factor(curvature[sky:, sky:] + np.eye(len(slope) - sky), check_finite=False)
    follow = linalg.cho_solve(rest, np.c_[curvature[sky:, :sky], slope[sky:]], check_finite=False)
    values, vectors = np.linalg.eigh(curvature[:sky, :sky] - curvature[:sky, sky:] @ follow[:, :-1])
    values, pull = values.clip(0), vectors.T @ (slope[:sky] - curvature[:sky, sky:] @ follow[:, -1])
    precision = values + FREEDOMS[:, None] ** -2.0
    doubts = np.sum(np.log(precision * FREEDOMS[:, None] ** 2) - pull**2 / precision, axis=1)
    precision = precision[doubts.argmin()]
    amounts = vectors @ (pull / precision)
    doubt = doubts.min() + 2 * np.log(np.diag(rest[0])).sum() - slope[sky:] @ follow[:, -1]
    mean = np.r_[amounts, follow[:, -1] - follow[:, :-1] @ amounts]
    return mean * widths, float(np.sum(values / precision)), float(doubt)
