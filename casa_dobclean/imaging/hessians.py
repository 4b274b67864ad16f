"""How one field's sky reaches its dirty images: the wide PSF, and the true response where that is not enough."""

from __future__ import annotations

import functools

import numpy as np
from scipy import ndimage

from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.names import with_terms
from casa_dobclean.dobclean.dictionary import longest_baseline
from casa_dobclean.imaging.gridder import Gridder
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.mosaic import MosaicPointings
from casa_dobclean.imaging.scan_errors import ScanErrors, can_measure
from casa_dobclean.operators.hessian import MosaicResponse, Response, TermResponse


class Hessians:
    def __init__(self, job: Job, images: Images, gridder: Gridder, main: Hessians | None = None) -> None:
        """An outlier field has the weights of the `main` one."""
        self._job, self._images, self._main = job, images, main
        self.gridder = gridder
        self.scan_errors = ScanErrors(job) if main is None and can_measure(job) else None

    def psfs(self, channel: int) -> Array:
        """[order, 2 nx, 2 ny], with order 0 peaking at 1 at pixel (nx, ny)."""
        if self._main is not None:
            return self._borrowed(self._main, channel)
        return self.gridder.wide_psfs(channel)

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
