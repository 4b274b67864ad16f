"""The cell and the number of pixels, where the call leaves them to the data."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy import fft
from scipy.fft import next_fast_len

from casa_dobclean.casa import log, motion
from casa_dobclean.casa.coordinates import in_frame
from casa_dobclean.core import units
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.data import resources, transform
from casa_dobclean.data.summary import DataSummary
from casa_dobclean.deconvolve.shallow_fit import shallow_fits, visibilities_of

SIDE = 512  # pixels across the primary beam
HIGHEST_FREQUENCY = 0.35  # cycles per pixel: longer baselines would leave a point between the pixels
FEWEST_SAMPLES = 200  # on short enough baselines. VLBI arrays have none
SIGNIFICANT = 7  # times the scatter of what is left, which holds the noise and the sidelobes
BRIGHT = 0.02  # of the first peak: the sidelobes of a fainter source are no worse than errors of calibration
AMBIGUOUS = 0.7  # a PSF with distant sidelobes this high cannot tell where a source is
GAIN, MOST_STEPS = 0.5, 150


def reach_of_sources(profile: DataSummary, grid: Grid) -> Array:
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


FRINGES_PER_LOOK = 24  # of the longest baseline that a wider look takes
FEWEST_BASELINES = 3  # with fewer, a source could be anywhere along their fringes
MOST_GAUSSIANS = 8
EXPLAINED = 0.002  # of the power: a source with 4% of the flux leaves this much
LEAST_GAIN = 0.3  # of the misfit above the noise: further Gaussians explain far less of any gain errors
CLEAR_GAIN = 200  # in chi-squared; the best of all places gains about 20 from noise


def reach_of_short_baselines(profile: DataSummary, grid: Grid, reach: Array, most: Array) -> Array:
    """Radians along x and y that hold what the short baselines see: `reach`, or up to `most`.

    Each look is twice as wide as the last. It counts if its Gaussians fit clearly better than as many within `reach`.
    """
    points, wider = profile.sample, reach
    uvw, factors = transform.turned_to(points, profile, grid)
    vis, lengths = points.vis * factors, np.hypot(uvw[0], uvw[1])
    while (wider < most).any():
        wider = np.minimum(2 * wider, most)
        short = lengths < FRINGES_PER_LOOK / (2 * wider.max())
        seeing = short & (lengths > 1 / (2 * wider.max()))  # within a site, a baseline sees flux but not where it is
        if len(np.unique(points.first[seeing] * 2**16 + points.second[seeing])) < FEWEST_BASELINES:
            break
        data = _averaged(uvw[:, seeing], vis[seeing], points.weight[seeing], 1 / (8 * wider.max()))
        noise, power = 2 * profile.variance * len(data[1]), data[2] @ abs(data[1]) ** 2
        enough = noise + max(EXPLAINED * power, CLEAR_GAIN * profile.variance)
        if (within := _fitted(*data, reach, enough)[1]) < enough:
            continue
        model, misfit = _fitted(*data, wider, enough)
        if within - misfit > max(LEAST_GAIN * (within - noise), CLEAR_GAIN * profile.variance):
            seen = np.array([np.linalg.norm(visibilities_of(row[None], data[0])) for row in model])
            bright = model[seen > BRIGHT * seen.sum()]
            edges = SOURCE_MARGIN * (abs(bright[:, 1:3]) + 3 * np.sqrt(bright[:, 3:]))
            reach = np.clip(edges.max(initial=0), reach, most)
    return reach


def _averaged(uvw: Array, vis: Array, weight: Array, step: float) -> tuple[Array, Array, Array]:
    """In cells of the uv plane."""
    cells = np.unique(np.round(uvw[0] / step) + 1j * np.round(uvw[1] / step), return_inverse=True)[1]
    sums = np.bincount(cells, weight)
    *place, real, imaginary = (np.bincount(cells, weight * part) / sums for part in (*uvw, vis.real, vis.imag))
    return np.array(place), real + 1j * imaginary, sums


def _fitted(uvw: Array, vis: Array, weight: Array, reach: Array, enough: float) -> tuple[Array, float]:
    """The fewest Gaussians whose weighted misfit is under `enough`, or else the most; and that misfit."""
    model, misfit = np.zeros((0, 4)), float(weight @ abs(vis) ** 2)
    fits = shallow_fits(uvw, vis, weight, reach)
    while misfit >= enough and len(model) < MOST_GAUSSIANS and (larger := next(fits, None)) is not None:
        model, misfit = larger, float(weight @ abs(vis - visibilities_of(larger, uvw)) ** 2)
    return model, misfit


CELLS_PER_FRINGE = 5  # of the longest baseline
FRINGES_PER_FIELD = 4  # of a short baseline: the tenth percentile, since one or two very short ones say little
SMALLEST_SIDE, USUAL_SIDE, LARGEST_SIDE = 128, 1024, 4096  # it passes the usual only for what it must hold
FEWEST_PIXELS = 16
WIDEST = 1.3  # radians on a side, with which the corners are still on the sky
MOSAIC_MARGIN = 0.65  # widths of the primary beam, beyond the outermost field's centre
SOURCE_MARGIN = 1.15  # CASA's gridder is less accurate in the outer tenth of the image


def good_cell(profile: DataSummary, side: int = SMALLEST_SIDE) -> str:
    cell = min(1 / (CELLS_PER_FRINGE * _longest(profile)), 0.95 * WIDEST / side)
    unit = next((unit for unit in ("arcsec", "mas") if cell >= 0.01 * units.ANGLES[unit]), "uas")
    return f"{float(f'{cell / units.ANGLES[unit]:.2g}'):g}{unit}"


def good_imsize(parameters: Parameters, profile: DataSummary, grid: Grid) -> list[int]:
    """`grid` has the image's centre and cell, and any size."""
    cell, lengths = np.array(grid.cell), np.hypot(profile.sample.u, profile.sample.v)
    field = min(FRINGES_PER_FIELD / np.percentile(lengths[lengths > 0], 10), profile.primary_beam or math.inf)
    largest = np.minimum(min(LARGEST_SIDE, resources.largest_side(parameters)), WIDEST / cell)
    sides = np.maximum(np.clip(field / cell, SMALLEST_SIDE, USUAL_SIDE), FRINGES_PER_FIELD / _longest(profile) / cell)
    if parameters.gridding.has_beams:
        sides = np.maximum(
            sides, 2 * (_reach_of_fields(profile, grid) + MOSAIC_MARGIN * (profile.primary_beam or field)) / cell
        )
    elif (sides * cell).min() < (profile.primary_beam or math.inf):
        needed = 2 * SOURCE_MARGIN * (reach_of_sources(profile, grid) + 2 / _longest(profile)) / cell
        held = needed[(needed <= largest).all(axis=1)]
        if held.max(initial=0) > sides.min():
            log.info("Widening the image, to hold a bright source that lies further out in the primary beam")
            sides = np.maximum(sides, (held * cell).max() / cell)
        most = np.minimum(largest * cell, profile.primary_beam or math.inf) / 2
        reach = reach_of_short_baselines(profile, grid, sides * cell / 2, most)
        if (reach > sides * cell / 2).any() and not motion.is_moving(parameters):
            log.info("Widening the image, to hold emission that the short baselines see further out")
            sides = 2 * reach / cell
    facets = parameters.gridding.facets
    return [facets * _quick_side(side / facets, most / facets) for side, most in zip(sides, largest, strict=True)]


def _quick_side(least: float, most: float) -> int:
    """Even, and with small prime factors."""
    side = 2 * next_fast_len(math.ceil(least / 2), real=True) if least < most else 2 * int(most // 2)
    while side > FEWEST_PIXELS and (side > most or next_fast_len(side, real=True) != side):
        side -= 2
    return max(side, FEWEST_PIXELS)


def _longest(profile: DataSummary) -> float:
    return float(np.hypot(profile.extremes.u, profile.extremes.v).max())


def _reach_of_fields(profile: DataSummary, grid: Grid) -> float:
    towards: Array = np.array([in_frame(field, grid.centre.frame).axes()[2] for field in profile.directions.values()])
    return float(abs(towards @ grid.centre.axes()[:2].T).max())
