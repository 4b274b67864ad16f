"""The errors of a finished model: .model.error, .sharp.error, .sharp.mask, and each plane's sources."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from casa_dobclean.casa.coordinates import to_pixels
from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.names import MODEL_ERROR, SHARP_ERROR, SHARP_MASK
from casa_dobclean.core.problem import Plane, image_noise
from casa_dobclean.data import uv_coverage
from casa_dobclean.deconvolve.gaussians.coverage import Coverage
from casa_dobclean.deconvolve.uncertainty.noise_spectrum import NoiseSpectrum
from casa_dobclean.deconvolve.uncertainty.posterior import Posterior
from casa_dobclean.deconvolve.uncertainty.sources import MeasuredSource
from casa_dobclean.imaging import restoring
from casa_dobclean.imaging.checkpoint import Progress
from casa_dobclean.imaging.expected_noise import natural_noise
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.layer import settings_of
from casa_dobclean.imaging.result import Result
from casa_dobclean.operators.hessian import PsfHessian

SIGNIFICANT = 3.0  # a pixel of .sharp over its error
RIM_GAIN = 0.2  # of a pointing's primary beam, across `DataSummary.primary_beam`
MOST_PLACES = 64  # over which a region's coverage is averaged


def add_errors(result: Result) -> Result:
    """Returns the result with its sources. A plane without data keeps errors of zero."""
    job, planes, scale = result.job, dict(result.planes), flux_scale_error(result)
    with job.images() as images:
        images.create(MODEL_ERROR, unit="Jy/pixel")
        if result.sharp:
            images.create(SHARP_ERROR, unit="Jy/beam")
            images.set_beams(SHARP_ERROR, result.sharp.beam)
            images.create(SHARP_MASK, like=".psf")
        for index in result.live:
            if not (posterior := posterior_of(result, images, index)):
                continue
            model = images.read(".model", index)
            images.write(MODEL_ERROR, index, np.sqrt(posterior.variance() + (scale * model) ** 2))
            if result.sharp:
                beam, sharp = result.sharp.beam, images.read(".sharp", index)
                error = beam.area(job.grid.cell) * np.sqrt(posterior.variance(beam.covariance(job.grid.cell)))
                images.write(SHARP_ERROR, index, np.hypot(error, scale * sharp))
                images.write(SHARP_MASK, index, (abs(sharp) > SIGNIFICANT * error) & (error > 0))
            sources = posterior.sources(images.read(".pb", index))
            planes[index] = replace(planes[index], sources=tuple(_with_scale_error(each, scale) for each in sources))
    return replace(result, planes=planes)


def flux_scale_error(result: Result) -> float:
    """What the stations' lasting errors of amplitude leave in their mean, which no fit can know."""
    return float(result.gains.get("scaleerror", 0.0))


def _with_scale_error(source: MeasuredSource, scale: float) -> MeasuredSource:
    return replace(source, covariance=source.covariance + np.diag([(scale * source.values[0]) ** 2, 0, 0, 0, 0, 0]))


def is_positive(job: Job, index: Index) -> bool:
    return settings_of(job, index, Progress()).positive


def plane_of(job: Job, images: Images, index: Index) -> tuple[Plane, Coverage]:
    """From the products alone, so its PSF is zero beyond the image's edge."""
    gridding, (nx, ny) = job.parameters.gridding, job.grid.shape
    valid = np.ones(job.grid.shape, bool)
    if job.parameters.applies_beam:
        valid = images.unmasked(".residual", index) & (images.read(".pb", index) > abs(gridding.pblimit))
    uv, weight = uv_coverage.uv_points(job.profile, job.grid, job.channel_of(index))
    psf, residual = images.read(".psf", index, np.float32), np.where(valid, images.read(".residual", index), 0)
    wide = np.pad(psf, [(nx - nx // 2, nx // 2), (ny - ny // 2, ny // 2)])
    model, noise = images.read(".model", index), natural_noise(job, images, index)
    return Plane(residual, model, PsfHessian(wide[None]), valid, valid, uv, 0.0, noise, weight), Coverage.of(
        psf, uv, weight
    )


def posterior_of(result: Result, images: Images, index: Index) -> Posterior | None:
    """None if the plane has no data."""
    job, fitted = result.job, result.planes[index]
    plane, coverage = plane_of(job, images, index)
    if not (coverage.weight.size and plane.residual.any()):
        return None
    # .residual may hold calibration errors that the fit has taken out.
    if 0 < fitted.noise < (shown := image_noise(plane.residual, plane.valid)):
        plane = replace(plane, residual=plane.residual * fitted.noise / shown)
    noise = NoiseSpectrum.of(plane, coverage).times(_cost_of_the_spectrum(job, index))
    is_mosaic = job.parameters.gridding.has_beams and job.profile.primary_beam
    local = _coverage_by_place(job, index, plane, coverage) if is_mosaic else None
    return Posterior(plane, fitted.state, is_positive(job, index), coverage, noise, local)


def _cost_of_the_spectrum(job: Job, index: Index) -> float:
    """How much the other Taylor terms raise the noise of the first."""
    if job.terms == 1:
        return 1.0
    hessian = restoring.spectral_hessian(job, index)
    return math.sqrt(max(np.linalg.pinv(hessian, rcond=1e-12)[0, 0] * hessian[0, 0], 1))


def _coverage_by_place(job: Job, index: Index, plane: Plane, coverage: Coverage) -> Callable[[Array], Coverage]:
    """In a mosaic, each place is seen by the baselines of the pointings near it."""
    profile, pointings = job.profile, list(job.profile.directions)
    centres = np.array([to_pixels(job.grid, profile.directions[pointing]) for pointing in pointings])
    numbers = np.zeros(len(profile.sample))
    for number, (dataset, field) in enumerate(pointings):
        numbers[(profile.sample.dataset == dataset) & (profile.sample.field == field)] = number
    # The numbers take the place of the weights, to go through the same choice of samples.
    numbered = replace(profile, sample=replace(profile.sample, weight=numbers))
    numbers = uv_coverage.uv_points(numbered, job.grid, job.channel_of(index))[1].astype(int)
    names, kept = (abs(uv[0]) + 1j * abs(uv[1]) for uv in (plane.uv, coverage.uv))
    order = np.argsort(names, kind="stable")
    owners = numbers[order[np.searchsorted(names[order], kept)]]

    def coverage_at(places: Array) -> Coverage:
        offsets = (places[:: math.ceil(len(places) / MOST_PLACES), None] - centres) * job.grid.cell
        squared = RIM_GAIN ** np.minimum(8 * (offsets**2).sum(axis=2) / profile.primary_beam**2, 30)
        share = (squared / squared.sum(axis=1, keepdims=True)).mean(axis=0)[owners]
        share /= coverage.weight @ share
        variance = coverage.variance * share  # the noise is flat
        return Coverage(coverage.uv, coverage.weight * share, variance * coverage.variance.sum() / variance.sum())

    return coverage_at
