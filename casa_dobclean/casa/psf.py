"""The PSF at twice the image's size, which holds the response of any pixel at any other.

The image's own PSF can be folded from it, which saves a pass over the data. CASA grids on a padded field of L
pixels a side, into which the sky beyond it is folded:
psf[x] = Σ wide[x + kL] C(x + kL) / C(x), where C is the transform of the gridding kernel.
"""

from __future__ import annotations

import contextlib
import dataclasses
from pathlib import Path

import numpy as np
from scipy import fft, sparse, special

from casa_dobclean.casa.batches import GridderInput, open_imager, summing_tool
from casa_dobclean.casa.coordinates import widened, with_stokes_i
from casa_dobclean.casa.imager import Imager
from casa_dobclean.casa.images import Images, box
from casa_dobclean.casa.subsets import on_subsets
from casa_dobclean.casa.tools import closing
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.names import with_terms
from casa_dobclean.core.parameters import Setup
from casa_dobclean.core.records import remove

KERNEL_REACH = 3  # uv cells


def write_folded(wide: Images, own: Images, terms: int) -> None:
    """Write .psf and .sumwt as the standard gridder leaves them."""
    for psf, sumwt in zip(with_terms([".psf"], terms), with_terms([".sumwt"], terms), strict=True):
        pixels = folded(wide.read(psf, dtype=np.float32))
        first = [side - side // 2 for side in pixels.shape]
        middle = box([*first, 0, 0], [first[0] + pixels.shape[0] - 1, first[1] + pixels.shape[1] - 1, 0, 0])
        own.remove(psf)
        wide.tool(psf).subimage(own.path(psf), middle, list=False, wantreturn=False)
        own.write(psf, (0, 0), pixels)
        wide.close()
        own.copy_from(wide, sumwt)
        with closing(own.tool(psf).coordsys()) as system:
            own.tool(sumwt).setcoordsys(system.torecord())


def folded(wide: Array) -> Array:
    along_x, along_y = (_folding(side // 2) for side in wide.shape)
    return (along_y @ (along_x @ wide).T).T


def _folding(side: int) -> sparse.csr_matrix:
    """[pixel, pixel of the wide image]"""
    padded = 2 * fft.next_fast_len((12 * side + 15) // 20, real=True)  # about 1.2 times as many
    x = np.arange(side) - side // 2
    origin = x + padded * np.arange(-1, 2)[:, None]
    shares = _kernel_transform(origin / padded) / _kernel_transform(x / padded)
    turn, pixel = np.nonzero((-side <= origin) & (origin < side))
    places = pixel, origin[turn, pixel] + side
    return sparse.csr_matrix((shares[turn, pixel], places), (side, 2 * side), np.float32)


def _kernel_transform(position: Array) -> Array:
    """Of the spheroidal kernel with α = 1 (Schwab 1984), at these shares of the padded field."""
    offsets = (np.arange(32) + 0.5) / 32
    kernel = special.pro_ang1(1, 1, np.pi * KERNEL_REACH, offsets)[0] * np.sqrt(1 - offsets**2)
    return np.cos(2 * np.pi * KERNEL_REACH * position[..., None] * offsets) @ kernel


BETWEEN_FRAMES = 2e-3  # more than any two spectral frames differ by: CASA takes a new field's channel to be in LSRK
SINGLE_PLANES = ("RR", "LL", "XX", "YY", "pseudoI")


def psf_stokes(setup: Setup) -> str:
    """One plane will do, since CASA gives all Stokes planes the same weights."""
    return setup.geometry.stokes if setup.geometry.stokes in SINGLE_PLANES else "I"


def as_one_convolution(setup: Setup, grid: Grid) -> tuple[Setup, Grid]:
    """For the standard gridder, whichever one images: a mosaic's own PSF is tapered, and right at one place only."""
    plain = setup.replace(gridder="standard", wprojplanes=1, stokes=psf_stokes(setup))
    plain = plain if plain.geometry.is_cube else plain.as_continuum()
    return plain, grid if plain.geometry.stokes in SINGLE_PLANES else with_stokes_i(grid)


def doubled_psfs(setup: Setup, prefix: str, grid: Grid, data: GridderInput, own_terms: int = 0) -> Array:
    """Those of a continuum image, at twice its size. Summed batches can also give `prefix`.psf, for `own_terms`."""
    setup, grid = as_one_convolution(setup, grid)
    if not data.outline:
        setup = on_subsets(setup, data.batches[0]) if data.batches else setup
        return order_psfs(setup, prefix + ".wide", grid, widened(grid.doubled(), BETWEEN_FRAMES))
    with closing(summing_tool(setup, prefix + ".wide.orders", grid, data, grid.doubled())) as tool:
        tool.makepsf()
    if own_terms:
        with Images(prefix + ".wide.orders") as wide, Images(prefix) as own:
            write_folded(wide, own, own_terms)
    return _collect(prefix + ".wide", setup.gridding.nterms)


def order_psfs(setup: Setup, prefix: str, own: Grid | None, wanted: Grid) -> Array:
    """[order, x, y]: order k weighs each sample by (ν / ν₀ - 1)^k. Order 0 peaks at 1, unless no data reach it."""
    with contextlib.closing(Imager(setup, prefix, own)) as imager:
        imager.write_order_psfs(prefix + ".orders", wanted)
    return _collect(prefix, setup.gridding.nterms)


def _collect(prefix: str, terms: int) -> Array:
    with Images(prefix + ".orders") as images:
        psfs = np.array([images.read(name, dtype=np.float32) for name in with_terms([".psf"], terms)])
    remove_images(prefix)
    return psfs / (psfs[0, psfs.shape[1] // 2, psfs.shape[2] // 2] or 1)


def remove_images(prefix: str) -> None:
    for path in Path(prefix).parent.iterdir():
        if path.name.startswith(Path(prefix).name + "."):
            remove(path)


# With tclean's padding, a point in a corner has an alias whose sidelobes are up to 1% of a sparse array's PSF.
PROBE_PADDING = 1.5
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
        if setup.geometry.is_cube:  # continuum is probed for the samples that tclean's padding drops
            grid, is_block = dataclasses.replace(grid, padding=PROBE_PADDING), True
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
