"""How one field's sky reaches its dirty images: each plane's Hessian, and how far that can be trusted."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np
from scipy import ndimage

from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.names import CUBE, with_terms
from casa_dobclean.core.problem import Hessian, Settings
from casa_dobclean.dobclean.dictionary import longest_baseline
from casa_dobclean.imaging.gridder import Gridder
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.mosaic import MosaicPointings
from casa_dobclean.operators.hessian import Channel, CubeHessian, MosaicHessian, PsfHessian

# The Hessian's error at first, and after each rise in the misfit. A mosaic's leaves out the sidelobes of the primary
# beams. In a wide field the far sidelobes of the PSF differ from place to place by about their size.
PSF_ERRORS = (Settings.psf_error, 0.1, 0.7)
DIRECT_ERRORS = (2e-5, *PSF_ERRORS[1:])  # single precision
MOSAIC_ERRORS = (0.05, 0.3, 0.7, 0.95)
WIDE_FIELD_ERRORS = (0.5, 0.7, 0.95)


class Hessians:
    def __init__(self, job: Job, images: Images, gridder: Gridder, main: Hessians | None = None) -> None:
        """An outlier field has the weights of the `main` one."""
        self._job, self._images, self._main = job, images, main
        self._gridder = gridder
        self._of_cube: dict[int, Hessian] = {}

    def psfs(self, channel: int) -> Array:
        """[order, 2 nx, 2 ny], with order 0 peaking at 1 at pixel (nx, ny)."""
        if self._main is not None:
            return self._borrowed(self._main, channel)
        return self._gridder.wide_psfs(channel)

    def at(self, index: Index, uv: Array, valid: Array | None = None) -> Hessian:
        job = self._job
        if job.parameters.geometry.specmode == "mvc":
            return self._via_cube(index[0], uv)
        if self._has_pointings and uv.size:
            pointings = self._pointings.at(index[1], self._images.read(".weight", index))
            if pointings:
                valid = self.valid(index) if valid is None else valid
                return MosaicHessian(pointings, valid, self.psfs(index[1]), longest_baseline(uv), job.terms)
        return self._of_terms if job.terms > 1 else PsfHessian(self.psfs(index[1]))

    def errors(self, index: Index) -> tuple[float, ...]:
        gridding = self._job.parameters.gridding
        if gridding.gridder == "standard":
            return DIRECT_ERRORS if self._gridder.is_exact else PSF_ERRORS
        if not self._has_pointings or (gridding.gridder != "mosaic" and gridding.wprojplanes != 1):
            return WIDE_FIELD_ERRORS
        # CASA does not pad a mosaic, so where the beams reach the edge it folds in sidelobes that the Hessian lacks.
        valid = self.valid(index)
        return MOSAIC_ERRORS[1:] if valid[[0, -1]].any() or valid[:, [0, -1]].any() else MOSAIC_ERRORS

    def valid(self, index: Index) -> Array:
        """Where the residual is data. Unless the gridder applies the primary beam, pblimit only hides it."""
        gridding = self._job.parameters.gridding
        if not self._job.parameters.applies_beam:
            return np.ones(self._job.grid.shape, bool)
        return self._images.unmasked(".residual", index) & (self._images.read(".pb", index) > abs(gridding.pblimit))

    @functools.cached_property
    def far_sidelobe(self) -> float:
        """The highest that the PSF reaches beyond half the main image's width."""
        if self._main is not None:
            return self._main.far_sidelobe
        psf = abs(self.psfs(len(self._job.grid.frequencies) // 2)[0])
        psf[tuple(slice(side // 4, 3 * side // 4) for side in psf.shape)] = 0
        return float(psf.max())

    @property
    def _has_pointings(self) -> bool:
        gridding = self._job.parameters.gridding
        return gridding.has_beams and (gridding.aterm or gridding.gridder != "awproject")

    @functools.cached_property
    def _cube(self) -> Hessians:
        """Of the channels by which specmode='mvc' grids."""
        job = self._job
        with Images(job.prefix + CUBE) as images:
            grid = replace(images.grid(".psf"), data_frame=job.grid.data_frame)
        cube = replace(job, parameters=job.parameters.as_cube(), grid=grid, prefix=images.prefix, first_channel=0)
        return Hessians(cube, images, Gridder(cube))

    def _via_cube(self, stokes: int, uv: Array) -> Hessian:
        if stokes not in self._of_cube:
            job, cube, valid = self._job, self._cube, self.valid((stokes, 0))
            mean, limit = self._images.read(".pb", (stokes, 0), np.float32), abs(job.parameters.gridding.pblimit)
            offsets, orders = cube._job.grid.frequencies / job.grid.frequencies[0] - 1, np.arange(2 * job.psf_terms - 1)
            channels, psfs = [], np.zeros((len(orders), *job.grid.doubled().shape), np.float32)
            with cube._images as images:
                sums = images.tool(".sumwt").getchunk()[0, 0, stokes]
                for channel in map(int, np.flatnonzero(sums)):
                    share, beam = float(sums[channel] / sums.sum()), images.read(".pb", (stokes, channel), np.float32)
                    seen = valid & (beam > limit)
                    ratio = np.divide(beam, mean, out=np.zeros_like(beam), where=seen)
                    hessian = cube.at((stokes, channel), uv, seen)
                    channels.append(Channel(hessian, ratio, np.float32(share) * seen, offsets[channel]))
                    psfs += (share * offsets[channel] ** orders)[:, None, None] * hessian.psfs[0]
            self._of_cube[stokes] = CubeHessian(channels, psfs, job.terms)
        return self._of_cube[stokes]

    @functools.cached_property
    def _pointings(self) -> MosaicPointings:
        return MosaicPointings(self._job)

    @functools.cached_property
    def _of_terms(self) -> Hessian:
        return PsfHessian(self.psfs(0), self._job.terms)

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
