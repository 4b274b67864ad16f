"""One open run: CASA's major cycles around DoB-CLEAN's minor cycles, one plane in memory at a time."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.casa.grid import Array, Index
from casa_dobclean.casa.imager import Imager
from casa_dobclean.casa.images import Beam, Images
from casa_dobclean.casa.portions import SummingImager, open_imager
from casa_dobclean.casa.psf import move_mosaic_psf
from casa_dobclean.deconvolve import minor_cycle
from casa_dobclean.deconvolve.problem import Plane, Settings, State
from casa_dobclean.task import beams, coverage, interrupts, units
from casa_dobclean.task.checkpoint import Checkpoint
from casa_dobclean.task.job import Job
from casa_dobclean.task.masking import Mask
from casa_dobclean.task.progress import Ending, Progress
from casa_dobclean.task.tally import Tally
from casa_dobclean.task.wide_psf import wide_psf

MOST_MAJOR_CYCLES = 100
# How far the PSF is trusted at first, and after each rise in the misfit. In a mosaic or a wide field the far
# sidelobes differ from place to place by about their own size.
PSF_ERRORS = (Settings.psf_error, 0.1, 0.7)
VARYING_PSF_ERRORS = (0.7, 0.95)
# A minor cycle may give up some misfit for a simpler model: as much as a 5σ detection saves, for each component, or
# a part of what the residual's peak stands for. More than both, beyond what pixels cannot hold, is a fault.
RISE_IN_VARIANCES, RISE_IN_PEAKS = 25, 0.25
SIGNIFICANT = 5  # times the noise
TOTAL_INTENSITY = ("I", "RR", "LL", "XX", "YY")


@dataclasses.dataclass(frozen=True)
class _Trial:
    """A new model that awaits the verdict of a major cycle."""

    before: Progress
    overlap: float  # Σ old residual × change of model
    tolerance: float


class Run:
    def __init__(self, job: Job, on_cycle: Callable[[Run], object] = lambda run: None) -> None:
        self.job, self.parameters, self.grid, self.survey = job, job.parameters, job.grid, job.survey
        self.images = Images(job.prefix)
        self.mask = Mask(job, self.images)
        self.indices = job.grid.indices
        self.progress = {index: Progress() for index in self.indices}
        self.major_cycles = 0
        self.is_started = False  # whether there is a residual for all planes
        self.checkpoint: Checkpoint | None = Checkpoint(job.checkpoint)
        self.is_cube = self.parameters.specmode != "mfs"
        self.on_cycle = on_cycle
        self.ask_user: Callable[[], list[Index]] = list  # returns the planes whose mask the user changed
        self._psf_errors = PSF_ERRORS if self.parameters.gridder == "standard" else VARYING_PSF_ERRORS
        self._coupled = coverage.couples_channels(job.parameters, job.survey, job.grid)
        self._previous = Checkpoint(Path(job.prefix + ".previous"))
        self._trials: dict[Index, _Trial] = {}
        self.is_stale = True  # whether .residual is not that of .model
        self.is_restored = False  # by its blocks
        self.tallies: dict[Index, Tally] = {}  # of the planes whose model is final
        self._tools = contextlib.ExitStack()

    def __enter__(self) -> Run:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def release(self) -> None:
        """Close everything in CASA. The run opens again what it needs."""
        self.images.close()
        self._tools.close()
        vars(self).pop("_imager", None)

    def path(self, suffix: str) -> str:
        """Where to write the product that will be published as `imagename + suffix`."""
        return self.images.path(suffix)

    def start(self) -> None:
        """Make or take over the PSF, the primary beam, the model and its residual."""
        self._start_psf()
        self._start_model()
        if not self.parameters.calcres and not self._starts_elsewhere:
            self._inherit(".residual")
            self.is_stale = False
        else:
            self.major_cycle()
        for index in self.indices:
            self.progress[index].stop = None if index in self.live else Ending.NO_DATA
        self.is_started = True
        self.record(self.live)

    def deconvolve(self) -> None:
        """Alternate minor and major cycles until every plane has a reason to stop."""
        for index in self.live:
            self.progress[index].stop = None if self.parameters.niter else Ending.NITER
        while self.parameters.niter:
            self._reopen(self.mask.update())
            self._reopen(self.ask_user())
            active = [index for index in self.live if self.progress[index].stop is None]
            if not active:
                break
            if ending := self._limit_reached():
                self.stop_all(ending)
                break
            for index in active:
                self._minor_cycle(index)
            if self._trials:
                self._judge_trials()

    def stop_all(self, ending: Ending) -> None:
        for progress in self.progress.values():
            progress.stop = progress.stop or ending

    def return_to_last_good(self) -> None:
        """After an interruption: undo what no major cycle has confirmed, and make the residual the model's."""
        self.release()
        for index in list(self._trials):
            self._undo(index)
        if self.is_stale:
            self.major_cycle()

    def major_cycle(self) -> None:
        self.images.close()
        with interrupts.deferred():  # for a while, a mosaic's model on disk is divided by the primary beam
            self._imager.major_cycle()
            self.major_cycles += 1
            self.is_stale = False

    def store(self, index: Index, model: Array, state: State) -> None:
        """Set one plane's model. A major cycle is then due."""
        self.is_stale = True
        self.images.write(".model", index, model)
        self.progress[index].state = state

    def plane(self, index: Index) -> Plane:
        channel = index[1] if self.is_cube else None
        psf = self._wide_psf(index[1])
        valid = self.images.unmasked(".residual", index)
        noise = coverage.thermal_noise(self.survey, self.grid, channel)
        if self.parameters.stokes in ("RRLL", "XXYY"):
            noise *= math.sqrt(2)
        if self.parameters.gridder == "mosaic":
            valid &= self.images.read(".pb", index) > abs(self.parameters.pblimit)
            noise /= math.sqrt(self.images.read(".weight", index).max())  # no pixel is seen by all the fields
        uv, uv_weight = coverage.uv_points(self.survey, self.grid, channel)
        in_pixels = Beam.from_covariance(self._beams[index].covariance(self.grid.cell), (1, 1))
        residual = np.where(valid, self.images.read(".residual", index), 0)
        model, mask = self.images.read(".model", index), self.mask.read(index) & valid
        return Plane(residual, model, psf, mask, valid, uv, in_pixels.angle, noise, uv_weight)

    def tally(self, index: Index) -> Tally:
        """To be asked for only once the plane's model is final."""
        if index not in self.tallies:
            self.tallies[index] = Tally.of(self.images, index, self.job.in_cube(index))
        return self.tallies[index]

    def settings(self, index: Index) -> Settings:
        p, progress = self.parameters, self.progress[index]
        automatic = self.grid.stokes[index[0]] in TOTAL_INTENSITY and not self.is_cube
        pixel = math.sqrt(math.prod(self.grid.cell))
        widths = {units.convert(w, units.ANGLES) / pixel if isinstance(w, str) else w for w in p.widths}
        return Settings(
            refit=p.refit,
            positive=automatic if p.positive == "auto" else p.positive,
            nangles=p.nangles,
            widths=tuple(sorted(widths)),
            gain=p.gain,
            niter=math.inf if p.niter < 0 else max(p.niter - progress.iterations, 0),
            threshold=p.threshold,
            nsigma=p.nsigma,
            psf_error=self._psf_errors[min(progress.retries, len(self._psf_errors) - 1)],
        )

    @property
    def changed(self) -> bool:
        """Whether the model may differ from the earlier products'."""
        return self._starts_elsewhere or any(len(progress.history) > 1 for progress in self.progress.values())

    @property
    def _starts_elsewhere(self) -> bool:
        inheritance = self.job.inheritance
        return inheritance.resume or (bool(self.parameters.startmodel) and ".model" not in inheritance.images)

    @functools.cached_property
    def live(self) -> list[Index]:
        """The planes that hold data and need a model."""
        return [index for index in beams.live_planes(self.images, self.grid) if index[1] not in self.job.idle]

    @functools.cached_property
    def _imager(self) -> Imager | SummingImager:
        imager = open_imager(self.parameters, self.job.prefix, self.grid, self.job.supply, self.job.is_block)
        return self._tools.enter_context(contextlib.closing(imager))

    @functools.cached_property
    def _wide_psf(self) -> Callable[[int], Array]:
        return wide_psf(self.job, self.images)

    @functools.cached_property
    def _beams(self) -> dict[Index, Beam]:
        return self.images.beams()

    def _inherit(self, suffix: str) -> None:
        self.images.copy_from(Images(self.parameters.imagename), suffix)

    def _start_psf(self) -> None:
        if self.parameters.calcpsf:
            self._imager.make_psf()
        else:
            for suffix in self.job.inheritance.images & {".psf", ".sumwt", ".weight", ".pb"}:
                self._inherit(suffix)
        if self.parameters.calcpsf or not self.images.exists(".pb"):
            self._imager.make_pb()
        if self.parameters.calcpsf and self.parameters.psfphasecenter != "" and self.parameters.gridder == "mosaic":
            move_mosaic_psf(self.parameters, self.images)
        beams.mend_beams(self.images, self.grid, self.live)

    def _start_model(self) -> None:
        self.images.create(".model", like=".psf", unit="Jy/pixel")
        for index, model, progress in self.job.starting_points():
            self.progress[index] = progress
            if model.any():
                self.images.write(".model", index, model)

    def _reopen(self, indices: list[Index]) -> None:
        for index in indices:
            if self.progress[index].stop in (Ending.CONVERGED, Ending.EMPTY_MASK, Ending.THRESHOLD, Ending.NSIGMA):
                self.progress[index].stop = None

    def _limit_reached(self) -> Ending | None:
        done = self.major_cycles - self.parameters.calcres
        if 0 <= self.parameters.nmajor <= done:
            return Ending.NMAJOR
        return Ending.STALLED if self.parameters.nmajor < 0 and done >= MOST_MAJOR_CYCLES else None

    def _minor_cycle(self, index: Index) -> None:
        progress, plane, settings = self.progress[index], self.plane(index), self.settings(index)
        if not plane.uv.size:
            progress.stop = Ending.NO_DATA
            return
        step = minor_cycle(plane, settings, progress.state)
        progress.noise, progress.widths = float(step.noise), step.widths or progress.widths
        if step.changed:
            self._previous.save(index, plane.model, progress)
            tolerance = _tolerated_rise(plane, settings, progress) + step.pixel_misfit
            overlap = float(np.vdot(plane.residual, step.model - plane.model))
            self._trials[index] = _Trial(dataclasses.replace(progress), overlap, tolerance)
            self.store(index, np.nan_to_num(step.model), step.state)
            progress.iterations += int(step.iterations)
        progress.stop = Ending[step.stop.name] if step.stop else None if step.changed else Ending.CONVERGED

    def _judge_trials(self) -> None:
        """Run a major cycle, and keep the new model of each plane whose misfit did not rise."""
        tried = list(self._trials)
        self.major_cycle()
        for index in tried:
            model = self.images.read(".model", index)
            if self._misfit_change(index, model) <= self._trials[index].tolerance:
                if self.checkpoint:
                    self.checkpoint.save(index, model, self.progress[index])
                del self._trials[index]
            else:
                self._retry(index)
        if self.is_stale:
            self.major_cycle()
        self.record(tried)
        if self._coupled:
            self._reopen([index for index in _with_neighbours(tried, self.live) if self._is_unexplained(index)])

    def _is_unexplained(self, index: Index) -> bool:
        residual = self.images.read(".residual", index)[self.mask.read(index)]
        return bool(abs(residual).max(initial=0) > SIGNIFICANT * self.progress[index].noise)

    def _misfit_change(self, index: Index, model: Array) -> float:
        """Exactly -Σ (old residual + new residual) × change of model, in Jy²."""
        residual = np.where(self.images.unmasked(".residual", index), self.images.read(".residual", index), 0)
        return -self._trials[index].overlap - float(np.vdot(residual, model - self._previous_model(index)))

    def _retry(self, index: Index) -> None:
        self._undo(index)
        progress = self.progress[index]
        progress.retries += 1
        progress.stop = Ending.MISFIT if progress.retries >= len(self._psf_errors) else None
        log.info(f"The misfit rose in plane {self.job.in_cube(index)}, so its last minor cycle was undone")

    def _undo(self, index: Index) -> None:
        before = self._trials[index].before
        self.store(index, self._previous_model(index), before.state)
        self.progress[index] = before
        del self._trials[index]

    def _previous_model(self, index: Index) -> Array:
        saved = self._previous.load(index)
        assert saved is not None
        return saved[0]

    def record(self, indices: list[Index]) -> None:
        for index in indices:
            residual = self.images.read(".residual", index)[self.images.unmasked(".residual", index)]
            peak, flux = abs(residual).max(initial=0), self.images.read(".model", index).sum()
            progress = self.progress[index]
            entry = {"cycle": self.major_cycles, "iterations": progress.iterations, "peak": peak, "flux": flux}
            progress.history.append({name: np.asarray(value).item() for name, value in entry.items()})
        self.on_cycle(self)


def _with_neighbours(indices: list[Index], among: list[Index]) -> list[Index]:
    near = {(stokes, channel + step) for stokes, channel in indices for step in (-1, 0, 1)}
    return [index for index in among if index in near]


def _tolerated_rise(plane: Plane, settings: Settings, progress: Progress) -> float:
    if settings.positive and plane.model.min() < -1e-6 * plane.model.max():
        return math.inf  # giving up a start model's negative flux has its price
    by_noise = RISE_IN_VARIANCES * (2 + len(progress.state.components)) * progress.noise**2
    return max(by_noise, RISE_IN_PEAKS * float(abs(plane.residual).max()) ** 2)
