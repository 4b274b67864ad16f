"""One set of images that the loop works on, and how far each of its planes has come."""

from __future__ import annotations

import functools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.endings import Cycle
from casa_dobclean.deconvolve import State
from casa_dobclean.imaging import beams
from casa_dobclean.imaging.checkpoint import Checkpoint
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.masking import Mask
from casa_dobclean.imaging.posing import Poser, Problem
from casa_dobclean.imaging.progress import Progress
from casa_dobclean.imaging.result import PlaneResult
from casa_dobclean.imaging.starting import starting_points, state_key


class Layer:
    def __init__(self, job: Job) -> None:
        self.job, self.images = job, job.images()
        self.mask = Mask(job, self.images)
        self.poser = Poser(job, self.images, self.mask)
        self.progress = {index: Progress() for index in job.grid.indices}
        self.previous = Checkpoint(Path(job.prefix + ".previous"))  # the models that a trial may go back to
        self.is_stale = True  # whether .residual is not that of .model

    @functools.cached_property
    def live(self) -> list[Index]:
        """The planes that hold data and need a model."""
        return [index for index in beams.live_planes(self.images, self.job.grid) if index[1] not in self.job.idle]

    def start_model(self) -> None:
        self.images.create(".model", like=".psf", unit="Jy/pixel")
        for index, model, progress in starting_points(self.job):
            self.progress[index] = progress
            if model.any():
                self.images.write(".model", index, model)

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
        """Zero where it is masked."""
        images = self.layer.images
        return np.where(images.unmasked(".residual", self.place), images.read(".residual", self.place), 0)

    def store(self, model: Array, state: State) -> None:
        """A major cycle is then due."""
        self.layer.is_stale = True
        self.layer.images.write(".model", self.place, model)
        self.progress.state = state

    def record(self, cycle: int) -> None:
        peak, flux = float(abs(self.residual()).max()), float(self.model().sum())
        self.progress.history += (Cycle(cycle, self.progress.iterations, peak, flux),)

    def result(self) -> PlaneResult:
        images, progress, model = self.layer.images, self.progress, self.model()
        residual = images.read(".residual", self.place)[images.unmasked(".residual", self.place)]
        return PlaneResult(
            ending=progress.stop,
            has_data=self.place in self.layer.live,
            iterations=progress.iterations,
            noise=progress.noise,
            widths=progress.widths,
            history=progress.history,
            components=progress.state.components,
            flux=float(model.sum()),
            rms=math.sqrt(np.mean(residual**2)) if residual.size else 0.0,
            is_empty=not model.any(),
            stored={state_key(self.layer.job.in_cube(self.place), model): progress.to_dict()},
        )
