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
FEWEST_TO_FOLD = 2**22  # samples: the rounding in CASA's table of its kernel then averages to about 1e-5


def wide_psfs(job: Job, images: Images, sums: DirectSums | None) -> Callable[[int], Array]:
    """A function from channel to the PSFs [order, x, y], with CASA's weights."""
    p = job.parameters
    if sums and _agrees(sums.psf, images.read(".psf")):
        return lambda channel: sums.psf[None]
    if job.terms == 1 and (p.geometry.is_cube or uv_coverage.overflows(job.profile, job.grid)):
        probed = ProbedPsf(p, images, job.grid, job.gridder_input, job.is_block)
        return lambda channel: probed.plane(channel)[None]
    return gridded_psfs(job)


def gridded_psfs(job: Job, with_own: bool = False) -> Callable[[int], Array]:
    """`with_own` also writes the job's .psf and .sumwt, not yet normalised."""
    setup = job.parameters.replace(nterms=job.psf_terms)
    psfs = doubled_psfs(setup, job.prefix, job.grid, job.gridder_input, job.terms if with_own else 0)
    return lambda channel: psfs


def one_pass_gives_both(job: Job) -> bool:
    """Whether the wide PSF is needed, and the image's own is the same folded."""
    p = job.parameters
    is_plain = p.gridding.gridder == "standard" and not job.outliers
    is_large = job.gridder_input.merges_hands and job.profile.count >= FEWEST_TO_FOLD  # so continuum, in Stokes I
    return bool(p.solver.niter) and is_plain and is_large and not uv_coverage.overflows(job.profile, job.grid)


def _agrees(summed: Array, gridded: Array) -> bool:
    """CASA's weights are not those of the sums where the two hands' differ."""
    x, y = (np.arange(-(side // 4), side // 4) for side in gridded.shape)
    ours, theirs = (psf[np.ix_(psf.shape[0] // 2 + x, psf.shape[1] // 2 + y)] for psf in (summed, gridded))
    return bool(abs(ours - theirs).max() < AGREEMENT)
