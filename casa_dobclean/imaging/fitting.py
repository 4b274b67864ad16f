"""The one loop: fit the sky, look for sources beyond it, update the gains, and fit again until nothing changes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from casa_dobclean.calibrate.schedule import AUTO, POINT, finer, parse
from casa_dobclean.calibrate.update import Update
from casa_dobclean.casa import log
from casa_dobclean.core.arrays import TOTAL_INTENSITY
from casa_dobclean.core.problem import Ending
from casa_dobclean.imaging import regridding, saved_rounds, selfcal, starts, verdict
from casa_dobclean.imaging.diagnostics import Diagnostics
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.result import Interrupted, Result
from casa_dobclean.imaging.rounds import AS_GIVEN, SETTLED, Origin, Rounds, step_name, unit_update

MOST_ROUNDS, MOST_PEELS = 12, 2
WORTH_REFINING = 0.3  # for each gain, the χ² that it saves: they then move by half their own errors
PROGRESS = 0.05  # the fall in χ² that earns another round
CUT_SHORT = (Ending.USER, Ending.NITER, Ending.NMAJOR, Ending.EMPTY_MASK)  # gains would take up what is left


def fit(job: Job, make_model: Callable[[Job], Result]) -> Result:
    """The judged result, with its images under the job's names. After Ctrl-C it may raise `Interrupted`."""
    if job.parameters.solver.selfcal:
        return _self_calibrate(job, make_model)
    rounds = Rounds(job, make_model)
    try:
        if not saved_rounds.resume(rounds):
            rounds.fit(AS_GIVEN, unit_update(job) if _needs_mending(job) else None, Origin())
        if job.parameters.solver.niter:
            _until_settled(rounds)
        result = _judged(rounds)
        result = rounds.with_whole_intensity(result) if _needs_mending(job) else result
    except KeyboardInterrupt:
        if rounds.best is None:
            raise
        raise Interrupted(_on_data_as_given(rounds, rounds.last.diagnostics.result)) from None
    return _on_data_as_given(rounds, result)


def _needs_mending(job: Job) -> bool:
    """Whether the fit gains by a copy of the data, with sound weights and all the samples of the parallel hands."""
    p, profile = job.parameters, job.profile
    is_harmed = (profile.lopsided_row and p.solver.fitgains) or profile.loses_to_cross_hands
    return bool(is_harmed and p.solver.niter and p.continuing.calcres)


def _until_settled(rounds: Rounds) -> None:
    for _ in range(MOST_ROUNDS):
        rounds.add_outliers(gains_are_next=rounds.job.parameters.solver.fitgains)
        last, new = rounds.last, _next_calibration(rounds)
        if new is None:
            break
        # A sky made of errors can fit better than the first true one. That is no bar if the gains have halved χ².
        is_rival = last.is_whole and not (last.step == AS_GIVEN and new.chi2 < last.excess / 2)
        if not rounds.fit(step_name(new), new, last.origin, must_beat=is_rival):
            break
        saved_rounds.save(rounds)
        if last.is_whole and last.step != AS_GIVEN and rounds.last.score > (1 - PROGRESS) * last.score:
            break
    rounds.add_outliers()


def _next_calibration(rounds: Rounds) -> Update | None:
    """None if it would change nothing, or could not be trusted."""
    last, solver = rounds.last, rounds.job.parameters.solver
    if not solver.fitgains or (not solver.selfcal and not _can_fit_gains(rounds)):
        return None
    # If the flux has moved, the gains still hold some of the sky that they were solved against.
    fluxes = [entry["flux"] for entry in rounds.history if entry["kept"]][-2:]
    has_moved = not math.isclose(fluxes[0], fluxes[-1], rel_tol=SETTLED - 1)
    is_unsettled = last.step != AS_GIVEN and (last.excess > SETTLED or has_moved)
    # The sample has the mean of the hands, and of large data it may miss the wild rows.
    is_suspect = solver.selfcal or is_unsettled or (last.step == AS_GIVEN and last.diagnostics.shows_errors)
    if not is_suspect and not rounds.sample_shows_gains():
        return None
    new = rounds.update((AUTO, AUTO), last.origin)
    if not solver.selfcal and new.are_useless:
        return None
    is_worthwhile = new.is_worthwhile(last.diagnostics.accuracy) or (is_unsettled and new.saving > WORTH_REFINING)
    return new if is_worthwhile or not last.is_whole else None


