"""The first model of self-calibration."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from casa_dobclean.calibrate.schedule import AUTO, POINT
from casa_dobclean.calibrate.search import DIFFERENT, RESOLUTION
from casa_dobclean.core.arrays import Array
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.joint_start import is_vlbi, joint_fit
from casa_dobclean.imaging.rounds import AS_GIVEN, Origin, Rounds, step_name

JOINT = "joint fit"
FEW_STATIONS = 7  # at a time: with fewer, some image fits almost any phases that are steady
AS_GOOD = 1.15  # times χ²: the joint fit has far fewer parameters than an image
FIRST_COMPONENTS = (2, 3, 5, 8, 12, 20)  # from a point: a free model would take on the point's own errors
CLOSE_FIT = 0.05  # the share of the signal that a joint fit may leave and still be the source


def start(rounds: Rounds, schedule: list[str]) -> None:
    if schedule[0] == POINT:
        _from_point(rounds, is_automatic=schedule[-1] == AUTO)
    elif rounds.job.parameters.continuing.startmodel:
        rounds.fit(AS_GIVEN, None, Origin(), niter=0)
    else:
        rounds.fit(AS_GIVEN, None, Origin())
        rounds.add_outliers()
        if schedule == [AUTO]:
            _search_if_useless(rounds)


def _from_point(rounds: Rounds, is_automatic: bool) -> None:
    """At the image's centre, and as bright as the shortest baselines."""
    job, origin, sample = rounds.job, Origin(has_position=False), rounds.job.profile.sample
    distance = np.hypot(sample.u, sample.v)
    flux = float(np.median(abs(sample.vis[distance <= np.percentile(distance, 10)])))
    model = np.zeros(job.grid.shape)
    model[model.shape[0] // 2, model.shape[1] // 2] = flux
    rounds.fit(POINT, None, origin, niter=0)
    with job.images() as images:
        for channel in range(len(job.grid.frequencies)):
            images.write(".model", (0, channel), model)
    rounds.history[-1] |= {"chi2": float(np.mean(sample.weight * abs(sample.vis - flux) ** 2) / 2), "flux": flux}
    for niter in FIRST_COMPONENTS if is_automatic else ():
        new = rounds.update((AUTO, ""), origin)
        if not rounds.fit(step_name(new), new, origin, niter, must_beat=bool(rounds.last.update)):
            break


def _search_if_useless(rounds: Rounds) -> None:
    """Among few stations a false image can fit useless phases, and no step from it leads to the true one."""
    job, given = rounds.job, rounds.update((AUTO, AUTO), Origin())
    is_sound = not (given.are_useless or given.is_in_doubt) and bool(rounds.last.diagnostics.result.flux)
    if is_sound and not (is_vlbi(job.profile) and given.stations < FEW_STATIONS):
        return
    stokes = job.parameters.geometry.stokes
    found = joint_fit(job.parameters.replace(stokes="pseudoI" if stokes == "I" else stokes), job.profile, job.grid)
    if found is None:
        return
    sky = found.image(job.grid.shape, np.multiply(job.grid.cell, (-1, 1)))
    agrees = found.has_position or _difference(job, sky, found.fringe) < DIFFERENT
    if is_sound and (agrees or not found.is_decided):  # it bears out the phases, or has none better
        rounds.best = replace(rounds.last, origin=Origin(rival=0.0 if found.has_position else found.rival))
        return
    origin = Origin(found.has_position, found.rival, found.site_limit, found.site_flux)
    new = rounds.update((AUTO, AUTO), origin, sky)
    is_only_hope = is_vlbi(job.profile) and found.floor < CLOSE_FIT and not found.has_position
    kept = bool(new.parameters) and (is_only_hope or new.chi2 < AS_GOOD * max(given.chi2, 1))
    chi2 = new.chi2 * new.freedom * (job.profile.variance or 1.0)
    rounds.history.append({"step": JOINT, "chi2": chi2, "flux": float(sky.sum()), "flagged": 0.0, "kept": kept})
    if kept:
        rounds.fit(step_name(new), new, origin, must_beat=False)


def _difference(job: Job, sky: Array, fringe: float) -> float:
    """From the job's model, as the search compares its own skies: blurred, and at the best shift and scale."""
    with job.images() as images:
        model = images.read(".model", (0, len(job.grid.frequencies) // 2))
    one, other = (ndimage.gaussian_filter(each, RESOLUTION * fringe / np.array(job.grid.cell)) for each in (model, sky))
    match = fft.irfft2(fft.rfft2(one) * fft.rfft2(other).conj(), one.shape).max()
    match /= np.linalg.norm(one) * np.linalg.norm(other) or 1
    return float(np.sqrt(max(1 - match**2, 0)))
