"""One round of self-calibration: solve against a model, apply, and image again."""

from __future__ import annotations

import dataclasses
import functools
from pathlib import Path

import numpy as np

from casa_dobclean.calibrate.gains import StationGains
from casa_dobclean.calibrate.schedule import AUTO, POINT
from casa_dobclean.calibrate.solving import GainSolution, solve_gains
from casa_dobclean.casa import log
from casa_dobclean.casa.batches import GridderInput
from casa_dobclean.casa.calibration import Copy
from casa_dobclean.casa.imager import plan_grid
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.core.problem import State, image_noise
from casa_dobclean.core.records import remove
from casa_dobclean.core.samples import Samples
from casa_dobclean.data import gridder_input
from casa_dobclean.data.summary import DataSummary, summarise
from casa_dobclean.dobclean.postprocessing import hogbom
from casa_dobclean.imaging.comparison import Sampler
from casa_dobclean.imaging.job import Inheritance, Job
from casa_dobclean.imaging.loop import Loop
from casa_dobclean.imaging.outlier_search import model_all
from casa_dobclean.imaging.outliers import with_field
from casa_dobclean.imaging.posing import Problem
from casa_dobclean.imaging.prediction import predict
from casa_dobclean.imaging.result import Result
from casa_dobclean.selfcal.joint_start import joint_fit
from casa_dobclean.selfcal.ledger import Ledger, Origin, Round

CLEAR_PEAK = 4.5  # times the residual's rms
SHALLOW = 5.0  # times the residual's own scatter, which the gains' errors raise
ROUGH = 3.0  # times the measured variance: below it the gains are good enough for a deep model
MOST_MAJOR = 6  # cycles in a round; later ones change too little to move the gains
MOST_PEAKS = 100
SOLVED, APPLIED = "solved", "applied"  # a round's gains, and the same carried on ahead
JOINT = "joint fit"
ONE_PLANE = ("I", "pseudoI", "RR", "LL", "XX", "YY")