def _can_fit_gains(rounds: Rounds) -> bool:
    job, result = rounds.job, rounds.last.diagnostics.result
    if job.grid.stokes[0] not in TOTAL_INTENSITY:
        log.info("No gains are fitted, since the image holds no total intensity to solve them against")
    elif result.ending in CUT_SHORT:
        log.info(f"No gains are fitted, since the model is unfinished: {result.ending.description}")
    else:
        return job.parameters.continuing.calcres
    return False


def _judged(rounds: Rounds) -> Result:
    for finding in rounds.last.findings:
        log.warn(*finding)
    return _with_gains(verdict.judge(rounds.last.diagnostics), verdict.tell_of_gains(rounds), rounds)


def _with_gains(result: Result, gains: dict[str, Any], rounds: Rounds) -> Result:
    outliers = tuple(replace(field, gains=gains) for field in result.outliers)
    return replace(result, gains=gains, sky_errors=rounds.sky_errors if gains["fitted"] else None, outliers=outliers)


def _on_data_as_given(rounds: Rounds, result: Result) -> Result:
    if not rounds.last.update:
        return result
    result = regridding.regridded(result, rounds.job, rounds.shelf)
    return replace(result, chi2=Diagnostics(result).chi2)


def _self_calibrate(job: Job, make_model: Callable[[Job], Result]) -> Result:
    schedule, rounds = job.parameters.solver.selfcal, Rounds(selfcal.to_solve_with(job), make_model)
    try:
        if not saved_rounds.resume(rounds):
            starts.start(rounds, schedule)
        if schedule[-1] == AUTO:
            _until_settled(rounds)
        else:
            _follow(rounds, schedule[schedule[0] == POINT :])
        if not rounds.last.is_whole:
            rounds.fit(rounds.last.step, rounds.last.update, rounds.last.origin, must_beat=False)
        for _ in range(MOST_PEELS):
            if not rounds.peel():
                break
        _set_flux_scale(rounds, job.parameters.solver.totalflux)
    except KeyboardInterrupt:  # the same call goes on from the last round
        raise KeyboardInterrupt from None
    calibrated, record = selfcal.write_copies(rounds, job)
    if selfcal.is_as_asked(job) and not record["leakage"]:
        result = rounds.with_whole_intensity(_judged(rounds))
        return replace(regridding.regridded(result, calibrated, rounds.shelf), selfcal=record)
    gains = verdict.tell_of_gains(rounds)
    rounds.shelf.discard()
    result = fit(replace(calibrated, parameters=calibrated.parameters.replace(selfcal=[])), make_model)
    return _with_gains(
        replace(result, job=replace(result.job, parameters=calibrated.parameters), selfcal=record), gains, rounds
    )


def _follow(rounds: Rounds, steps: list[str]) -> None:
    for mode, interval in map(parse, steps[rounds.steps_done :]):
        rounds.add_outliers()
        last, (phase, amplitude) = rounds.last, rounds.asked
        asked = (interval, amplitude) if mode == "p" else (finer(phase, interval), interval)
        new = rounds.update(asked, last.origin)
        if (new.parameters or last.update) and rounds.fit(
            step_name(new, asked), new, last.origin, must_beat=last.is_whole
        ):
            rounds.asked = asked
        rounds.steps_done += 1
        saved_rounds.save(rounds)


def _set_flux_scale(rounds: Rounds, wanted: float) -> None:
    last = rounds.last
    if wanted and (flux := selfcal.total_flux(last)) > 0:
        new = last.update or rounds.update((AUTO, AUTO), last.origin)
        scaled = replace(new, calibrations=[each.scaled(math.log(flux / wanted)) for each in new.calibrations])
        origin = replace(last.origin, site_flux=last.origin.site_flux * wanted / flux)
        rounds.fit("total flux", scaled, origin, must_beat=False)
