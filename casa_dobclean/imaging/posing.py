"""From a run's images and parameters to the arrays and settings that the minor cycle takes."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from casa_dobclean.casa.images import Images
from casa_dobclean.core import units
from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array, Index
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.problem import Plane, Settings
from casa_dobclean.data import uv_coverage
from casa_dobclean.dobclean.dictionary import Dictionary, build_dictionary, widths_from_gaps
from casa_dobclean.imaging.checkpoint import Progress
from casa_dobclean.imaging.expected_noise import natural_noise
from casa_dobclean.imaging.hessians import Hessians
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.masking import Mask
from casa_dobclean.operators.hessian import Response

# How far the response is trusted at first, and after each rise in the misfit. A mosaic's leaves out the sidelobes of
# the primary beams. In a wide field the far sidelobes of the PSF differ from place to place by about their size.
PSF_ERRORS = (Settings.psf_error, 0.1, 0.7)
DIRECT_ERRORS = (2e-5, *PSF_ERRORS[1:])  # single precision
MOSAIC_ERRORS = (0.05, 0.3, 0.7, 0.95)
WIDE_FIELD_ERRORS = (0.5, 0.7, 0.95)


class ProblemSetup:
    """Reads the planes of one layer."""

    def __init__(self, job: Job, images: Images, mask: Mask, optics: Hessians) -> None:
        self.job, self.images, self._mask, self.optics = job, images, mask, optics

    def plane(self, index: Index) -> Plane:
        """Without its `response`."""
        job, images = self.job, self.images
        psf = self.optics.psfs(index[1])[0]
        valid, noise = self.valid(index), natural_noise(job, images, index)
        uv, uv_weight = self.uv_points(index)
        residual = np.where(valid, images.read(".residual", index), 0)
        model, mask = images.read(".model", index), self._mask.read(index) & valid
        angle, errors = _angle_in_pixels(job, self.beams[index]), self.optics.scan_errors if index == (0, 0) else None
        return Plane(residual, model, psf, mask, valid, uv, angle, noise, uv_weight, scan_errors=errors)

    def uv_points(self, index: Index) -> tuple[Array, Array]:
        return uv_coverage.uv_points(self.job.profile, self.job.grid, self.job.channel_of(index))

    def valid(self, index: Index) -> Array:
        """Where the residual is data. Only in a mosaic does pblimit do more than hide it."""
        gridding = self.job.parameters.gridding
        if gridding.gridder != "mosaic":
            return np.ones(self.job.grid.shape, bool)
        return self.images.unmasked(".residual", index) & (self.images.read(".pb", index) > abs(gridding.pblimit))

    def psf_errors(self, index: Index) -> tuple[float, ...]:
        gridder = self.job.parameters.gridding.gridder
        if gridder == "standard":
            return DIRECT_ERRORS if self.optics.gridder.is_exact else PSF_ERRORS
        if gridder != "mosaic":
            return WIDE_FIELD_ERRORS
        # CASA does not pad a mosaic, so where the beams reach the edge it folds in sidelobes that the response lacks.
        valid = self.valid(index)
        return MOSAIC_ERRORS[1:] if valid[[0, -1]].any() or valid[:, [0, -1]].any() else MOSAIC_ERRORS

    @functools.cached_property
    def beams(self) -> dict[Index, Beam]:
        return self.images.beams()


class Problem:
    """One plane as it stands. Its arrays are read when they are first asked for."""

    def __init__(self, poser: ProblemSetup, index: Index, progress: Progress) -> None:
        self._poser, self.index, self.state, self.ending = poser, index, progress.state, progress.stop
        self.job, self.images, self.beam = poser.job, poser.images, poser.beams[index]
        self.settings = settings_of(poser.job, index, progress, poser.psf_errors(index))
        if self.images.term:
            self.settings = dataclasses.replace(self.settings, positive=False)

    @functools.cached_property
    def plane(self) -> Plane:
        if self.job.terms > 1 or (response := self.response) is None:
            return self._arrays
        return dataclasses.replace(self._arrays, response=lambda model: response(model[None])[0])

    @functools.cached_property
    def response(self) -> Response | None:
        return self._poser.optics.response(self.index, self._arrays.valid, self._arrays.uv)

    @functools.cached_property
    def _arrays(self) -> Plane:
        return self._poser.plane(self.index)


def settings_of(job: Job, index: Index, progress: Progress, errors: tuple[float, ...] = PSF_ERRORS) -> Settings:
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
