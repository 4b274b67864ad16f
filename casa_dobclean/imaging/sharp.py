""".sharp: the fitted sky in the finest beam that the data support."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from casa_dobclean.casa import log, restore
from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array, Index
from casa_dobclean.core.beam import Beam
from casa_dobclean.data import uv_coverage
from casa_dobclean.deconvolve.gaussians.drawing import drawn
from casa_dobclean.deconvolve.gaussians.instrument import Instrument
from casa_dobclean.deconvolve.gaussians.shapes import MOMENTS, principal_axes
from casa_dobclean.deconvolve.gaussians.stamps import Canvas
from casa_dobclean.deconvolve.uncertainty.posterior import Power
from casa_dobclean.dobclean.dictionary import longest_baseline
from casa_dobclean.imaging import restoring
from casa_dobclean.imaging.result import Result, Sharpness
from casa_dobclean.imaging.uncertainty import is_positive, plane_of, posterior_of

TOLERATED = 0.05  # rms error over the image's rms
FINEST = 0.25  # of the fitted beam, along any axis: finer detail is only the shape that the fit assumes
FEWEST_PIXELS = 2.0  # across the half maximum
STEP = 0.98  # from one trial beam to the next
MOST_PLANES = 3  # the brightest of a cube choose its beam
ROUNDING = 1e-7  # of the peak: the model has single precision
FOR_AN_INDEX = 5  # times the noise


def write_sharp(result: Result) -> Result:
    job, outputs = result.job, result.job.parameters.outputs
    with job.images() as images:
        sharpness = _choose_beam(result, images)
    for term in range(job.terms):
        with job.images(term) as images:
            images.create(".sharp", unit="Jy/beam")
            images.set_beams(".sharp", sharpness.beam)
            for index in job.grid.indices:
                if job.outliers or not result.planes[index].is_empty:
                    images.write(".sharp", index, in_beam(result, images, index, sharpness.beam))
            if outputs.pbcor:
                restore.correct_primary_beam(images, ".sharp", job.grid.indices, job.parameters.gridding.pblimit)
    result = replace(result, sharp=sharpness)
    if job.terms > 1:
        _write_index(result, sharpness.beam)
    return result


def in_beam(result: Result, images: Images, index: Index, beam: Beam) -> Array:
    """Jy/beam, of the Taylor term that `images` stand for."""
    job, covariance = result.job, beam.covariance(result.job.grid.cell)
    model = own = images.read(".model", index)
    with job.images() as first:
        correction = _without_ringing(result, first, index, covariance)
        if job.terms > 1:  # the ringing of each term is that of the first, in proportion
            model = images.read(f"{restoring.best_terms(images, '.model')}.tt{images.term}", index)
            intensity, reach = first.read(".model", index), math.sqrt(covariance.trace())
            above, below = (ndimage.gaussian_filter(each * intensity, reach) for each in (model, intensity))
            correction = correction * restoring.ratio(above, below, below > 0)
    sharp = restore.convolved(model - own + restoring.whole_model(job, images, index), covariance) + correction
    return np.where(abs(sharp) > ROUNDING * abs(sharp).max(), sharp, 0)


def _without_ringing(result: Result, images: Images, index: Index, beam: Array) -> Array:
    """What to add to the convolved model so that its narrow Gaussians are drawn from their parameters."""
    job, state = result.job, result.planes[index].state
    rows, correction = state.components[: len(state.components) - state.sketched], np.zeros(job.grid.shape)
    if state.drawn_to is None or not len(rows):  # nothing rings
        return correction
    uv = uv_coverage.uv_points(job.profile, job.grid, job.channel_of(index))[0]
    canvas = Canvas((slice(0, job.grid.shape[0]), slice(0, job.grid.shape[1])), longest_baseline(uv))
    rows = rows[principal_axes(rows[:, MOMENTS])[1] < canvas.aliased_below]
    if len(rows) and is_positive(job, index):
        pixels = drawn(rows, Instrument(*plane_of(job, images, index)), True, state.drawn_to)
    else:
        pixels = canvas.draw(rows)
    for flux, x, y, xx, xy, yy in rows:
        covariance = beam + np.array([[xx, xy], [xy, yy]])
        (a, b), (_, c) = np.linalg.inv(covariance)
        reach = restore.KERNEL_REACH * np.sqrt(covariance.diagonal())
        low, high = (np.clip(np.ceil([x, y] + side * reach), 0, job.grid.shape).astype(int) for side in (-1, 1))
        dx, dy = np.arange(low[0], high[0])[:, None] - x, np.arange(low[1], high[1]) - y
        peak = flux * math.sqrt(np.linalg.det(beam) / np.linalg.det(covariance))
        correction[low[0] : high[0], low[1] : high[1]] += peak * np.exp(-(a * dx**2 + 2 * b * dx * dy + c * dy**2) / 2)
    return correction - restore.convolved(pixels.astype(float), beam)


def _choose_beam(result: Result, images: Images) -> Sharpness:
    cell, fitted = result.job.grid.cell, restore.common_beam(images)
    filled = [index for index in result.live if not result.planes[index].is_empty]
    brightest = sorted(filled, key=lambda index: (index[0], -result.planes[index].leftover.signal))[:MOST_PLANES]
    chosen = [index for index in brightest if index[0] == brightest[0][0]]
    posteriors = filter(None, (posterior_of(result, images, index) for index in chosen))
    powers = [(posterior.error_power(), posterior.model_power()) for posterior in posteriors]
    errors, signal = (Power.joined([pair[side] for pair in powers]) for side in (0, 1))

    def error_in(beam: Beam) -> float:
        covariance = beam.covariance(cell)
        return math.sqrt(errors.through(covariance) / (signal.through(covariance) or math.inf))

    finest = finest_beam(fitted, max(cell), error_in) if signal.power.size else fitted
    beam = restoring.given_beam(result.job.parameters.outputs.sharpbeam) or finest
    if beam is finest and signal.power.size:
        log.info(f"The sharp beam is {beam}, {math.sqrt(beam.area(cell) / fitted.area(cell)):.2f} of the fitted one")
    elif beam is not finest and signal.power.size:
        _check(beam, finest, fitted, cell, error_in(beam))
    return Sharpness(beam, error_in(beam))


def finest_beam(fitted: Beam, pixel: float, error_in: Callable[[Beam], float]) -> Beam:
    """The smallest, round or of the shape of `fitted`, whose error is tolerable. It is never larger than `fitted`."""
    candidates = [fitted]
    for beam in (fitted, Beam(fitted.major, fitted.major, 0.0)):
        while True:
            beam = Beam(STEP * beam.major, STEP * beam.minor, beam.angle)
            if beam.minor < FEWEST_PIXELS * pixel or beam.major < FINEST * fitted.major:
                break
            if error_in(beam) <= TOLERATED:
                candidates.append(beam)
    return min(candidates, key=lambda beam: beam.major * beam.minor)


def _check(beam: Beam, finest: Beam, fitted: Beam, cell: tuple[float, float], error: float) -> None:
    def least_share_of(other: Beam) -> float:
        return math.sqrt(np.linalg.eigvals(np.linalg.solve(other.covariance(cell), beam.covariance(cell))).real.min())

    if least_share_of(finest) > STEP:
        return
    if error > TOLERATED:
        cause = f"the error of .sharp is about {error:.0%} of its rms"
    elif least_share_of(fitted) < FINEST:
        cause = "its detail is only the shape that the fit assumes"
    elif beam.minor < STEP * FEWEST_PIXELS * max(cell):
        cause = "the pixels are too large to sample it, which a smaller cell would mend"
    else:
        return
    log.warn("sharp-beam", f"sharpbeam is finer than the data support: {cause}. Leave it empty to get {finest}")


def is_bright(result: Result, images: Images, index: Index, plane: Array, times: float) -> Array:
    """Where a fitted beam, filled as brightly as `plane` is in the sharp one, would give so many `times` the noise."""
    assert result.sharp
    cell, fitted = result.job.grid.cell, result.planes[index]
    filled = plane * images.beam(index).area(cell) / result.sharp.beam.area(cell)
    return np.asarray(filled > times * (fitted.noise or fitted.rms))


def _write_index(result: Result, beam: Beam) -> None:
    job = result.job
    with job.images() as images:
        images.create(".sharp.alpha", like=".psf")
        images.set_beams(".sharp.alpha", beam)
        for index in job.grid.indices:
            flux, slope = (images.read(f".sharp.tt{term}", index) for term in (0, 1))
            shown = is_bright(result, images, index, flux, FOR_AN_INDEX) & images.unmasked(".sharp", index)
            shown &= job.grid.stokes[index[0]] in TOTAL_INTENSITY
            images.write(".sharp.alpha", index, restoring.ratio(slope, flux, shown))
            images.write_mask(".sharp.alpha", index, shown)
