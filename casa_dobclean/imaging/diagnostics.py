"""What the final residual and the visibilities say against the measured noise. The solver has no part in it."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array, Index
from casa_dobclean.core.parameters import A_PROJECTIONS
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.data import layout, transform
from casa_dobclean.imaging import outliers
from casa_dobclean.imaging.comparison import Sampler
from casa_dobclean.imaging.expected_noise import expected_noise, penalty_by_cells, penalty_by_psf
from casa_dobclean.imaging.result import Result

CLOSURE_SNR = 3.0  # below this a phase's error is no longer 1 / SNR


@dataclass(frozen=True)
class Goodness:
    """Reduced chi-squared figures. All but `chi2` use the measured noise, because weights are rarely 1/variance."""

    chi2: float  # with the weights as they are
    scatter: float  # the noise variance over what the weights imply
    with_station: Array  # per station, of its baselines; NaN if it has none
    without_station: Array  # per station, of all other baselines
    closure_data: Array  # radians
    closure_model: Array
    closure_error: Array

    @property
    def excess(self) -> float:
        return self.chi2 / self.scatter

    @property
    def closure_chi2(self) -> float:
        if not self.closure_data.size:
            return math.nan
        return float(np.mean(2 * (1 - np.cos(self.closure_data - self.closure_model)) / self.closure_error**2))


def goodness_of(samples: Visibilities) -> Goodness:
    terms = samples.weight * abs(samples.vis - samples.model) ** 2 / 2
    scatter = samples.variance
    chi2 = float(terms.mean()) if terms.size else math.nan
    return Goodness(chi2, scatter, *station_chi2(samples, terms / scatter), *closure_phases(samples, scatter))


def station_chi2(samples: Visibilities, terms: Array) -> tuple[Array, Array]:
    ends, size = np.r_[samples.first, samples.second], len(samples.stations)
    count, total = np.bincount(ends, minlength=size), np.bincount(ends, np.r_[terms, terms], size)

    def mean(sums: Array, counts: Array) -> Array:
        return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)

    return mean(total, count), mean(terms.sum() - total, terms.size - count)


def closure_phases(samples: Visibilities, scatter: float) -> tuple[Array, Array, Array]:
    """Data, model and error of the phase of V(a,b) V(b,c) V*(a,c), on triangles whose sides are all detected."""
    snr = abs(samples.model) * np.sqrt(samples.weight / scatter)
    detected = np.flatnonzero(snr > CLOSURE_SNR)
    sides = detected[triangles(samples, detected)]
    sign = np.where(samples.first < samples.second, 1, -1)[sides] * np.array([[1], [1], [-1]])
    data, model = (np.exp(1j * (sign * np.angle(vis[sides])).sum(axis=0)) for vis in (samples.vis, samples.model))
    return np.angle(data), np.angle(model), np.sqrt((snr[sides] ** -2.0).sum(axis=0))


def triangles(samples: Visibilities, rows: Array) -> Array:
    """(3, n) positions in `rows` of ab, bc and ac: an independent set, with a the first station of each instant."""
    if not rows.size:
        return np.zeros((3, 0), int)
    size = len(samples.stations)
    low, high = np.sort([samples.first[rows], samples.second[rows]], axis=0)
    times, channels = (np.unique(column[rows], return_inverse=True)[1] for column in (samples.time, samples.channel))
    instant = np.unique(times * (channels.max() + 1) + channels, return_inverse=True)[1]
    apex = np.full(instant.max() + 1, size)
    np.minimum.at(apex, instant, low)
    keys = (instant * size + low) * size + high
    order = np.argsort(keys)
    wanted = (instant * size + apex[instant]) * size + np.array([low, high])
    found = order[np.searchsorted(keys, wanted, sorter=order).clip(max=keys.size - 1)]
    closed = (keys[found] == wanted).all(axis=0)
    return np.array([found[0], np.arange(rows.size), found[1]])[:, closed]


# Over the measured noise, which real data leave uncertain by tens of per cent.
ROUGH_RMS, POOR_CHI2 = 2.0, 1.5
ABOVE_NOISE = 1.2  # enough to be worth a search beyond the field
PEAK_MARGIN = 2.0  # σ above the highest peak that noise is likely to reach in so many pixels
# A misfit below these shares of the signal is what good calibration leaves: gains that err by 5%, and their artefacts.
TINY_POWER, TINY_PEAK, TINY_RMS = 0.01, 0.01, 0.002
DEEPEST = 2e-4  # of the signal: a point that is fainter may be an error of gridding
A_PROJECTION_ACCURACY = 0.02  # it rounds baselines to a twentieth of a cell, which costs this halfway to the edge
GRIDDING_ACCURACY = 5e-4
INTERPOLATION = 1 / 16  # of a second difference: half the most by which a straight line between two channels errs
NEXT_TERM = 0.25  # about how much its coefficient differs from source to source: gains take up no part that all share
OWN_SIDELOBES = 0.5  # of the residual's power beyond the noise


def next_term(samples: Visibilities, terms: int) -> Array:
    """At each sample: the next power of the offset in frequency, less what so many Taylor terms can take of it."""
    offset = samples.frequency / np.average(samples.frequency, weights=samples.weight) - 1
    basis = np.vander(offset / (offset.std() or 1), terms)
    return np.asarray(offset**terms - basis @ np.linalg.lstsq(basis, offset**terms, rcond=None)[0])


def _overlap(place: int, side: int) -> tuple[slice, slice]:
    """Of an image, and of a PSF of its size that is centred on that place."""
    shift = place - side // 2
    return slice(max(shift, 0), side + min(shift, 0)), slice(max(-shift, 0), side + min(-shift, 0))


class Diagnostics:
    def __init__(self, result: Result) -> None:
        self.result, self.job = result, result.job
        if not result.live:
            raise layout.outside_the_data(self.job.parameters, self.job.profile, self.job.grid)
        with self.job.images() as images:
            penalty = penalty_by_psf(self.job, images, middle := result.live[len(result.live) // 2])
            self.expected = expected_noise(self.job, images, result.live, penalty)
            looks_rough = self.job.parameters.solver.niter and max(map(self.roughness, result.live)) > ABOVE_NOISE
            if looks_rough and (by_cells := penalty_by_cells(self.job, middle)) > penalty:
                self.expected = expected_noise(self.job, images, result.live, by_cells)
        self._signals: dict[int, float] = {}  # by channel: errors in one Stokes plane follow the brightest
        for (_, channel), plane in result.planes.items():
            self._signals[channel] = max(self._signals.get(channel, 0), plane.leftover.signal)
        self._highest = math.sqrt(2 * math.log(math.prod(self.job.grid.shape) * len(result.live))) + PEAK_MARGIN

    def significance(self, index: Index) -> float:
        """Of the residual's peak, in σ."""
        left = self.result.planes[index].leftover
        noise = max(left.spread, self.expected[index])
        return abs(left.peak) / noise if noise else 0.0

    def roughness(self, index: Index) -> float:
        """The residual's rms over the thermal noise; 0 if that is unknown."""
        return self.result.planes[index].leftover.spread / self.expected[index] if self.expected[index] else 0.0

    def has_peak(self, index: Index) -> bool:
        return self.significance(index) > self._highest or self.lacks_a_source(index)

    def lacks_a_source(self, index: Index) -> bool:
        """Whether the residual is the PSF of its own peak, whose sidelobes may be too high for that to stand out.

        Errors in the data spread over all the PSF's freedom instead, however small or large they are.
        """
        left, thermal = self.result.planes[index].leftover, self.expected[index]
        if not thermal or abs(left.peak) < max(self._highest * thermal, DEEPEST * self._signals[index[1]]):
            return False
        with self.job.images() as images:
            residual, psf = images.read(".residual", index), images.read(".psf", index)
        (here, there) = zip(*map(_overlap, left.pixel, psf.shape), strict=True)
        rest = np.mean((residual[here] - left.peak * psf[there]) ** 2)
        return bool(rest - thermal**2 < (1 - OWN_SIDELOBES) * (np.mean(residual[here] ** 2) - thermal**2))

    def is_rough(self, index: Index) -> bool:
        return self.roughness(index) > ROUGH_RMS

    def is_tiny(self, index: Index) -> bool:
        """Whether the residual is a tiny share of the signal."""
        left, signal = self.result.planes[index].leftover, self._signals[index[1]]
        return abs(left.peak) < TINY_PEAK * signal and left.spread < TINY_RMS * signal

    @functools.cached_property
    def is_exact(self) -> bool:
        """Whether a right model predicts each visibility: a cube on other channels than the data's does not."""
        job = self.job
        return not job.parameters.geometry.is_cube or transform.has_own_channels(job.profile, job.grid)

    @property
    def accuracy(self) -> float:
        """Of the model's visibilities, as a share. Taylor terms and a cube's channels follow a spectrum only so far."""
        if self.result.job.parameters.gridding.gridder in A_PROJECTIONS:
            return A_PROJECTION_ACCURACY
        if self.job.terms > 1:
            return max(GRIDDING_ACCURACY, NEXT_TERM * float(next_term(self.job.profile.sample, self.job.terms).std()))
        spectrum = np.array([plane.flux for (stokes, _), plane in sorted(self.result.planes.items()) if not stokes])
        if self.is_exact or not spectrum.any():
            return GRIDDING_ACCURACY
        return max(
            GRIDDING_ACCURACY, INTERPOLATION * math.sqrt(np.sum(np.diff(spectrum, 2) ** 2) / (spectrum @ spectrum))
        )

    @functools.cached_property
    def samples(self) -> Visibilities | None:
        """None if the image does not predict the total intensity."""
        job = self.job
        if job.grid.stokes[0] not in TOTAL_INTENSITY:
            return None
        samples = Sampler(job, quick=True).samples()
        return samples if samples.u.size else None

    @property
    def is_above_noise(self) -> bool:
        return self.misfits or any(
            self.roughness(index) > ABOVE_NOISE or self.has_peak(index) for index in self.result.live
        )

    @property
    def shows_errors(self) -> bool:
        """Whether the residual is above the noise, and above what the errors of gridding leave."""
        peaks = ((self.result.planes[index].leftover.peak, self._signals[index[1]]) for index in self.result.live)
        return self.is_above_noise and any(abs(peak) > GRIDDING_ACCURACY * signal for peak, signal in peaks)

    @functools.cached_property
    def sources_beyond(self) -> list[outliers.SourceBeyond]:
        return outliers.sources_beyond(self.job, self.samples) if self.samples else []

    @functools.cached_property
    def goodness(self) -> Goodness | None:
        return goodness_of(self.samples) if self.samples else None

    @property
    def misfits(self) -> bool:
        """Whether chi-squared is above what the noise explains, by the model's fault."""
        return self._is_high and (self.is_exact or any(map(self.is_rough, self.result.live)))

    @property
    def chi2(self) -> float | None:
        """None if it cannot be had, or may be raised by the change of channels."""
        return self.goodness.chi2 if self.goodness and (self.is_exact or not self._is_high) else None

    @property
    def _is_high(self) -> bool:
        if not self.samples or not self.goodness:
            return False
        return self.goodness.excess > max(POOR_CHI2, 1 + 8 / math.sqrt(self.samples.u.size))

    @functools.cached_property
    def unexplained(self) -> float:
        """The share of the visibilities' power above the noise that the model leaves; 0 if it fits."""
        if not self.misfits or not self.samples or not self.goodness:
            return 0.0
        power = float(np.mean(self.samples.weight * abs(self.samples.vis) ** 2)) / 2 / self.samples.variance
        return (self.goodness.excess - 1) / max(power - 1, self.goodness.excess - 1)
