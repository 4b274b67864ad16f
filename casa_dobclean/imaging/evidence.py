"""What the final residual and the visibilities say against the measured noise. The solver has no part in it."""

from __future__ import annotations

import functools
import math

import numpy as np

from casa_dobclean.core.arrays import Index
from casa_dobclean.core.goodness import Goodness, assess
from casa_dobclean.core.samples import Samples
from casa_dobclean.core.stokes import TOTAL_INTENSITY
from casa_dobclean.imaging import outside
from casa_dobclean.imaging.comparison import Sampler
from casa_dobclean.imaging.expected_noise import expected_noise, penalty_by_cells, penalty_by_psf
from casa_dobclean.imaging.result import Result
from casa_dobclean.observation import geometry, transform

# Over the measured noise, which real data leave uncertain by tens of per cent.
ROUGH_RMS, POOR_CHI2 = 2.0, 1.5
ABOVE_NOISE = 1.2  # enough to be worth a search beyond the field
PEAK_MARGIN = 2.0  # σ above the highest peak that noise is likely to reach in so many pixels
# A misfit below these shares of the signal is what good calibration leaves: gains that err by 5%, and their artefacts.
TINY_POWER, TINY_PEAK, TINY_RMS = 0.01, 0.01, 0.002


class Evidence:
    def __init__(self, result: Result) -> None:
        self.result, self.job = result, result.job
        if not result.live:
            raise geometry.outside_the_data(self.job.parameters, self.job.profile, self.job.grid)
        with self.job.images() as images:
            penalty = penalty_by_psf(self.job, images, result.live[len(result.live) // 2])
            self.expected = expected_noise(self.job, images, result.live, penalty)
            looks_rough = self.job.parameters.solver.niter and max(map(self.roughness, result.live)) > ABOVE_NOISE
            if looks_rough and (by_cells := penalty_by_cells(self.job)) > penalty:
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
        return self.significance(index) > self._highest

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

    @functools.cached_property
    def samples(self) -> Samples | None:
        """None where they have nothing to add to the residual."""
        job = self.job
        if job.grid.stokes[0] not in TOTAL_INTENSITY:
            return None
        is_costly = job.parameters.geometry.is_cube and job.parameters.gridding.gridder != "standard"
        if is_costly and not any(map(self.is_rough, self.result.live)):
            return None
        samples = Sampler(job, quick=True).samples()
        return samples if samples.u.size else None

    @property
    def is_above_noise(self) -> bool:
        return self.misfits or any(
            self.roughness(index) > ABOVE_NOISE or self.has_peak(index) for index in self.result.live
        )

    @functools.cached_property
    def sources_beyond(self) -> list[outside.SourceBeyond]:
        return outside.sources_beyond(self.job, self.samples) if self.samples else []

    @functools.cached_property
    def goodness(self) -> Goodness | None:
        return assess(self.samples) if self.samples else None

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
        power = float(np.mean(self.samples.weight * abs(self.samples.data) ** 2)) / 2 / self.samples.variance
        return (self.goodness.excess - 1) / max(power - 1, self.goodness.excess - 1)
