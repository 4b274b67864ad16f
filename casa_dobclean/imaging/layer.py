"""One set of images that the loop works on, and how far each of its planes has come."""

from __future__ import annotations

import functools
import math
import zlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from casa_dobclean.casa.images import Images
from casa_dobclean.core import units
from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array, Index
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.problem import Cycle, Ending, Plane, Problem, Settings, State
from casa_dobclean.data import uv_coverage
from casa_dobclean.deconvolve.flux import measured_flux
from casa_dobclean.dobclean.dictionary import Dictionary, build_dictionary, widths_from_gaps
from casa_dobclean.imaging import beams
from casa_dobclean.imaging.checkpoint import Checkpoint, Progress, starting_points, state_key
from casa_dobclean.imaging.expected_noise import natural_noise
from casa_dobclean.imaging.gridder import Gridder
from casa_dobclean.imaging.hessians import Hessians
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.masking import Mask, covered_by
from casa_dobclean.imaging.result import PlaneResult, ResidualStatistics
from casa_dobclean.imaging.scan_errors import ScanErrorMeter

SIGNIFICANT = 5  # times the noise
REVOCABLE = (Ending.CONVERGED, Ending.EMPTY_MASK, Ending.THRESHOLD, Ending.NSIGMA)  # by another mask or residual


class Claim(NamedTuple):
    """A minor cycle's reason to stop. It holds only for the mask and the residual that it was given for."""

    ending: Ending
    mask: int  # its checksum
    peak: float  # Jy/beam on the mask, that the minor cycle expects to have left


def layers_of(job: Job, gridder: Gridder) -> list[list[Layer]]:
    """For each field, one for each Taylor term."""
    fields, meter = list[list[Layer]](), ScanErrorMeter(job, gridder.close_images)
    for number, field in enumerate(job.fields):
        images = gridder.images(field)
        covered = covered_by(field.grid, [later.grid for later in job.fields[number + 1 :]])
        mask = Mask(field, images, covered)
        hessians = Hessians(field, images, gridder, fields[0][0].hessians if fields else None)
        fields.append([Layer(field, gridder.images(field, term), mask, hessians, meter) for term in range(field.terms)])
    return fields


class Layer:
    def __init__(self, job: Job, images: Images, mask: Mask, hessians: Hessians, scan_errors: ScanErrorMeter) -> None:
        self.job, self.images, self.mask, self.term = job, images, mask, images.term or 0
        self.hessians, self.scan_errors = hessians, scan_errors
        self.claims: dict[Index, Claim] = {}
        self.progress = {index: Progress() for index in job.grid.indices}
        self.previous = Checkpoint(Path(job.prefix + ".previous"), self.term)  # what a trial may go back to
        self.is_stale = True  # whether .residual is not that of .model

    @functools.cached_property
    def live(self) -> list[Index]:
        return beams.live_planes(self.images, self.job)

    @functools.cached_property
    def beams(self) -> dict[Index, Beam]:
        return self.images.beams()

    def start_model(self) -> None:
        self.images.create(".model", like=".psf", unit="Jy/pixel")
        for index, model, progress in starting_points(self.job, self.term):
            self.progress[index] = progress
            if model.any():
                self.images.write(".model", index, model * ~self.mask.covered)

    def blank_overlap(self) -> None:
        """After a major cycle, in which CASA copies the models of later fields there."""
        for index in self.job.grid.indices if self.mask.covered.any() else ():
            self.images.write(".model", index, self.images.read(".model", index) * ~self.mask.covered)

    def results(self) -> dict[Index, PlaneResult]:
        return {index: View(self, index).result() for index in self.job.grid.indices}


