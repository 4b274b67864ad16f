"""Fits of the sky to the data under one calibration after another, and the best of them."""

from __future__ import annotations

import math
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.calibrate.calibration import Calibration
from casa_dobclean.calibrate.patches import PatchErrors
from casa_dobclean.calibrate.schedule import AUTO, baseline_range
from casa_dobclean.calibrate.update import Rules, Update, pull_on_gains, shows_gains, update
from casa_dobclean.casa import calibration, log
from casa_dobclean.casa.batches import GridderInput
from casa_dobclean.casa.packing import CROSS_HANDS, used_correlations
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.data import gridder_input
from casa_dobclean.data.summary import DataSummary, summarise
from casa_dobclean.imaging import gain_sums, outliers, peeling
from casa_dobclean.imaging.comparison import is_one_transform
from casa_dobclean.imaging.diagnostics import Diagnostics
from casa_dobclean.imaging.gridder import needs_no_casa
from casa_dobclean.imaging.job import Inheritance, Job
from casa_dobclean.imaging.regridding import Shelf, with_intensity_of
from casa_dobclean.imaging.result import Result

AS_GIVEN, PEEL = "as given", "peel"
TOLERANCE = 1.05  # a fit that made no sky of errors may leave a little more χ² than one that did
MOST_NEW_FLAGS = 0.25  # of data that could be imaged as they were
MOSTLY_KEPT = 0.9  # of the weights, for a median over the rows still to measure the noise
MOSTLY_GAINS = 0.7  # of χ²: a source beyond the image looks like gains by about 2 / stations
SETTLED = 1.08  # χ² over what noise leaves, and one round's flux over the other's: both scatter by a few per cent
MOST_SEARCHES = 3  # for outliers: each may uncover sources ten times fainter


@dataclass(frozen=True)
class Origin:
    """What every round takes over from the first model."""

    has_position: bool = True
    rival: float = 0.0  # of a joint fit: how far another sky that fits as well differs
    site_limit: float = 0.0  # wavelengths: shorter baselines are calibrated against `site_flux`, and not imaged
    site_flux: float = 0.0


@dataclass(frozen=True, eq=False)
class Round:
    """A calibration, and the fit to the data under it."""

    step: str
    update: Update | None  # None for the data as given
    origin: Origin
    diagnostics: Diagnostics
    findings: list[log.Finding]
    is_whole: bool  # whether it is the fit that the call asked for, and not just a model to solve against

    @property
    def chi2(self) -> float:
        """Reduced, by the data's own weights."""
        return self.diagnostics.goodness.chi2 if self.diagnostics.goodness else math.inf

    @property
    def excess(self) -> float:
        """χ² over what the noise leaves once the gains have taken their share of it."""
        goodness, count = self.diagnostics.goodness, self.diagnostics.job.profile.count
        return (
            goodness.excess / max(1 - (self.update.parameters if self.update else 0) / (2 * count), 0.5)
            if goodness
            else 0
        )

    @property
    def score(self) -> float:
        """χ² for each degree of freedom that is left: gains that only fit the noise do not lower it."""
        return self.chi2 / (self.update.freedom if self.update else 1)


