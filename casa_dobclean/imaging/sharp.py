""".sharp: the fitted sky in the finest beam that the data support."""

from __future__ import annotations

import functools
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
from casa_dobclean.dobclean.dictionary import longest_baseline
from casa_dobclean.imaging import restoring
from casa_dobclean.imaging.result import Result, Sharpness
from casa_dobclean.imaging.uncertainty import is_positive, plane_of, posterior_of

OF_THE_PEAKS = 0.04  # the rms error that is tolerated, over the image's rms
# To tell a shape from a Gaussian of the same size takes a signal that grows as the fourth power of the resolution.
FOR_A_SHAPE = 5.0  # times the noise, at the fitted beam
FINEST = 0.3  # of the fitted beam, along any axis: finer detail is only the shape that the fit assumes
FEWEST_PIXELS = 2.0  # across the half maximum
PRECISION = 1.03  # to which the finest beam is found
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
    posteriors = list(filter(None, (posterior_of(result, images, index) for index in chosen)))
    given = restoring.given_beam(result.job.parameters.outputs.sharpbeam)
    if not posteriors:
        return Sharpness(given or fitted, 0.0)

    signal = max(posterior.typical_signal(fitted.covariance(cell)) for posterior in posteriors)

    @functools.cache
    def error_in(beam: Beam) -> float:
        variance, power = np.sum([posterior.error_sums(beam.covariance(cell)) for posterior in posteriors], axis=0)
        return min(math.sqrt(variance / (power + 1e-300)), 1.0)

    def objection(beam: Beam) -> str:
        if signal * (beam.area(cell) / fitted.area(cell)) ** 2 < FOR_A_SHAPE:
            return f"the typical emission is only {signal:.0f} times the noise"
        return f"the error of .sharp is {error_in(beam):.0%} of its rms" * (error_in(beam) > OF_THE_PEAKS)

    finest = finest_beam(fitted, max(cell), lambda beam: not objection(beam))
    if given:
        _check(given, finest, fitted, cell, objection(given))
    else:
        log.info(
            f"The sharp beam is {finest}, {math.sqrt(finest.area(cell) / fitted.area(cell)):.2f} of the fitted one"
        )
    return Sharpness(given or finest, error_in(given or finest))


def finest_beam(fitted: Beam, pixel: float, is_supported: Callable[[Beam], bool]) -> Beam:
    """The smallest that is supported, round or of the shape of `fitted`. It is never larger than `fitted`."""
    best = fitted
    for ratio, angle in ((fitted.minor / fitted.major, fitted.angle), (1.0, 0.0)):
        low = max(FINEST * fitted.major, FEWEST_PIXELS * pixel / ratio)
        high, major = math.sqrt(best.major * best.minor / ratio), low
        while PRECISION * low < high:  # bisection, which starts where it most often ends
            if is_supported(trial := Beam(major, ratio * major, angle)):
                best, high = trial, major
            else:
                low = major
            major = math.sqrt(low * high)
    return best


def _check(beam: Beam, finest: Beam, fitted: Beam, cell: tuple[float, float], objection: str) -> None:
    def least_share_of(other: Beam) -> float:
        return math.sqrt(np.linalg.eigvals(np.linalg.solve(other.covariance(cell), beam.covariance(cell))).real.min())

    if PRECISION * least_share_of(finest) > 1:
        return
    if objection:
        cause = objection
    elif PRECISION * least_share_of(fitted) < FINEST:
        cause = "its detail is only the shape that the fit assumes"
    elif PRECISION * beam.minor < FEWEST_PIXELS * max(cell):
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
