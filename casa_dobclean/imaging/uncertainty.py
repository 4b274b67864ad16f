"""The errors of a finished model: .model.error, .sharp.error, .sharp.mask, and each plane's sources."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from casa_dobclean.casa import restore
from casa_dobclean.casa.coordinates import to_pixels
from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.names import MODEL_ERROR, SHARP_ERROR, SHARP_MASK
from casa_dobclean.core.problem import Plane, image_noise, no_components
from casa_dobclean.data import uv_coverage
from casa_dobclean.deconvolve.gaussians.coverage import Coverage
from casa_dobclean.deconvolve.gaussians.shapes import CENTRE
from casa_dobclean.deconvolve.uncertainty.gaussians import DRAWS, OPEN
from casa_dobclean.deconvolve.uncertainty.noise_spectrum import NoiseSpectrum
from casa_dobclean.deconvolve.uncertainty.posterior import GainErrors, Posterior
from casa_dobclean.imaging import restoring
from casa_dobclean.imaging.checkpoint import Progress
from casa_dobclean.imaging.expected_noise import natural_noise
from casa_dobclean.imaging.gridder import Gridder
from casa_dobclean.imaging.hessians import Hessians
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.layer import settings_of
from casa_dobclean.imaging.modelling import OVERLAP, run_length
from casa_dobclean.imaging.result import Result
from casa_dobclean.operators import nufft
from casa_dobclean.operators.hessian import PsfHessian

SIGNIFICANT = 3.0  # a pixel of .sharp over its error
RIM_GAIN = 0.2  # of a pointing's primary beam, across `DataSummary.primary_beam`
SAMPLED_WELL = 0.25  # uv points for each row of the data, from which the sample has all of their tracks
MOST_PLACES = 64  # over which a region's coverage is averaged


def add_errors(result: Result) -> Result:
    """Returns the result with its sources. A plane without data keeps errors of zero."""
    job, planes, scale = result.job, dict(result.planes), flux_scale_error(result)
    with job.images() as images:
        hessians = Hessians(job, images, _FinishedGridder(job, images))
        images.create(MODEL_ERROR, unit="Jy/pixel")
        if result.sharp:
            images.create(SHARP_ERROR, unit="Jy/beam")
            images.set_beams(SHARP_ERROR, result.sharp.beam)
            images.create(SHARP_MASK, like=".psf")
        gains = _gain_errors(result, images)
        for index in result.live:
            if not (posterior := posterior_of(result, images, index, hessians)):
                continue
            model = images.read(".model", index)
            images.write(MODEL_ERROR, index, np.sqrt(posterior.variance() + (gains.share + scale**2) * model**2))
            if result.sharp:
                beam, sharp = result.sharp.beam, images.read(".sharp", index)
                variance = beam.area(job.grid.cell) ** 2 * posterior.variance(beam.covariance(job.grid.cell))
                error = np.sqrt(variance + gains.share * sharp**2)
                images.write(SHARP_ERROR, index, np.hypot(error, scale * sharp))
                images.write(SHARP_MASK, index, (abs(sharp) > SIGNIFICANT * error) & (error > 0))
            sources = gains.added_to(posterior.sources(images.read(".pb", index)), scale)
            planes[index] = replace(planes[index], sources=sources)
    return replace(result, planes=planes)


class _FinishedGridder(Gridder):
    """Gives a wide PSF with no further pass over the data, and with none of the negative weights of a gridded one."""

    def __init__(self, job: Job, images: Images) -> None:
        super().__init__(job)
        self._products = images

    def wide_psfs(self, channel: int) -> Array:
        job, psf = self._job, self._products.read(".psf", (0, channel), np.float32)
        coverage = Coverage.of(psf, *uv_coverage.uv_points(job.profile, job.grid, job.channel_of((0, channel))))
        if coverage.weight.size >= SAMPLED_WELL * job.profile.rows:
            return nufft.point_response(coverage.uv[0], coverage.uv[1], coverage.weight, job.grid.shape)[None]
        # Bohman's window has a positive spectrum, and fills only gaps that so many data do not leave.
        x, y = (np.pi * abs(np.arange(side) - side // 2) / (side // 2) for side in psf.shape)
        window = np.outer(*((1 - each / np.pi) * np.cos(each) + np.sin(each) / np.pi for each in (x, y)))
        return _padded(psf * window.astype(np.float32))[None]


def _padded(psf: Array) -> Array:
    return np.pad(psf, [(side - side // 2, side // 2) for side in psf.shape])


def flux_scale_error(result: Result) -> float:
    """What the stations' lasting errors of amplitude leave in their mean, which no fit can know."""
    return float(result.gains.get("scaleerror", 0.0))