class Calibrator:
    """Every round solves from the raw data of the copies, so no round's errors or flags carry into the next."""

    def __init__(self, parameters: Parameters, paths: list[str], scratch: Path, ledger: Ledger) -> None:
        self.copies = [Copy(parameters.selection, dataset, path) for dataset, path in enumerate(paths)]
        self._on_copies = parameters.replace(vis=paths, datacolumn="corrected", timerange=[""] * len(paths))
        # Amplitudes of each hand would change the polarisation, so they are solved only if that is not imaged.
        self._by_hand = parameters.geometry.stokes in ONE_PLANE
        stokes = parameters.geometry.stokes if self._by_hand else "I"
        self._imaging = self._on_copies.replace(stokes=stokes, calcpsf=True, calcres=True, interactive=False)
        # A station with one hand is calibrated, and helps to calibrate, even where the image leaves it out.
        self._solving = self._imaging.replace(stokes="pseudoI" if stokes == "I" else stokes)
        self._scratch, self._ledger = scratch, ledger
        self._grid = plan_grid(self._imaging, str(scratch))
        self.profile = summarise(self._imaging.selection, stokes)
        self.variance = self.profile.variance or 1.0

    def as_given(self, number: int) -> Round:
        """The data as they are, with `startmodel` if there is one, or else with their own image."""
        self._apply([])
        return self._image(
            Round(number, "as given"), niter=0 if self._imaging.continuing.startmodel else -1, start=True
        )

    def point(self, number: int) -> Round:
        """A point at the image's centre, as bright as the shortest baselines."""
        sample = self.profile.sample
        distance = np.hypot(sample.u, sample.v)
        flux = float(np.median(abs(sample.vis[distance <= np.percentile(distance, 10)])))
        model = np.zeros(self._grid.shape)
        model[model.shape[0] // 2, model.shape[1] // 2] = flux
        self._draw(number, model)
        chi2 = float(np.mean(sample.weight * abs(sample.vis - flux) ** 2) / 2)
        return Round(number, POINT, Origin(has_position=False), chi2, flux, self.profile.count)

    def joint(self, number: int) -> Round | None:
        """The sky of the joint fit, with all the data's gains against it. None if there is nothing to fit."""
        self._apply([])
        fit = joint_fit(self._solving, self.profile, self._grid)
        if fit is None:
            return None
        model = fit.image(self._grid.shape, np.multiply(self._grid.cell, (-1, 1)))
        self._draw(number, model)
        origin = Origin(fit.has_position, fit.rival, fit.floor, fit.site_limit, fit.site_flux)
        start = Round(number, JOINT, origin, flux=float(model.sum()))
        return self.with_best_gains(number, start)

    def with_best_gains(self, number: int, start: Round) -> Round:
        """How well the model of `start` fits once the gains have followed it, with no new image."""
        solutions = self._solve(start, (AUTO, AUTO))
        parameters, snr = sum(each.parameters for each in solutions), max(each.snr for each in solutions)
        gains = [each.gains for each in solutions if parameters]
        self._ledger.save_gains(number, APPLIED, gains)
        self._apply(gains)
        outcome = Round(number, start.step, start.origin, flux=start.flux, parameters=parameters, snr=snr)
        job = self._stored(start)
        if not job.profile.count:
            return outcome
        samples = Sampler(job).samples()
        # The gains hold the data's flux scale, which the model would follow.
        weighted = samples.weight * samples.model
        scale = np.vdot(weighted, samples.data).real / max(np.vdot(weighted, samples.model).real, 1e-30)
        chi2 = _chi2(dataclasses.replace(samples, model=scale * samples.model))
        flux, is_deep = float(scale * start.flux), chi2 < ROUGH * self.variance
        return dataclasses.replace(outcome, chi2=chi2, flux=flux, count=job.profile.count, is_deep=is_deep)

    def advance(self, number: int, last: Round, intervals: tuple[str, str], niter: int, lead: float) -> Round:
        """Solve against the model of `last`, carry the gains on by `lead` times their change, and image."""
        solutions = self._solve(last, intervals)
        found = [max(each.intervals[mode] for each in solutions) for mode in (0, 1)]
        shown = [chosen if asked == AUTO and chosen else asked for asked, chosen in zip(intervals, found, strict=True)]
        step = f"ap:{shown[1]}" if shown[1] not in ("", AUTO) else f"p:{shown[0]}"
        parameters, snr = sum(each.parameters for each in solutions), max(each.snr for each in solutions)
        outcome = dataclasses.replace(last, number=number, step=step, snr=snr, intervals=intervals)
        if not (parameters or last.parameters):
            return outcome
        gains = [each.gains for each in solutions if parameters]
        self._ledger.save_gains(number, SOLVED, gains)
        if gains and lead and (earlier := self._ledger.gains(last.number, SOLVED)):
            gains = [now.ahead(before, lead) for now, before in zip(gains, earlier, strict=True)]
        self._ledger.save_gains(number, APPLIED, gains)
        self._apply(gains)
        return self._image(dataclasses.replace(outcome, parameters=parameters), niter)

    def finish(self, best: Round, folder: Path) -> list[str]:
        """Leave the calibration of `best` in the copies, and its tables in `folder`. Returns the tables' names."""
        tables = self._apply(self._ledger.gains(best.number, APPLIED), folder)
        for copy in self.copies:
            copy.finish()
        return [Path(path).name for path in tables]

    def on_copies(self, origin: Origin, parameters: Parameters | None = None) -> Parameters:
        """The parameters that image the calibrated copies."""
        parameters = parameters or self._on_copies
        if not origin.site_limit:
            return parameters
        return parameters.replace(uvrange=[f">{origin.site_limit:.0f}lambda"] * len(self.copies))

    def count(self, origin: Origin, raw: bool = True) -> int:
        """Of the visibilities that are imaged: in the input, or under the copies' present flags."""
        parameters = self.on_copies(origin, self._imaging)
        if not raw:
            return summarise(parameters.selection, parameters.geometry.stokes).count
        sample = self.profile.sample
        return round(self.profile.count * float(np.mean(np.hypot(sample.u, sample.v) >= origin.site_limit)))

    def _solve(self, last: Round, intervals: tuple[str, str]) -> list[GainSolution]:
        for copy in self.copies:
            copy.clear_model()
        predict(self._stored(last, self.profile), self._solving, "modelcolumn")
        sums = (copy.sums(last.origin.site_limit, last.origin.site_flux) for copy in self.copies)
        return [solve_gains(each, self.variance, *intervals, self._by_hand) for each in sums]

    def _apply(self, gains: list[StationGains], folder: Path | None = None) -> list[str]:
        folder = folder or self._fresh_scratch()
        written = []
        for dataset, copy in enumerate(self.copies):
            tables = []
            if gains and len((own := gains[dataset]).time):
                for name, logs in (("phase", 1j * own.phase), ("amplitude", own.log_amplitude)):
                    if name == "phase" or logs.any():
                        tables.append(str(folder / f"{name}{f'.part{dataset}' if dataset else ''}.gcal"))
                        copy.write_table(tables[-1], own, np.exp(logs))
            copy.apply(tables)
            written += tables
        return written

    def _fresh_scratch(self) -> Path:
        remove(self._scratch)
        self._scratch.mkdir()
        return self._scratch

    def _job(self, parameters: Parameters, folder: Path, profile: DataSummary | None = None) -> Job:
        """With its images in `folder`. Without a profile, the copies are read as they stand."""
        profile = profile or summarise(parameters.selection, parameters.geometry.stokes)
        return Job(parameters, profile, self._grid, str(folder / "image"), None, Inheritance(), GridderInput())

    def _stored(self, made: Round, profile: DataSummary | None = None) -> Job:
        parameters = self.on_copies(made.origin, self._imaging)
        return _with_outliers(self._job(parameters, self._ledger.folder(made.number), profile), made)

    def _draw(self, number: int, model: Array) -> None:
        """Store images whose model is this one, the same at every frequency."""
        self._apply([])
        self._image(Round(number, ""), niter=0)
        with self._job(self._imaging, self._ledger.folder(number), self.profile).images() as images:
            for channel in range(len(self._grid.frequencies)):
                images.write(".model", (0, channel), model)

    def _image(self, outcome: Round, niter: int, start: bool = False) -> Round:
        """Shallow while the gains are poor: a deep model would take long to fit their errors, and then keep them."""
        outcome = self._image_once(outcome, niter, start)
        if niter < 0 and not outcome.is_deep and outcome.chi2 < ROUGH * self.variance:
            return self._image_once(dataclasses.replace(outcome, is_deep=True), niter, start)
        return outcome

    def _image_once(self, outcome: Round, niter: int, start: bool) -> Round:
        limits = [limit for limit in (niter, self._imaging.solver.niter or -1) if limit >= 0]
        p = self.on_copies(outcome.origin, self._imaging)
        p = p.replace(niter=min(limits, default=-1), startmodel=p.continuing.startmodel * start)
        p = p.replace(findoutliers=p.solver.findoutliers and niter < 0)  # what a short run leaves is no outlier
        p = p.replace(nsigma=max(p.solver.nsigma, SHALLOW * (not outcome.is_deep)))
        p = p.replace(nmajor=MOST_MAJOR if p.solver.nmajor < 0 else p.solver.nmajor)
        job = self._job(p, self._fresh_scratch())
        if not job.profile.count:
            return dataclasses.replace(outcome, chi2=np.inf, count=0)
        job = dataclasses.replace(job, gridder_input=gridder_input.prepare(p, job.profile, self._grid, job.prefix))
        with log.collecting_warnings(quietly=True):
            job = _with_outliers(job, outcome)
            result = model_all(job, _model).result
            samples = Sampler(result.job).samples()
        for path in self._scratch.iterdir():
            if path.suffix != ".ms":
                remove(stored := self._ledger.folder(outcome.number) / path.name)
                path.rename(stored)
        found = (str(field.parameters.geometry.phasecenter) for field in result.job.outliers[len(job.outliers) :])
        return dataclasses.replace(
            outcome,
            chi2=_chi2(samples),
            flux=sum(plane.flux for plane in result.planes.values()),
            count=job.profile.count,
            unexplained=_unexplained(samples),
            beyond=(*outcome.beyond, *found),
        )


def _with_outliers(job: Job, made: Round) -> Job:
    """Gains that are solved without a bright source beyond the image would bend to take it up."""
    for listed in job.parameters.outliers:
        sizes = {name: value for name, value in listed.named("imsize", "cell").items() if value}
        job = with_field(job, str(listed.geometry.phasecenter), **job.parameters.named("imsize") | sizes)
    return functools.reduce(with_field, made.beyond, job)


def _model(job: Job) -> Result:
    with Loop(job) as loop:
        loop.start()
        loop.deconvolve()
        if job.parameters.solver.niter:
            loop.alter(_with_clear_peaks)
        return loop.finish()


def _with_clear_peaks(problem: Problem) -> tuple[Array, State]:
    """CLEAN the brightest of the residual into the model.

    Where gains are poor the minor cycle is rightly wary of faint emission, but gains solved without it would hide it.
    """
    plane = problem.plane
    floor = max(CLEAR_PEAK * image_noise(plane.residual, plane.valid), plane.residual.max() / 3)
    return hogbom(plane, MOST_PEAKS, 0.2, problem.settings.positive, floor), problem.state


def _chi2(samples: Samples) -> float:
    return float(np.mean(samples.weight * abs(samples.data - samples.model) ** 2) / 2)


def _unexplained(samples: Samples) -> float:
    """The share of the power above the noise that the model leaves; 0 if there is hardly any such power."""
    signal, left = (
        np.mean(samples.weight * abs(vis) ** 2) / 2 - samples.variance
        for vis in (samples.data, samples.data - samples.model)
    )
    return float(left / signal) if signal > 0.5 * samples.variance else 0.0
