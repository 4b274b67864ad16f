"""Give every plane a usable beam, also where CASA's fit fails."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from casa_dobclean.casa import log
from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.grid import Grid
from casa_dobclean.imaging.job import Job

SMALLEST_BEAM = 0.5  # pixels, at half maximum
NEAR_SIDELOBES = 128  # pixels from the peak


def live_planes(images: Images, job: Job) -> list[Index]:
    """Those that hold data and need a model."""
    weights = images.tool(".sumwt").getchunk()[0, 0]
    return [index for index in job.grid.indices if weights[index] > 0 and index[1] not in job.idle]


def mend_beams(images: Images, job: Job) -> None:
    """Measure again the beams that CASA failed to fit. Planes without data get the largest, as in tclean."""
    grid, fitted, live = job.grid, images.beams(), live_planes(images, job)
    beams = {index: fitted[index] for index in live if index in fitted and _is_sound(fitted[index], grid)}
    if len(beams) < len(live):
        log.warn(
            "beam-not-fitted",
            "CASA could not fit the beam, so its size is taken from the extent of the PSF's main lobe",
        )
        beams |= {index: main_lobe(images.read(".psf", index), grid.cell) for index in live if index not in beams}
    pixel = max(grid.cell)
    largest = max(beams.values(), key=lambda beam: beam.major * beam.minor, default=Beam(pixel, pixel, 0))
    beams = {index: beams.get(index, largest) for index in grid.indices}
    if beams != fitted:
        images.set_beams(".psf", beams)


def main_lobe(psf: Array, cell: tuple[float, float]) -> Beam:
    """The Gaussian whose half-maximum ellipse has the second moments of the PSF's."""
    peak = np.array(psf.shape) // 2
    lobes, _ = ndimage.label(psf >= psf[tuple(peak)] / 2, np.ones((3, 3)))
    offsets = np.argwhere(lobes == lobes[tuple(peak)]) - peak
    moments = offsets.T @ offsets / len(offsets) + np.eye(2) / 12
    return Beam.from_covariance(moments * 2 / math.log(2), cell)


def highest_sidelobe(psf: Array) -> float:
    """The lowest trough, or the highest peak but the main one."""
    x, y = (slice(max(side // 2 - NEAR_SIDELOBES, 0), side // 2 + NEAR_SIDELOBES) for side in psf.shape)
    near = psf[x, y]
    peaks = np.sort(near[near == ndimage.maximum_filter(near, 3)])
    return float(max(-psf.min(), peaks[peaks < peaks[-1]].max(initial=0)))


def _is_sound(beam: Beam, grid: Grid) -> bool:
    widest = 2 * max(grid.shape) * max(grid.cell)
    return math.isfinite(beam.angle) and SMALLEST_BEAM * min(grid.cell) <= beam.minor <= beam.major <= widest