def _gain_errors(result: Result, images: Images) -> GainErrors:
    grid = result.job.grid
    beam = (result.sharp.beam if result.sharp else restore.common_beam(images)).covariance(grid.cell)
    if not result.sky_errors:
        return GainErrors(no_components(), np.zeros((0, 6, 1)), np.zeros(grid.shape), beam)
    patches, x, y = result.sky_errors.patches, -1 / grid.cell[0], 1 / grid.cell[1]
    in_pixels, middle = np.array([1, x, y, x * x, x * y, y * y]), np.array(grid.shape) // 2
    rows = in_pixels * np.column_stack([patches.flux, patches.centre, patches.covariance.reshape(-1, 4)[:, [0, 1, 3]]])
    rows[:, CENTRE] += middle
    inside = ((rows[:, CENTRE] >= 0) & (rows[:, CENTRE] < grid.shape)).all(axis=1)
    channels = range(len(grid.frequencies))
    model = np.asarray(sum(images.read(".model", (0, channel)) for channel in channels)) / len(channels)
    changes = in_pixels[:, None] * result.sky_errors.draws(OPEN, DRAWS, result.selfcal.get("position", True))
    return GainErrors(rows[inside], changes[inside], model, beam)


def is_positive(job: Job, index: Index) -> bool:
    return settings_of(job, index, Progress()).positive


def plane_of(job: Job, images: Images, index: Index) -> tuple[Plane, Coverage]:
    """From the products alone, so its PSF is zero beyond the image's edge."""
    gridding = job.parameters.gridding
    valid = np.ones(job.grid.shape, bool)
    if job.parameters.applies_beam:
        valid = images.unmasked(".residual", index) & (images.read(".pb", index) > abs(gridding.pblimit))
    uv, weight = uv_coverage.uv_points(job.profile, job.grid, job.channel_of(index))
    psf, residual = images.read(".psf", index, np.float32), np.where(valid, images.read(".residual", index), 0)
    model, noise = images.read(".model", index), natural_noise(job, images, index)
    return Plane(residual, model, PsfHessian(_padded(psf)[None]), valid, valid, uv, 0.0, noise, weight), Coverage.of(
        psf, uv, weight
    )


def posterior_of(result: Result, images: Images, index: Index, hessians: Hessians | None = None) -> Posterior | None:
    """None if the plane has no data. Without `hessians` only its quick estimates hold."""
    job, fitted = result.job, result.planes[index]
    plane, coverage = plane_of(job, images, index)
    if not (coverage.weight.size and plane.residual.any()):
        return None
    if hessians:
        plane = replace(plane, hessian=hessians.at(index, plane.uv))
    # .residual may hold calibration errors that the fit has taken out.
    if 0 < fitted.noise < (shown := image_noise(plane.residual, plane.valid)):
        plane = replace(plane, residual=plane.residual * fitted.noise / shown)
    noise = NoiseSpectrum.of(plane, coverage).times(_cost_of_the_spectrum(job, index))
    is_mosaic = job.parameters.gridding.has_beams and job.profile.primary_beam
    local = _coverage_by_place(job, index, plane, coverage) if is_mosaic else None
    return Posterior(plane, fitted.state, is_positive(job, index), coverage, noise, local, _shared(job, images, index))


def _shared(job: Job, images: Images, index: Index) -> float:
    """How many channels a jointly fitted one has learnt from: the gain in variance of a filter matched to its lines."""
    if (length := run_length(job)) == 1:
        return 1.0
    first = index[1] // length * length
    channels = range(max(first - OVERLAP, 0), min(first + length + OVERLAP, len(job.grid.frequencies)))
    own, count = images.read(".model", index), 0.0
    for other in (images.read(".model", (index[0], channel)) for channel in channels):
        # The likeness of two channels falls as the root of a Gaussian line's profile, whose square the filter sums.
        count += (np.vdot(own, other) ** 2 / (np.vdot(own, own) * np.vdot(other, other) or np.inf)) ** 2
    return max(count, 1.0)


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
