"""The cheapest right way to a PSF of twice the image's size."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from casa_dobclean.casa.images import Images
from casa_dobclean.casa.psf import WidePsf
from casa_dobclean.core.arrays import Array
from casa_dobclean.imaging.job import Job
from casa_dobclean.observation import transform, uv_coverage

LARGEST_SUMMED = 2048**2  # pixels
AGREEMENT = 1e-3  # CASA's gridder is good to about half of this, away from the image's edge


def wide_psf(job: Job, images: Images) -> Callable[[int], Array]:
    """A function from channel to PSF."""
    overflows = uv_coverage.overflows(job.profile, job.grid)
    if not overflows and (summed := _summed(job, images)) is not None:
        return lambda channel: summed
    return WidePsf(job.parameters, images, job.grid, job.gridder_input, job.is_block, overflows).plane


def _summed(job: Job, images: Images) -> Array | None:
    """With natural weights and a sample that holds every visibility, CASA need not read the data again."""
    p, sample, shape = job.parameters, job.profile.sample, job.grid.shape
    is_plain = (p.geometry.specmode, p.weights.weighting, p.gridding.gridder) == (
        "mfs",
        "natural",
        "standard",
    ) and not p.weights.uvtaper
    if not is_plain or len(sample) < job.profile.count or math.prod(shape) > LARGEST_SUMMED:
        return None
    u, v, _ = transform.at_image_centre(sample, job.profile, job.grid)
    psf = transform.point_response(u, v, sample.weight, shape)
    # CASA's weights are not ours where the two hands' differ, so its own PSF has the last word.
    x, y = (np.arange(-(side // 4), side // 4) for side in shape)
    theirs = images.read(".psf")[np.ix_(shape[0] // 2 + x, shape[1] // 2 + y)]
    return psf if abs(psf[np.ix_(shape[0] + x, shape[1] + y)] - theirs).max() < AGREEMENT else None
