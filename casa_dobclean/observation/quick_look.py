"""How far from the image's centre the bright sources in the primary beam lie, from a quick look at the sample."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import fft

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Grid
from casa_dobclean.observation import transform
from casa_dobclean.observation.profile import DataProfile

SIDE = 512  # pixels across the primary beam
HIGHEST_FREQUENCY = 0.35  # cycles per pixel: longer baselines would leave a point between the pixels
FEWEST_SAMPLES = 200  # on short enough baselines. VLBI arrays have none
SIGNIFICANT = 7  # times the scatter of what is left, which holds the noise and the sidelobes
BRIGHT = 0.02  # of the first peak: the sidelobes of a fainter source are no worse than errors of calibration
AMBIGUOUS = 0.7  # a PSF with distant sidelobes this high cannot tell where a source is
GAIN, MOST_STEPS = 0.5, 150


def reach_of_sources(profile: DataProfile, grid: Grid) -> Array:
    """Radians from the grid's centre along x and y, [source, 2], of the peaks that a shallow CLEAN finds."""
    cell, found = profile.primary_beam / SIDE, []
    u, v, vis = transform.at_image_centre(profile.sample, profile, dataclasses.replace(grid, cell=(cell, cell)))
    short = np.hypot(u, v) < HIGHEST_FREQUENCY
    if not cell or np.count_nonzero(short) < FEWEST_SAMPLES:
        return np.zeros((0, 2))
    psf, dirty = _images(u[short], v[short], vis[short], profile.sample.weight[short])
    radius = np.hypot(*np.ogrid[-SIDE:SIDE, -SIDE:SIDE])
    if psf[radius > SIDE / 4].max() > AMBIGUOUS:
        return np.zeros((0, 2))
    middle = np.s_[SIDE // 2 : -SIDE // 2, SIDE // 2 : -SIDE // 2]
    left, inside = dirty[middle].copy(), (radius[middle] < SIDE / 2).astype(np.float32)
    faintest = BRIGHT * (left * inside).max()
    for _ in range(MOST_STEPS):
        x, y = np.unravel_index((left * inside).argmax(), left.shape)
        if left[x, y] <= max(faintest, SIGNIFICANT * 1.48 * np.median(abs(left[::4, ::4]))):
            break
        found.append((x, y))
        left -= GAIN * left[x, y] * psf[SIDE - x : 2 * SIDE - x, SIDE - y : 2 * SIDE - y]
    return abs(np.reshape(found, (-1, 2)) - SIDE // 2) * cell


def _images(u: Array, v: Array, vis: Array, weight: Array) -> tuple[Array, Array]:
    """The PSF and the dirty image on 2 SIDE pixels, with each sample in its nearest cell and nearly uniform weights."""
    size = 2 * SIDE
    cells = (np.round(u * size).astype(int) % size) * size + np.round(v * size).astype(int) % size
    weights, real, imaginary = (np.bincount(cells, weight * part, size**2) for part in (1, vis.real, vis.imag))
    evening = 1 / (weights + np.median(weights[weights > 0]))
    psf, dirty = (
        fft.fftshift(fft.fft2((gridded * evening).astype(np.complex64).reshape(size, size)).real)
        for gridded in (weights, real + 1j * imaginary)
    )
    return psf / psf.max(), dirty / psf.max()
