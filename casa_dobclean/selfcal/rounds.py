"""One round of self-calibration: solve against a model, apply, and image again."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import fft, ndimage

from casa_dobclean.casa.calibration import Copy
from casa_dobclean.casa.imager import Imager, plan_grid
from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.core.samples import Samples
from casa_dobclean.core.selfcal_steps import Solve
from casa_dobclean.deconvolve import State, hogbom, image_noise
from casa_dobclean.imaging.comparison import Sampler
from casa_dobclean.imaging.job import Inheritance, Job
from casa_dobclean.imaging.loop import Loop
from casa_dobclean.imaging.posing import Problem
from casa_dobclean.observation import gridder_input
from casa_dobclean.observation.profile import profile_data

CLEAR_PEAK = 4.5  # times the residual's rms
MOST_PEAKS = 100
MOST_DRIFT = 3.0  # pixels


@dataclass(frozen=True)
class Round:
    """A calibration and the image that it gave."""

    folder: Path  # holds its images, and the tables that it solved
    samples: Samples | None  # None if no data were left
    count: int  # visibilities left
    flux: float
    windows: int = 1  # spectral windows in a MeasurementSet
    tables: dict[str, list[str]] = dataclasses.field(default_factory=dict)  # by mode, one for each MeasurementSet
    solved: dict[str, int] = dataclasses.field(default_factory=dict)  # by mode, the number of solutions
    phase_interval: str = ""

    @property
    def chi2(self) -> float:
        if self.samples is None:
            return math.inf
        return float(np.mean(self.samples.weight * abs(self.samples.data - self.samples.model) ** 2) / 2)

    @property
    def score(self) -> float:
        """Chi-squared per degree of freedom left: gains that only fit the noise do not lower it."""
        freedom = 1 - sum(self.solved.values()) / max(2 * self.count, 1)
        return self.chi2 / freedom if freedom > 0 else math.inf


class Calibrator:
    """Every round solves from the raw data of the copies, so no round's errors or flags carry into the next."""

    def __init__(self, parameters: Parameters, paths: list[str], scratch: Path) -> None:
        self.copies = [Copy(parameters, dataset, path) for dataset, path in enumerate(paths)]
        self.on_copies = parameters.replace(vis=paths, datacolumn="corrected", timerange=[""] * len(paths))
        stokes = (
            parameters.geometry.stokes if parameters.geometry.stokes in ("pseudoI", "RR", "LL", "XX", "YY") else "I"
        )
        self._imaging = self.on_copies.replace(stokes=stokes, calcpsf=True, calcres=True, interactive=False)
        self._scratch, self._made = scratch, 0
        self._position_lost = False
        self._grid = plan_grid(self._imaging, str(scratch))

    def as_given(self) -> Round:
        """The data as they are, with `startmodel` if there is one, or else with their own image."""
        return self._image(self._new_folder(), niter=0 if self._imaging.continuing.startmodel else -1, start=True)

    def point(self) -> Round:
        """A point at the image's centre, as bright as the shortest baselines."""
        self._position_lost = True
        blank = self._image(self._new_folder(), niter=0)
        assert blank.samples is not None
        distance, amplitude = blank.samples.distance, abs(blank.samples.data)
        flux = float(np.median(amplitude[distance <= np.percentile(distance, 10)]))
        model = np.zeros(self._grid.shape)
        model[model.shape[0] // 2, model.shape[1] // 2] = flux
        with Images(blank.folder / "image") as images:
            for channel in range(len(self._grid.frequencies)):
                images.write(".model", (0, channel), model)
        samples = dataclasses.replace(blank.samples, model=np.full(len(distance), flux, complex))
        return dataclasses.replace(blank, samples=samples, flux=flux)

    def advance(
        self, last: Round, solve: Solve, niter: int = -1, before: Round | None = None, lead: float = 0
    ) -> Round:
        """Solve against the model of `last`, carried on by `lead` times its change since `before`."""
        folder = self._new_folder()
        self._predict(last, before if lead else None, lead)
        tables, solved = dict(last.tables), dict(last.solved)
        phase_interval = solve.interval if solve.mode == "p" else last.phase_interval
        for mode, interval in [("p", phase_interval)] * bool(phase_interval) + [solve] * (solve.mode == "ap"):
            others = [paths for other, paths in tables.items() if other != mode]
            tables[mode] = [str(folder / f"{mode}{dataset}") for dataset in range(len(self.copies))]
            counts = [
                copy.solve(tables[mode][dataset], mode, interval, [paths[dataset] for paths in others])
                for dataset, copy in enumerate(self.copies)
            ]
            if not all(counts):
                return Round(folder, None, 0, 0.0)
            solved[mode] = sum(counts) * (1 if mode == "p" or phase_interval else 2)
        self.apply(tables)
        result = self._image(folder, niter)
        return dataclasses.replace(result, tables=tables, solved=solved, phase_interval=phase_interval)

    def apply(self, tables: dict[str, list[str]]) -> None:
        for dataset, copy in enumerate(self.copies):
            copy.apply([paths[dataset] for paths in tables.values()])

    def keep_images_of(self, *rounds: Round) -> None:
        for image in self._scratch.glob("round*/image.*"):
            if all(image.parent != each.folder for each in rounds):
                shutil.rmtree(image)

    def _new_folder(self) -> Path:
        self._made += 1
        folder = self._scratch / f"round{self._made}"
        folder.mkdir(parents=True)
        return folder

    def _image(self, folder: Path, niter: int, start: bool = False) -> Round:
        limits = [limit for limit in (niter, self._imaging.solver.niter or -1) if limit >= 0]
        p = self._imaging.replace(niter=min(limits, default=-1), startmodel=self._imaging.continuing.startmodel * start)
        profile = profile_data(p.selection, p.geometry.stokes)
        if not profile.count:
            return Round(folder, None, 0, 0.0)
        prefix = str(folder / "image")
        gridded = gridder_input.prepare(p, profile, self._grid, prefix)
        job = Job(p, profile, self._grid, prefix, None, Inheritance(), gridded)
        with Loop(job) as loop:
            loop.start()
            loop.deconvolve()
            if p.solver.niter:
                loop.alter(_with_clear_peaks)
            result = loop.finish()
        flux = sum(plane.flux for plane in result.planes.values())
        windows = math.ceil(len(profile.weights) / len(p.selection.vis))
        return Round(folder, Sampler(job).samples(), profile.count, flux, windows)

    def _predict(self, last: Round, before: Round | None, lead: float) -> None:
        for copy in self.copies:
            copy.restore_flags()
        indices = self._grid.indices
        with contextlib.ExitStack() as stack:
            prefixes = self._scratch / "predict", last.folder / "image", (before or last).folder / "image"
            target, source, earlier = (stack.enter_context(Images(prefix)) for prefix in prefixes)
            for suffix in filter(source.exists, (".model", ".psf", ".residual", ".sumwt", ".weight", ".pb")):
                target.copy_from(source, suffix)
            total = sum((source.read(".model", index) for index in indices), np.zeros(self._grid.shape))
            shift = to_centre(total) if self._position_lost and not self._imaging.masking.mask else np.zeros(2)
            for index in indices:
                model = (1 + lead) * source.read(".model", index) - lead * earlier.read(".model", index)
                target.write(".model", index, fft.ifft2(ndimage.fourier_shift(fft.fft2(model), shift)).real)
        with contextlib.closing(Imager(self._imaging, target.prefix, savemodel="modelcolumn")) as imager:
            imager.predict()


def _with_clear_peaks(problem: Problem) -> tuple[Array, State]:
    """CLEAN the brightest of the residual into the model.

    Where gains are poor the minor cycle is rightly wary of faint emission, but gains solved without it would hide it.
    """
    plane = problem.plane
    floor = max(CLEAR_PEAK * image_noise(plane.residual, plane.valid), plane.residual.max() / 3)
    return hogbom(plane, MOST_PEAKS, 0.2, problem.settings.positive, floor), problem.state


def to_centre(model: Array) -> Array:
    """The shift, in pixels, that centres a peak that has drifted. One that is far off has only been outshone."""
    smooth = np.pad(ndimage.gaussian_filter(model, 1.0), 1)
    x, y = np.unravel_index(smooth.argmax(), smooth.shape)
    if not smooth[x, y] > 0:
        return np.zeros(2)
    low, high = smooth[[x - 1, x], [y, y - 1]], smooth[[x + 1, x], [y, y + 1]]
    peak = np.array([x, y]) - 1 + (high - low) / (2 * (2 * smooth[x, y] - low - high) + 1e-30)
    shift = np.array(model.shape) // 2 - peak
    return np.asarray(shift if np.hypot(*shift) < MOST_DRIFT else np.zeros(2))
