"""The rms that thermal noise alone would leave in a plane's residual."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft

from casa_dobclean.casa.batches import LOCAL_WEIGHTINGS, briggs_factor, densities, noise_penalty
from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Array, Index, numbered
from casa_dobclean.data import uv_coverage
from casa_dobclean.imaging.job import Job
from casa_dobclean.operators.nufft import point_response

WIDEST_CUT = 256  # pixels of the PSF; a wider one would resolve the gaps in the sample of visibilities
EMPTY_CELL = 1e-4  # of the fullest: below this the transform of the PSF holds only the gridder's errors


def natural_noise(job: Job, images: Images, index: Index) -> float:
    """Jy/beam with natural weights; 0 if unknown."""
    noise = uv_coverage.thermal_noise(job.profile, job.grid, job.channel_of(index))
    if job.parameters.geometry.stokes in ("RRLL", "XXYY"):
        noise *= math.sqrt(2)
    if job.parameters.gridding.has_beams:
        noise /= math.sqrt(images.read(".weight", index).max() or 1)  # no pixel is seen by all the fields
    return noise


def expected_noise(job: Job, images: Images, live: list[Index], penalty: float) -> dict[Index, float]:
    """Jy/beam in each plane, with weights that raise the noise by `penalty`; 0 if unknown."""
    sums = images.tool(".sumwt").getchunk()[0, 0]
    typical = np.median([sums[index] for index in live])
    return {
        index: penalty * natural_noise(job, images, index) * math.sqrt(max(typical / sums[index], 1)) for index in live
    }


def penalty_by_psf(job: Job, images: Images, index: Index) -> float:
    """The noise with the image's own weights over that with natural ones; 0 if unknown."""
    weights = job.parameters.weights
    if weights.weighting == "natural" and not weights.uvtaper:
        return 1.0
    uv, weight = uv_coverage.uv_points(job.profile, job.grid, job.channel_of(index))
    return weighting_penalty(images.read(".psf", index), uv, weight) if weight.any() else 0.0


def penalty_by_cells(job: Job, index: Index) -> float:
    """The same with the nearly empty uv cells that the PSF smooths over, which may cost a pass over the weights.

    It is 0 unless a cell's own density sets the weights. A taper is left to the PSF.
    """
    p, weights = job.parameters, job.parameters.weights
    if weights.npixels or weights.weighting in ("superuniform", *LOCAL_WEIGHTINGS):
        return 0.0
    if p.geometry.is_cube:
        uv, weight = uv_coverage.uv_points(job.profile, job.grid, job.channel_of(index))
        return penalty_of_points(uv, weight, job.grid.shape, None if weights.weighting == "uniform" else weights.robust)
    paths = densities(p, job.prefix, [field.grid for field in job.fields], job.gridder_input)
    return noise_penalty(paths[0]) if paths else 0.0


def penalty_of_points(uv: Array, weight: Array, shape: tuple[int, int], robust: float | None) -> float:
    """With Briggs weights on the uv grid of an image of that `shape`, or uniform ones if `robust` is None."""
    cells = np.rint(np.hstack([uv, -uv]) * np.array(shape)[:, None])
    density = np.bincount(numbered(*cells), np.tile(weight, 2))
    if not len(density := density[density > 0]):
        return 0.0
    gain = 1 / (density if robust is None else 1 + briggs_factor(density, robust) * density)
    return float(np.sqrt(density @ gain**2 * density.sum()) / (density @ gain))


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
