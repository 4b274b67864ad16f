"""The rms that thermal noise alone would leave in a plane's residual."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft

from casa_dobclean.casa.batches import densities
from casa_dobclean.casa.density import noise_penalty
from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.fourier_sums import point_response
from casa_dobclean.imaging.job import Job
from casa_dobclean.observation import uv_coverage

WIDEST_CUT = 256  # pixels of the PSF; a wider one would resolve the gaps in the sample of visibilities
EMPTY_CELL = 1e-4  # of the fullest: below this the transform of the PSF holds only the gridder's errors


def natural_noise(job: Job, images: Images, index: Index) -> float:
    """Jy/beam with natural weights; 0 if unknown."""
    noise = uv_coverage.thermal_noise(job.profile, job.grid, job.channel_of(index))
    if job.parameters.geometry.stokes in ("RRLL", "XXYY"):
        noise *= math.sqrt(2)
    if job.parameters.gridding.gridder == "mosaic":
        noise /= math.sqrt(images.read(".weight", index).max() or 1)  # no pixel is seen by all the fields
    return noise


def expected_noise(job: Job, images: Images, live: list[Index], closely: bool = False) -> dict[Index, float]:
    """Jy/beam in each plane, with the image's own weights; 0 if unknown. To look `closely` may cost a pass."""
    sums = images.tool(".sumwt").getchunk()[0, 0]
    typical, middle = np.median([sums[index] for index in live]), live[len(live) // 2]
    weights, penalty = job.parameters.weights, 1.0
    if weights.weighting != "natural" or weights.uvtaper:
        uv, weight = uv_coverage.uv_points(job.profile, job.grid, job.channel_of(middle))
        penalty = weighting_penalty(images.read(".psf", middle), uv, weight) if weight.any() else 0.0
    if closely:
        penalty = max(penalty, _penalty_by_cells(job))
    return {
        index: penalty * natural_noise(job, images, index) * math.sqrt(max(typical / sums[index], 1)) for index in live
    }


def _penalty_by_cells(job: Job) -> float:
    """With the nearly empty uv cells that `weighting_penalty` smooths over; 0 unless a cell alone sets weights."""
    p, weights = job.parameters, job.parameters.weights
    if p.geometry.is_cube or weights.uvtaper or weights.npixels or weights.weighting == "superuniform":
        return 0.0
    paths = densities(p, job.prefix, [field.grid for field in job.fields], job.gridder_input)
    return noise_penalty(paths[0]) if paths else 0.0


def weighting_penalty(psf: Array, uv: Array, weight: Array) -> float:
    """The noise with the weights of `psf` over that with natural weights: sqrt(Σ G²/N · Σ N) / Σ G.

    G and N are the sums of the two weights in each uv cell. `uv` is (2, n) cycles per pixel, with natural `weight`.
    """
    half = [min(side, WIDEST_CUT) // 2 for side in psf.shape]
    x, y = (np.arange(-reach, reach) for reach in half)
    window = np.outer(np.exp(-6 * (x / half[0]) ** 2), np.exp(-6 * (y / half[1]) ** 2))  # so that no cell is negative
    own = psf[np.ix_(psf.shape[0] // 2 + x, psf.shape[1] // 2 + y)]
    natural = point_response(uv[0], uv[1], weight, (half[0], half[1]))
    used, plain = (fft.fft2(fft.ifftshift(each * window)).real for each in (own, natural))
    filled = plain > EMPTY_CELL * plain.max()
    used, plain = used[filled], plain[filled]
    return max(1.0, math.sqrt((used**2 / plain).sum() * plain.sum()) / used.sum())
