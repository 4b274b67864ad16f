"""Errors that change from one scan to the next, measured in the visibilities that a model leaves.

With few uv cells a model can absorb calibration errors as false emission, until its residual image looks like noise.
The visibilities still show them: on each baseline they jump between scans, where the sky changes smoothly.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from casa_dobclean.core.arrays import Array, Index, numbered
from casa_dobclean.core.problem import ScanErrors
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.data import uv_coverage
from casa_dobclean.imaging import comparison
from casa_dobclean.imaging.gain_sums import BEAM_WIDTH
from casa_dobclean.imaging.job import Job
from casa_dobclean.operators import nufft

SCAN_SECONDS = 600.0  # at most
DOUBT = 0.1, 3.0  # about the thermal part: the share by which it may be misjudged, and its standard deviations


class ScanErrorMeter:
    """For all the fields and planes of a job. `flush` must put their models on disk."""

    def __init__(self, job: Job, flush: Callable[[], None]) -> None:
        self._job, self._flush = job, flush
        self._samplers: dict[int, comparison.Sampler] = {}
        self._samples: dict[int, Visibilities] = {}
        is_mixed = uv_coverage.couples_channels(job.parameters, job.profile, job.grid)
        # Whether a plane's own change is all that stands between it and its visibilities, and one transform gives it.
        self._is_exact = comparison.is_one_transform(job) and not job.outliers and not is_mixed

    def forget(self) -> None:
        """After a major cycle, for which the models have changed."""
        self._samples.clear()

    def of(self, field: Job, index: Index, models: list[Array]) -> ScanErrors | None:
        """For one plane, whose Taylor terms now hold `models`. None if the thermal noise is unknown."""

        @functools.cache
        def points() -> Visibilities:
            sample = self._sample(index[0])
            share = comparison.share_in_channel(field, sample, index[1])
            return sample.replace(weight=sample.weight * share).take(share > 0)

        def left_by(sky: Array) -> float:
            """Their rms in a naturally weighted plane, in Jy/beam."""
            if not len(own := points()):
                return 0.0
            change = np.array(sky, ndmin=3)
            change[: len(models)] -= models
            return error_between_scans(
                own, own.vis - own.model - self._predicted(field, index, own, change), own.variance
            )

        return ScanErrors(left_by, self._is_exact) if field.profile.variance else None

    def _predicted(self, field: Job, index: Index, points: Visibilities, sky: Array) -> Array:
        """Without the w term across the field, and with Gaussian primary beams. A major cycle makes up the rest."""
        grid, axes = field.grid, self._job.grid.centre.axes()
        baselines, own = points.uvw.T @ axes, grid.centre.axes()
        u, v, _ = own @ baselines.T
        offset = points.frequency / grid.frequencies[0] - 1
        model = np.zeros(len(points), complex)
        for here, beam in _pointings(field, index, points):
            for term, part in enumerate(sky):
                waves = nufft.predict(part * beam, -u[here] * grid.cell[0], v[here] * grid.cell[1])
                model[here] += offset[here] ** term * waves
        return np.asarray(model * np.exp(2j * np.pi * (baselines @ (own[2] - axes[2]))))

    def _sample(self, stokes: int) -> Visibilities:
        if stokes not in self._samples:
            self._flush()
            sampler = self._samplers.setdefault(stokes, comparison.Sampler(self._job, quick=True, stokes=stokes))
            self._samples[stokes] = sampler.samples()
        return self._samples[stokes]


def _pointings(field: Job, index: Index, points: Visibilities) -> Iterator[tuple[Array, Array | float]]:
    """Which points each holds, and the factor [x, y] by which it sees the model."""
    grid, profile = field.grid, field.profile
    if not field.parameters.applies_beam or not profile.dish:
        yield np.ones(len(points), bool), 1.0
        return
    with field.images() as images:
        whole = images.read(".pb", index)
    x, y = (np.arange(side) - side // 2 for side in grid.shape)
    width = BEAM_WIDTH * LIGHT_SPEED / points.frequency.mean() / profile.dish
    for (dataset, number), direction in profile.directions.items():
        if (here := (points.dataset == dataset) & (points.field == number)).any():
            east, north, _ = grid.centre.axes() @ direction.axes()[2]
            squares = (x[:, None] * grid.cell[0] + east) ** 2 + (y * grid.cell[1] - north) ** 2
            yield here, np.divide(0.5 ** (4 * squares / width**2), whole, out=np.zeros(grid.shape), where=whole > 0)


def error_between_scans(points: Visibilities, left: Array, variance: float) -> float:
    """`left` is what a model leaves of the `points`; `variance` is the thermal one of a part of weight 1."""
    track = numbered(points.dataset, points.field, points.first, points.second)
    block = numbered(track, _scans(points.time))
    weight = np.bincount(block, points.weight)
    mean = (np.bincount(block, points.weight * left.real) + 1j * np.bincount(block, points.weight * left.imag)) / weight
    track_of_block = track[np.unique(block, return_index=True)[1]]
    first = np.flatnonzero(np.diff(track_of_block) == 0)  # of two that follow each other on one baseline
    if not first.size:
        return 0.0
    jumps = weight[first] * weight[first + 1] * abs(mean[first + 1] - mean[first]) ** 2
    thermal = 2 * variance * (weight[first] + weight[first + 1])
    excess = jumps.sum() - (1 + DOUBT[0]) * thermal.sum() - DOUBT[1] * np.linalg.norm(thermal)
    # A jump holds two scans' errors, each with two parts, of which an image sees one.
    return math.sqrt(max(excess, 0) / 4 * len(weight) / first.size) / float(weight.sum())


def _scans(time: Array) -> Array:
    moments, starts = np.unique(time), [float(time.min())]
    while (later := np.searchsorted(moments, starts[-1] + SCAN_SECONDS)) < len(moments):
        starts.append(moments[later])
    return np.searchsorted(starts, time, "right") - 1
