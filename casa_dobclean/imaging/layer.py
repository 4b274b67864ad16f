"""One set of images that the loop works on, and how far each of its planes has come."""

from __future__ import annotations

import functools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.endings import Cycle
from casa_dobclean.core.problem import State, image_noise
from casa_dobclean.deconvolve.flux import measured_flux
from casa_dobclean.imaging import beams
from casa_dobclean.imaging.checkpoint import Checkpoint, Progress, starting_points, state_key
from casa_dobclean.imaging.gridder import Gridder
from casa_dobclean.imaging.hessians import Hessians
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.masking import Mask, covered_by
from casa_dobclean.imaging.posing import Problem, ProblemSetup
from casa_dobclean.imaging.result import PlaneResult, ResidualStatistics


def layers_of(job: Job, gridder: Gridder) -> list[list[Layer]]:
    """For each field, one for each Taylor term."""
    fields: list[list[Layer]] = []
    for number, field in enumerate(job.fields):
        images = gridder.images(field)
        covered = covered_by(field.grid, [later.grid for later in job.fields[number + 1 :]])
        mask, optics = (
            Mask(field, images, covered),
            Hessians(field, images, gridder, fields[0][0].poser.optics if fields else None),
        )
        fields.append([Layer(field, gridder.images(field, term), mask, optics) for term in range(field.terms)])
    return fields


class Layer:
    def __init__(self, job: Job, images: Images, mask: Mask, optics: Hessians) -> None:
        self.job, self.images, self.mask, self.term = job, images, mask, images.term or 0
        self.poser = ProblemSetup(job, images, mask, optics)
        self.progress = {index: Progress() for index in job.grid.indices}
        self.previous = Checkpoint(Path(job.prefix + ".previous"), self.term)  # what a trial may go back to
        self.is_stale = True  # whether .residual is not that of .model

    @functools.cached_property
    def live(self) -> list[Index]:
        return beams.live_planes(self.images, self.job)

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

    def problem(self) -> Problem:
        return Problem(self.layer.poser, self.place, self.progress)

    def model(self) -> Array:
        return self.layer.images.read(".model", self.place)

    def residual(self) -> Array:
        """Zero where it is not data."""
        return np.where(self.layer.poser.valid(self.place), self.layer.images.read(".residual", self.place), 0)

    def significance(self) -> float:
        """The residual's peak on the mask, over its rms."""
        residual = self.residual()
        peak = float(abs(residual[self.layer.mask.read(self.place)]).max(initial=0))
        return peak / (image_noise(residual, self.layer.poser.valid(self.place)) or 1)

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
            poser, mask = self.layer.poser, self.layer.mask
            area, allowed = poser.beams[self.place].area(poser.job.grid.cell), mask.read(self.place) | mask.covered
            leftover = ResidualStatistics.of(self.residual(), poser.valid(self.place), allowed, model, area)
            measured = measured_flux(model, *poser.uv_points(self.place)) if model.any() else 0.0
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
            measured_flux=measured,
            rms=math.sqrt(np.mean(residual[shown] ** 2)) if shown.any() else 0.0,
            leftover=leftover,
            is_empty=not model.any(),
            stored={state_key(self.layer.job.in_cube(self.place), model): progress.to_dict()},
        )
