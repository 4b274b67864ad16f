"""From a run's images and parameters to the arrays and settings that the minor cycle takes."""

from __future__ import annotations

import math

from casa_dobclean.casa.images import Images
from casa_dobclean.core import units
from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array, Index
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.problem import Plane, Problem, Settings
from casa_dobclean.data import uv_coverage
from casa_dobclean.dobclean.dictionary import Dictionary, build_dictionary, widths_from_gaps
from casa_dobclean.imaging.checkpoint import Progress
from casa_dobclean.imaging.expected_noise import natural_noise
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.layer import Scene


def pose(scene: Scene) -> Problem:
    (layer, index), progress = scene[0], scene[0].progress
    job, hessians = layer.job, layer.hessians
    (uv, weight), valid = scene[0].uv_points(), hessians.valid(index)
    hessian, mask = hessians.at(index, uv), layer.mask.read(index) & valid
    angle, noise = _angle_in_pixels(job, layer.beams[index]), natural_noise(job, layer.images, index)
    errors = hessians.scan_errors if index == (0, 0) else None
    planes = [Plane(v.residual(), v.model(), hessian, mask, valid, uv, angle, noise, weight, errors) for v in scene]
    return Problem(planes, settings_of(job, index, progress, hessians.errors(index)), progress.state)


def settings_of(
    job: Job, index: Index, progress: Progress, errors: tuple[float, ...] = (Settings.psf_error,)
) -> Settings:
    solver = job.parameters.solver
    automatic = job.grid.stokes[index[0]] in TOTAL_INTENSITY and not job.parameters.geometry.is_cube
    pixel = math.sqrt(math.prod(job.grid.cell))
    widths = {units.convert(w, units.ANGLES) / pixel if isinstance(w, str) else w for w in solver.widths}
    return Settings(
        refit=solver.refit,
        positive=automatic if solver.positive == "auto" else solver.positive,
        nangles=solver.nangles,
        widths=tuple(sorted(widths)),
        gain=solver.gain,
        niter=math.inf if solver.niter < 0 else max(solver.niter - progress.iterations, 0),
        threshold=solver.threshold,
        nsigma=solver.nsigma,
        psf_error=errors[min(progress.retries, len(errors) - 1)],
        strict=solver.positive is True,
    )


def dictionary_of(job: Job, images: Images, index: Index) -> Dictionary:
    """The dictionary that the minor cycle uses for this plane."""
    settings, beam = settings_of(job, index, Progress()), images.beams().get(index)
    widths = settings.widths or widths_from_gaps(uv_of(job, index), job.grid.shape, settings.nangles)
    return build_dictionary(widths, settings.nangles, _angle_in_pixels(job, beam) if beam else 0.0)


def uv_of(job: Job, index: Index) -> Array:
    """(2, n) cycles per pixel."""
    return uv_coverage.uv_points(job.profile, job.grid, job.channel_of(index))[0]


def _angle_in_pixels(job: Job, beam: Beam) -> float:
    return Beam.from_covariance(beam.covariance(job.grid.cell), (1, 1)).angle
