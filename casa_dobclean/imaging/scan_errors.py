"""Errors that change from one scan to the next, measured in the visibilities that a model leaves.

With few uv cells a model can absorb calibration errors as false emission, until its residual image looks like noise.
The visibilities still show them: on each baseline they jump between scans, where the sky changes smoothly.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array, numbered
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.data import transform, uv_coverage
from casa_dobclean.imaging.comparison import is_one_transform
from casa_dobclean.imaging.job import Job
from casa_dobclean.operators import nufft

SCAN_SECONDS = 600.0  # at most
DOUBT = 0.1, 3.0  # about the thermal part: the share by which it may be misjudged, and its standard deviations


class ScanErrors:
    def __init__(self, job: Job) -> None:
        self._job = job

    def __call__(self, model: Array) -> float:
        """Their rms in a naturally weighted image, in Jy/beam, beyond the thermal noise."""
        profile = self._job.profile
        u, v, vis = self._points
        return error_between_scans(profile.sample, vis - nufft.predict(model, u, v), profile.variance)

    @functools.cached_property
    def _points(self) -> tuple[Array, Array, Array]:
        job = self._job
        points = transform.as_gridded(job.profile.sample, job.parameters, job.profile, job.grid)
        return transform.at_image_centre(points, job.profile, job.grid)


def can_measure(job: Job) -> bool:
    """Whether the model of its first plane should account for all of the sample."""
    geometry = job.parameters.geometry
    is_one_sky = (
        not geometry.is_cube and job.terms == 1 and not job.outliers and geometry.stokes not in ("RRLL", "XXYY")
    )
    is_whole = job.grid.stokes[0] in TOTAL_INTENSITY and not uv_coverage.overflows(job.profile, job.grid)
    return bool(job.profile.variance) and is_one_sky and is_whole and is_one_transform(job)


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
