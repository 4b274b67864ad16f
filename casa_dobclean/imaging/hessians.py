"""Each field's Hessian, by the cheapest right way to a PSF of twice the image's size."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from casa_dobclean.casa.images import Images
from casa_dobclean.casa.psf import ProbedPsf, doubled_psfs
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.names import with_terms
from casa_dobclean.data import uv_coverage
from casa_dobclean.dobclean.dictionary import longest_baseline
from casa_dobclean.imaging.direct import DirectSums, can_sum, may_stand_in
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.mosaic import MosaicPointings
from casa_dobclean.imaging.scan_errors import ScanErrors, can_measure
from casa_dobclean.operators.hessian import MosaicResponse, Response, TermResponse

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


class Hessians:
    def __init__(self, job: Job, images: Images, main: Hessians | None = None) -> None:
        """An outlier field has the weights of the `main` one."""
        self._job, self._images, self._main = job, images, main
        self.is_direct = main is None and may_stand_in(job)  # whether `sums` give the residual and the PSF
        self.scan_errors = ScanErrors(job) if main is None and can_measure(job) else None

    @functools.cached_property
    def sums(self) -> DirectSums:
        return DirectSums(self._job)

    def grid_both_psfs(self) -> None:
        """Write .psf and .sumwt, not yet normalised, from the pass that makes the wide PSF."""
        self._wide_psfs = gridded_psfs(self._job, with_own=True)

    def psfs(self, channel: int) -> Array:
        """[order, 2 nx, 2 ny], with order 0 peaking at 1 at pixel (nx, ny)."""
        if self._main is not None:
            return self._borrowed(self._main, channel)
        return self.sums.psf[None] if self.is_direct else self._wide_psfs(channel)

    def response(self, index: Index, valid: Array, uv: Array) -> Response | None:
        """None where it is a convolution with the one PSF."""
        job = self._job
        if job.parameters.gridding.gridder == "mosaic" and uv.size:
            pointings = self._pointings.at(index[1], self._images.read(".weight", index))
            if pointings:
                return MosaicResponse(pointings, valid, self.psfs(index[1]), longest_baseline(uv), job.terms)
        return self._term_response if job.terms > 1 else None

    def far_sidelobe(self) -> float:
        """The highest that the PSF reaches beyond half the image's width."""
        psf = abs(self.psfs(len(self._job.grid.frequencies) // 2)[0])
        psf[tuple(slice(side // 4, 3 * side // 4) for side in psf.shape)] = 0
        return float(psf.max())

    @functools.cached_property
    def _wide_psfs(self) -> Callable[[int], Array]:
        return wide_psfs(self._job, self._images, self.sums if can_sum(self._job) else None)

    @functools.cached_property
    def _pointings(self) -> MosaicPointings:
        return MosaicPointings(self._job)

    @functools.cached_property
    def _term_response(self) -> TermResponse:
        return TermResponse(self.psfs(0), self._job.grid.shape, self._job.terms)

    def _borrowed(self, main: Hessians, channel: int) -> Array:
        """This field's own PSFs, and beyond their edge the main field's."""
        grid, theirs = self._job.grid, main._job.grid
        wide = main.psfs(int(abs(theirs.frequencies - grid.frequencies[channel]).argmin()))
        steps = np.divide(grid.cell, theirs.cell)
        shift, shape = np.array(theirs.shape) - steps * grid.shape, grid.doubled().shape
        middle = tuple(slice(side - side // 2, 2 * side - side // 2) for side in grid.shape)
        own = with_terms([".psf"], self._job.terms)
        psfs = np.zeros((min(2 * self._job.psf_terms - 1, max(len(wide), len(own))), *shape), np.float32)
        for order in range(len(psfs)):
            if order < len(wide):
                psfs[order] = ndimage.affine_transform(
                    wide[order], steps, shift, shape, order=1 if (steps == 1).all() else 3
                )
            if order < len(own):
                psfs[order][middle] = self._images.read(own[order], (0, channel))
        return psfs
