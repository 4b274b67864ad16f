"""A small data set's residual and PSF, summed from its visibilities.

These sums have none of the gridder's errors, and weigh the mean of the hands by its true variance. One minor cycle can
therefore go down to the noise, and CASA's major cycle only confirms it.
"""

from __future__ import annotations

import functools

from casa_dobclean.casa.visibilities import read_chunks
from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array
from casa_dobclean.data import transform, uv_coverage
from casa_dobclean.data.summary import Visibilities, total_intensity
from casa_dobclean.imaging.comparison import is_one_transform
from casa_dobclean.imaging.job import Job
from casa_dobclean.operators import nufft

MOST_SUMMED = 2**19  # visibilities; with more, and several channels to a row, CASA's passes are the quicker


class DirectSums:
    def __init__(self, job: Job) -> None:
        p, self._shape = job.parameters, job.grid.shape
        points = Visibilities.join([total_intensity(chunk, p.geometry.stokes) for chunk in read_chunks(p.selection)])
        points = transform.as_gridded(points, p, job.profile, job.grid)
        self._u, self._v, self._vis = transform.at_image_centre(points, job.profile, job.grid)
        self._weight = points.weight / points.weight.sum()

    @functools.cached_property
    def psf(self) -> Array:
        """(2 nx, 2 ny), with its peak of 1 at pixel (nx, ny)."""
        return nufft.point_response(self._u, self._v, self._weight, self._shape)

    def residual(self, model: Array) -> Array:
        left = self._vis - nufft.predict(model, self._u, self._v)
        return nufft.dirty_image(self._u, self._v, self._weight * left, self._shape)


def can_sum(job: Job) -> bool:
    """Whether the PSF is one Fourier sum with natural weights, over few enough visibilities."""
    p = job.parameters
    is_one_plane = not p.geometry.is_cube and job.terms == 1 and job.grid.stokes in [(s,) for s in TOTAL_INTENSITY]
    is_natural = p.weights.weighting == "natural" and not p.weights.uvtaper
    is_small = job.profile.count <= MOST_SUMMED and not uv_coverage.overflows(job.profile, job.grid)
    return is_one_plane and is_natural and is_small and is_one_transform(job)


def may_stand_in(job: Job) -> bool:
    """Not if the call asks for something that is defined by CASA's own residual, or by an earlier one."""
    p = job.parameters
    reads_residual = p.solver.threshold or p.solver.nsigma or p.solver.interactive
    reads_residual = reads_residual or p.masking.usemask == "auto-multithresh" or not p.continuing.calcres
    return bool(p.solver.niter) and not reads_residual and not job.outliers and can_sum(job)
