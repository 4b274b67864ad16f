"""The first model of self-calibration. Where the phases may be useless, it is a small sky fitted with the gains."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from casa_dobclean.calibrate.intervals import stretches
from casa_dobclean.calibrate.schedule import AUTO, POINT
from casa_dobclean.calibrate.search import DIFFERENT, RESOLUTION, JointFit, fit_jointly
from casa_dobclean.calibrate.tracks import LONGEST_AVERAGE
from casa_dobclean.casa import log, subsets
from casa_dobclean.casa.visibilities import Chunk, read_chunks
from casa_dobclean.core.arrays import Array, numbered
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.data.summary import DataSummary, total_intensity
from casa_dobclean.data.transform import at_image_centre
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.rounds import AS_GIVEN, Origin, Rounds, step_name, unit_update

BAND = 0.01  # the share of the frequency over which channels are averaged: 25 fringes out, that loses a tenth
MOST_POINTS = 500_000  # that are read; the fit keeps a few thousand
LONG_BASELINE = 1e5  # metres: beyond it, stations have their own clocks and their own weather

JOINT = "joint fit"
FEW_STATIONS = 7  # at a time: with fewer, some image fits almost any phases that are steady
AS_GOOD = 1.15  # times χ²: the joint fit has far fewer parameters than an image
FIRST_COMPONENTS = (2, 3, 5, 8, 12, 20)  # from a point: a free model would take on the point's own errors
CLOSE_FIT = 0.05  # the share of the signal that a joint fit may leave and still be the source


def is_vlbi(profile: DataSummary) -> bool:
    ends = profile.extremes
    return bool((np.hypot(ends.u, ends.v) * LIGHT_SPEED / ends.frequency).max() > LONG_BASELINE)


def joint_fit(parameters: Parameters, profile: DataSummary, grid: Grid) -> JointFit | None:
    """None if the data are too faint or too sparse, or hold several pointings, which see different skies."""
    centres = [direction.axes()[2] for direction in profile.directions.values()]
    field = float(max(np.multiply(grid.shape, grid.cell))) / 2
    if parameters.gridding.has_beams and np.ptp(centres, axis=0).max() > min(grid.cell):
        log.notice("The phases are in doubt, but a mosaic has no search from other starts. Give a `startmodel`")
        return None
    if parameters.gridding.gridder == "wproject":
        log.notice("The search for the first phases leaves out the w term, so it needs a bright source near the centre")
    return fit_jointly(averaged_visibilities(parameters, profile, grid), field)


def averaged_visibilities(parameters: Parameters, profile: DataSummary, grid: Grid) -> Visibilities:
    bands = max(len(np.unique(_band(window.frequencies))) for window in profile.weights)
    runs = np.unique(profile.sample.time // LONGEST_AVERAGE)[:: math.ceil(profile.rows * bands / MOST_POINTS)]
    chunks = (_within(chunk, runs) for chunk in read_chunks(parameters.selection))
    points = Visibilities.join([each for chunk in chunks for each in _by_band(chunk, parameters.geometry.stokes)])
    x, y, vis = at_image_centre(points, profile, grid)
    names = [subsets.station_names(path) for path in parameters.selection.vis]
    offset = np.cumsum([0, *map(len, names)])[points.dataset]
    ends = np.r_[offset + points.first, offset + points.second]
    first, second = np.split(numbered(ends), 2)
    band, weight = numbered(points.dataset, points.window), points.weight / (profile.variance or 1.0)
    scan = stretches(points.time, points.dataset, numbered(band, _band(points.frequency), first, second), vis, weight)
    stations = np.concatenate(names)[np.unique(ends)].tolist()
    labels = {"first": first, "second": second, "window": band, "scan": scan, "stations": stations}
    return points.replace(u=-x / grid.cell[0], v=y / grid.cell[1], vis=vis, weight=weight, **labels)


def _band(frequencies: Array) -> Array:
    return np.log(frequencies) // BAND


def _within(chunk: Chunk, runs: Array) -> Chunk:
    return dataclasses.replace(chunk, flag=chunk.flag | ~np.isin(chunk.time // LONGEST_AVERAGE, runs))


def _by_band(chunk: Chunk, stokes: str) -> Iterator[Visibilities]:
    points = total_intensity(chunk, stokes)
    if not len(points):
        return
    group = numbered(_band(points.frequency), points.time, points.field, points.first, points.second)
    weight = np.bincount(group, points.weight)

    def mean(values: Array) -> Array:
        return np.bincount(group, points.weight * values) / weight

    means = {name: mean(getattr(points, name)) for name in ("u", "v", "w", "frequency")}
    vis = mean(points.vis.real) + 1j * mean(points.vis.imag)
    yield points.take(np.unique(group, return_index=True)[1]).replace(vis=vis, weight=weight, **means)


def start(rounds: Rounds, schedule: list[str]) -> None:
    if schedule[0] == POINT:
        _from_point(rounds, is_automatic=schedule[-1] == AUTO)
    elif rounds.job.parameters.continuing.startmodel:
        rounds.fit(AS_GIVEN, None, Origin(), niter=0)
    else:
        rounds.fit(AS_GIVEN, unit_update(rounds.job) if rounds.job.profile.loses_to_cross_hands else None, Origin())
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