@dataclass(eq=False)
class Rounds:
    job: Job  # on the data as given, with the fields that have been found
    make_model: Callable[[Job], Result]
    history: list[dict[str, Any]] = field(default_factory=list)
    snr: float = 0.0  # the highest of any update
    best: Round | None = None
    asked: tuple[str, ...] = ("", "")  # of a schedule: its intervals so far, for phases and amplitudes
    steps_done: int = 0
    sky_errors: PatchErrors | None = None  # of the latest update in which the sky moved

    def __post_init__(self) -> None:
        self.shelf, self._searches = Shelf(self.job), 0
        self._solved: tuple[tuple[object, ...], Update] | None = None

    @property
    def last(self) -> Round:
        """The best so far, whose images have the job's names."""
        assert self.best
        return self.best

    def fit(self, step: str, new: Update | None, origin: Origin, niter: int = -1, must_beat: bool = True) -> bool:
        """Fit the sky afresh under a calibration. That is undone if it is worse, and True returned if not."""
        return self._fit(self.job, step, new, origin, niter, must_beat)

    def add_outliers(self, gains_are_next: bool = False) -> None:
        """Fit again with a field for each source that the fit shows beyond the image, for as long as that is better.

        If `gains_are_next` and make most of the misfit, the search can wait for them.
        """
        while self._searches < MOST_SEARCHES and (last := self.last).is_whole and last.diagnostics.is_above_noise:
            if gains_are_next and (samples := last.diagnostics.samples) and pull_on_gains(samples) > MOSTLY_GAINS:
                return
            if not (grown := outliers.extended(self.job, last.diagnostics.sources_beyond)):
                return
            self._searches += 1 if self._fit(grown, last.step, last.update, last.origin) else MOST_SEARCHES

    def sample_shows_gains(self) -> bool:
        """Whether a new calibration would change anything, by a test that costs next to nothing."""
        samples, last = self.last.diagnostics.samples, self.last.update
        return samples is not None and shows_gains(
            samples, last.parameters if last else 0, self.last.diagnostics.accuracy
        )

    def update(self, intervals: tuple[str, str], origin: Origin, sky: Array | None = None) -> Update:
        """Against `sky`, or else against the best fit's model, which moves with the gains if it is whole."""
        last, question = self.last, (self.last, intervals, origin, sky is None)
        if self._solved and self._solved[0] == question:
            return self._solved[1]
        before = last.update.calibrations if last.update and sky is None else unit_update(self.job).calibrations
        patches = gain_sums.patches_of(self.job) if last.is_whole and sky is None else None
        new = update(gain_sums.sums_of(self.job, sky), before, self._rules(origin), intervals, patches)
        for dataset, own in enumerate(new.calibrations):
            if patches and len(own.variation.times):
                variation = gain_sums.placed(self.job, dataset, own.variation, patches.core())
                new.calibrations[dataset] = replace(own, variation=variation)
        self._solved = question, new
        self.snr, self.sky_errors = max(self.snr, new.snr), new.sky_errors or self.sky_errors
        return new

    def peel(self) -> bool:
        """Fit again, with gains of their own for the outlier fields. True if they need them, and that was better."""
        last = self.last
        if not self.job.outliers or not (last.step == PEEL or last.excess > SETTLED or last.diagnostics.is_above_noise):
            return False
        before = last.update or unit_update(self.job)
        new = peeling.peeling_update(self.job, last.diagnostics.result, before, self._rules(last.origin))
        return new is not None and self.fit(PEEL, new, last.origin)

    def with_whole_intensity(self, result: Result) -> Result:
        """The best fit's `result`, with Stokes I fitted again to the samples that lack only a cross hand as well.

        CASA grids all Stokes planes from the same samples, so the others cannot come from that fit.
        """
        job, last = self.job, self.last
        if not (needs_cross_hands(job) and job.grid.stokes[0] == "I" and job.profile.loses_to_cross_hands):
            return result
        self.shelf.put_away()
        try:
            job = for_each_field(job, _afresh)
            job = _calibrated(job, last.update or unit_update(job), last.origin, is_unpolarised=True)
            with log.collecting_warnings(quietly=True):
                whole = self.make_model(job)
            main, *others = map(with_intensity_of, (result, *result.outliers), (whole, *whole.outliers))
        finally:
            self.shelf.bring_back()
        return replace(main, outliers=tuple(others))

    def _rules(self, origin: Origin) -> Rules:
        job, solver = self.job, self.job.parameters.solver
        low, high, is_metric = baseline_range(solver.solveuvrange)
        scale = float(job.profile.sample.frequency.mean()) / LIGHT_SPEED if is_metric else 1.0
        # Amplitudes of each hand would change the polarisation, so they are solved only if that is not imaged.
        by_hand = not set(job.grid.stokes) & set("QUV")
        limits, variance = (scale * low, scale * high), self.last.diagnostics.job.profile.variance
        return Rules(variance or 1.0, by_hand, bool(solver.selfcal), limits, origin.site_limit, origin.site_flux)

    def _fit(
        self, job: Job, step: str, new: Update | None, origin: Origin, niter: int = -1, must_beat: bool = True
    ) -> bool:
        if self.best:
            self.shelf.put_away()
        try:
            made = self._made(job, step, new, origin, niter)
            kept = made is not None and self._is_better(made, must_beat)
        except KeyboardInterrupt:
            if self.best:
                self.shelf.bring_back()
            raise
        if not kept:
            self.shelf.bring_back()
            return False
        self.job, self.best = job, made
        self.shelf.empty()
        self._keep_drawn_mask()
        return True

    def _is_better(self, made: Round, must_beat: bool) -> bool:
        """Also adds it to the history."""
        flagged = max(1 - made.diagnostics.job.profile.count / imaged_count(self.job.profile, made.origin), 0.0)
        is_lossy = made.origin.has_position and flagged > MOST_NEW_FLAGS
        kept = not is_lossy and not (self.best and must_beat and made.score > TOLERANCE * self.best.score)
        flux = made.diagnostics.result.flux
        self.history.append({"step": made.step, "chi2": made.chi2, "flux": flux, "flagged": flagged, "kept": kept})
        if made.update:
            undone = "" if kept else ". That is no better, so it is undone"
            log.info(f"With gains, {made.step}: reduced chi-squared {made.chi2:.4g}, model flux {flux:.4g} Jy{undone}")
        return kept

    def _made(self, job: Job, step: str, new: Update | None, origin: Origin, niter: int) -> Round | None:
        if self.best or new:
            job = for_each_field(job, _afresh)
        if new and self.best:
            # Gains take up enough of the errors for a pedestal to fit the rest, which is then no sign that it is real.
            planes = self.best.diagnostics.result.planes.values()
            job = replace(job, has_pedestal=any(plane.state.has_pedestal for plane in planes))
        if new:
            job = _calibrated(
                replace(job, like=Shelf.prefix(job) if self.best else ""), new, origin, not needs_cross_hands(job)
            )
        if not job.profile.count:
            return None
        if niter >= 0:
            job = for_each_field(job, lambda field: replace(field, parameters=field.parameters.replace(niter=niter)))
        with log.collecting_warnings(quietly=True) as findings:
            return Round(step, new, origin, Diagnostics(self.make_model(job)), findings, niter < 0)

    def _keep_drawn_mask(self) -> None:
        """The user draws the windows once."""
        job = self.job
        if job.parameters.solver.interactive and Path(job.prefix + ".mask").exists():
            with self.shelf.keeping():
                drawn = shutil.copytree(job.prefix + ".mask", Path(job.prefix).with_name("drawn.mask"))
            windows = {"interactive": False, "mask": [str(drawn)], "usemask": "user", "pbmask": 0.0}
            self.job = replace(job, parameters=job.parameters.replace(**windows))