class View(NamedTuple):
    """One plane of a layer."""

    layer: Layer
    place: Index

    @property
    def progress(self) -> Progress:
        return self.layer.progress[self.place]

    def uv_points(self) -> tuple[Array, Array]:
        job = self.layer.job
        return uv_coverage.uv_points(job.profile, job.grid, job.channel_of(self.place))

    def model(self) -> Array:
        return self.layer.images.read(".model", self.place)

    def residual(self) -> Array:
        """Zero where it is not data."""
        return np.where(self.layer.hessians.valid(self.place), self.layer.images.read(".residual", self.place), 0)

    def peak(self) -> float:
        """Of the residual on the mask."""
        return float(abs(self.residual()).max(where=self.layer.mask.read(self.place), initial=0))

    def ending(self) -> Ending | None:
        """Why the plane needs no further minor cycle, as its residual and its mask now stand.

        The residual may differ from the one expected by the Hessian's errors, or by what other planes have gained.
        """
        claim, progress = self.layer.claims.get(self.place), self.progress
        if progress.retries and progress.retries >= len(self.layer.hessians.errors(self.place)):
            return Ending.MISFIT
        if claim is None or claim.ending not in REVOCABLE:
            return claim.ending if claim else None
        now = self._claim(claim.ending, self.residual())
        is_as_expected = now.peak <= max(claim.peak + progress.noise, SIGNIFICANT * progress.noise)
        return claim.ending if now.mask == claim.mask and is_as_expected else None

    def claim(self, ending: Ending, residual: Array) -> None:
        self.layer.claims[self.place] = self._claim(ending, residual)

    def withdraw_claim(self, *endings: Ending) -> None:
        if (claim := self.layer.claims.get(self.place)) and claim.ending in endings:
            del self.layer.claims[self.place]

    def _claim(self, ending: Ending, residual: Array) -> Claim:
        mask = self.layer.mask.read(self.place)
        return Claim(ending, zlib.crc32(np.packbits(mask).tobytes()), float(abs(residual).max(where=mask, initial=0)))

    def store(self, model: Array, state: State) -> None:
        """A major cycle is then due."""
        self.layer.is_stale = True
        self.layer.images.write(".model", self.place, model)
        self.progress.state = state

    def record(self, cycle: int) -> None:
        size, mask, flux = abs(self.residual()), self.layer.mask.read(self.place), float(self.model().sum())
        in_mask = float(size[mask].max(initial=0)), int(mask.sum())
        self.progress.history += (Cycle(cycle, self.progress.iterations, float(size.max()), flux, *in_mask),)

    def result(self) -> PlaneResult:
        images, progress, model = self.layer.images, self.progress, self.model()
        residual, shown = images.read(".residual", self.place), images.unmasked(".residual", self.place)
        has_data, leftover, measured = self.place in self.layer.live, ResidualStatistics(), 0.0
        if has_data:
            layer, mask = self.layer, self.layer.mask
            area, allowed = layer.beams[self.place].area(layer.job.grid.cell), mask.read(self.place) | mask.covered
            leftover = ResidualStatistics.of(self.residual(), layer.hessians.valid(self.place), allowed, model, area)
            measured = measured_flux(model, *self.uv_points()) if model.any() else 0.0
        return PlaneResult(
            ending=progress.stop,
            has_data=has_data,
            iterations=progress.iterations,
            noise=progress.noise,
            widths=progress.widths,
            history=progress.history,
            components=progress.state.components,
            sketched=progress.state.sketched,
            flux=float(model.sum()),
            measured_flux=float(model.sum()) if progress.dish else measured,
            dish=progress.dish,
            rms=math.sqrt(np.mean(residual[shown] ** 2)) if shown.any() else 0.0,
            leftover=leftover,
            is_empty=not model.any(),
            stored={state_key(self.layer.job.in_cube(self.place), model): progress.to_dict()},
        )


Scene = tuple[View, ...]  # the Taylor terms of one plane


def pose(scene: Scene) -> Problem:
    (layer, index), progress = scene[0], scene[0].progress
    job, hessians = layer.job, layer.hessians
    (uv, weight), valid = scene[0].uv_points(), hessians.valid(index)
    hessian, mask = hessians.at(index, uv), layer.mask.read(index) & valid
    angle, noise = _angle_in_pixels(job, layer.beams[index]), natural_noise(job, layer.images, index)
    planes = [Plane(v.residual(), v.model(), hessian, mask, valid, uv, angle, noise, weight) for v in scene]
    planes[0] = replace(planes[0], scan_errors=layer.scan_errors.of(job, index, [plane.model for plane in planes]))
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
        has_pedestal=job.has_pedestal,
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
