"""The PSF at twice the image's size, which holds the response of any pixel at any other."""

from __future__ import annotations

import contextlib

import numpy as np

from casa_dobclean.casa.batches import GridderInput, open_imager
from casa_dobclean.casa.imager import Imager
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.order_psfs import as_one_convolution
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Setup

PROBE_FLUX = 1e10  # Jy: beside it the sky is lost in rounding, so the residual is the probe's response alone


class ProbedPsf:
    """From the responses to points in the image's corners.

    A larger grid would change a cube's weights, and which visibilities are dropped at the edge.
    """

    def __init__(self, setup: Setup, images: Images, grid: Grid, gridder_input: GridderInput, is_block: bool) -> None:
        """`images` are the run's own."""
        self._images, self._shape = Images(images.path(".probe")), grid.shape
        self._last: tuple[int, Array] | None = None
        plain, grid = as_one_convolution(setup, grid)
        imager = open_imager(plain, self._images.prefix, grid, gridder_input, is_block)
        with contextlib.closing(imager), self._images:
            self._start_probing(imager, images if plain == setup else None)
            self._probe_corners(imager, len(grid.frequencies))

    def plane(self, channel: int) -> Array:
        """(2 nx, 2 ny), with its peak of 1 at pixel (nx, ny)."""
        if self._last is None or self._last[0] != channel:
            with self._images:
                psf = self._join(channel)
            psf /= psf[self._shape] or 1
            self._last = channel, psf
        return self._last[1]

    def _start_probing(self, imager: Imager, alike: Images | None) -> None:
        """A major cycle needs the sum of weights that comes with a PSF."""
        if alike is None:
            imager.make_psf()
            return
        alike.close()
        for suffix in (".psf", ".sumwt", ".pb"):
            self._images.copy_from(alike, suffix)

    def _probe_corners(self, imager: Imager, channels: int) -> None:
        """Image a point in each of two corners of the image's own grid."""
        for suffix, corner in ((".lower", 0), (".upper", -1)):
            probe = np.zeros(self._shape)
            probe[0, corner] = -PROBE_FLUX
            self._images.create(".model", like=".psf", unit="Jy/pixel")
            for channel in range(channels):
                self._images.write(".model", (0, channel), probe)
            self._images.close()
            imager.major_cycle()
            self._images.copy(".residual", suffix)

    def _join(self, channel: int) -> Array:
        nx, ny = self._shape
        psf = np.zeros((2 * nx, 2 * ny), np.float32)
        psf[nx:, 1 : ny + 1] = self._images.read(".upper", (0, channel))
        psf[nx:, ny:] = self._images.read(".lower", (0, channel))
        psf[1:nx, 1:] = psf[:nx:-1, :0:-1]  # a PSF is symmetric through its peak
        return psf


def move_mosaic_psf(setup: Setup, images: Images) -> None:
    """Replace .psf and its beam by those measured at `psfphasecenter`."""
    moved = Images(images.path(".moved"), images.term)
    with contextlib.closing(Imager(setup.replace(phasecenter=setup.gridding.psfphasecenter), moved.prefix)) as imager:
        imager.make_psf()
    with moved:
        for index in images.grid(".psf").indices:
            images.write(".psf", index, moved.read(".psf", index))
        images.set_beams(".psf", moved.beams())
