"""An image's own PSF, from that of twice its size, which saves a pass over the data.

CASA grids on a padded field of L pixels a side, into which the sky beyond it is folded:
psf[x] = Σ wide[x + kL] C(x + kL) / C(x), where C is the transform of the gridding kernel.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, sparse, special

from casa_dobclean.casa.images import Images, box
from casa_dobclean.casa.tools import closing
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.names import with_terms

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