def unit_update(job: Job) -> Update:
    return Update([Calibration()] * len(job.parameters.selection.vis))


def needs_cross_hands(job: Job) -> bool:
    return any(
        used_correlations(w.correlations, job.parameters.geometry.stokes)[np.isin(w.correlations, CROSS_HANDS)].any()
        for w in job.profile.weights
    )


def step_name(new: Update, asked: tuple[str, str] = (AUTO, AUTO)) -> str:
    phase, amplitude = (found if wanted == AUTO else wanted for wanted, found in zip(asked, new.intervals, strict=True))
    return f"ap:{amplitude}" if amplitude else f"p:{phase}" if phase else AS_GIVEN


def for_each_field(job: Job, change: Callable[[Job], Job]) -> Job:
    return replace(change(job), outliers=tuple(map(change, job.outliers)))


def imaged_count(profile: DataSummary, origin: Origin) -> float:
    """Of the visibilities as given."""
    return profile.count * float((profile.sample.u**2 + profile.sample.v**2 >= origin.site_limit**2).mean())


def on_copies(parameters: Parameters, paths: list[str], origin: Origin) -> Parameters:
    """Copies hold only the selected rows."""
    limits = {"uvrange": [f">{origin.site_limit:.0f}lambda"] * len(paths)} if origin.site_limit else {}
    return parameters.replace(vis=paths, timerange=[""] * len(paths), **limits)


def on_data(job: Job, parameters: Parameters, profile: DataSummary, prefix: str) -> Job:
    """The job on the data that `parameters` select. Scratch copies of them are named `prefix`.*"""
    is_gridded = not needs_no_casa(replace(job, profile=profile))
    gridded = gridder_input.prepare(parameters, profile, job.grid, prefix) if is_gridded else GridderInput()

    def moved(field: Job) -> Job:
        own = replace(field.parameters, selection=parameters.selection).replace(calcpsf=True, calcres=True)
        return replace(field, parameters=own, profile=profile, gridder_input=gridded)

    return for_each_field(job, moved)


def _afresh(field: Job) -> Job:
    """From the call's own start: a model keeps what it has made of the errors that its data had."""
    return replace(field, checkpoint=None, inheritance=replace(field.inheritance, resume=False))


def _calibrated(job: Job, new: Update, origin: Origin, is_unpolarised: bool) -> Job:
    p, prefix = job.parameters, job.prefix + ".calibrated"
    paths = [f"{prefix}{dataset}.ms" for dataset in range(len(new.calibrations))]
    is_bare = all(map(is_one_transform, job.fields))  # other gridders read the tables of pointings and ephemerides
    for dataset, path in enumerate(paths):
        calibration.write_calibrated_copy(p.selection, dataset, path, new.calibrations[dataset], is_bare)
        if is_unpolarised and job.profile.cross_flagged:
            calibration.blank_cross_hands(path, p.selection.datacolumn)
    p = on_copies(p.replace(**dict.fromkeys(("scan", "intent"), [""] * len(paths))), paths, origin)
    shelved = tuple(replace(field, prefix=Shelf.prefix(field)) for field in job.outliers)
    peeling.subtract(new, shelved, p.selection)
    profile = summarise(p.selection, p.geometry.stokes)
    # Fast errors raise the noise that is measured in the data as given. Gains and lower weights lower it in the copy.
    measured = profile.variance / (new.freedom * new.kept_weight**2) if new.kept_weight > MOSTLY_KEPT else math.inf
    profile = replace(profile, variance=min(job.profile.variance, measured))
    if not profile.count:
        return replace(job, profile=profile)
    if p.solver.selfcal:
        job = for_each_field(job, without_start)
    return on_data(job, p, profile, prefix)


def without_start(field: Job) -> Job:
    """Self-calibration may move and scale the sky, so its fits start from nothing."""
    inheritance = Inheritance(field.inheritance.images & {".mask"})
    return replace(field, parameters=field.parameters.replace(startmodel=[]), inheritance=inheritance, checkpoint=None)
