"""The cheapest right way to a PSF of twice the image's size."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from casa_dobclean.casa.images import Images
from casa_dobclean.casa.order_psfs import doubled_psfs
from casa_dobclean.casa.psf import ProbedPsf
from casa_dobclean.core.arrays import Array
from casa_dobclean.imaging.direct import DirectSums
from casa_dobclean.imaging.job import Job
from casa_dobclean.observation import uv_coverage

AGREEMENT = 1e-3  # CASA's gridder is good to about half of this, away from the image's edge


def wide_psfs(job: Job, images: Images, sums: DirectSums | None) -> Callable[[int], Array]:
    """A function from channel to the PSFs [order, x, y], with CASA's weights."""
    p = job.parameters
    if sums and _agrees(sums.psf, images.read(".psf")):
        return lambda channel: sums.psf[None]
    if job.terms == 1 and (p.geometry.is_cube or uv_coverage.overflows(job.profile, job.grid)):
        probed = ProbedPsf(p, images, job.grid, job.gridder_input, job.is_block)
        return lambda channel: probed.plane(channel)[None]
    psfs = doubled_psfs(p.replace(nterms=job.psf_terms), job.prefix + ".wide", job.grid, job.gridder_input)
    return lambda channel: psfs


def _agrees(summed: Array, gridded: Array) -> bool:
    """CASA's weights are not those of the sums where the two hands' differ."""
    x, y = (np.arange(-(side // 4), side // 4) for side in gridded.shape)
    ours, theirs = (psf[np.ix_(psf.shape[0] // 2 + x, psf.shape[1] // 2 + y)] for psf in (summed, gridded))
    return bool(abs(ours - theirs).max() < AGREEMENT)
