"""What `selfcal` adds to the gains of every run: its copies of the data, their tables and their record."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.calibrate.calibration import hands_of
from casa_dobclean.calibrate.intervals import nearest
from casa_dobclean.calibrate.leakage import CrossHands, Leakages, are_in_feeds_frame, feed_angles, solve_leakages
from casa_dobclean.calibrate.patches import Patches
from casa_dobclean.calibrate.search import DIFFERENT
from casa_dobclean.casa import calibration, log
from casa_dobclean.casa.coordinates import in_frame
from casa_dobclean.casa.visibilities import Chunk, read_chunks
from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array
from casa_dobclean.core.parameters import Selection
from casa_dobclean.core.records import write_record
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.data import datasets, layout, transform
from casa_dobclean.imaging import gain_sums, peeling
from casa_dobclean.imaging import rounds as each
from casa_dobclean.imaging.job import Inheritance, Job
from casa_dobclean.imaging.rounds import Round, Rounds

BAND = 0.1  # the share of the frequency over which windows see one polarised sky
MOST_ROWS = 2**18


@dataclass(frozen=True, eq=False)
class LeakageTable:
    """Of one data set, in the sky's frame."""

    times: Array
    jones: dict[int, Array]  # by window: [station, time, 2, 2]
    rms: float


def leakage_tables(job: Job, selection: Selection, patches: Patches) -> dict[int, LeakageTable]:
    """By data set, for those that need one. `selection` is of the job's data with their gains taken out."""
    bands: dict[tuple[int, bool, int], list[dict[str, Array]]] = defaultdict(list)
    random = np.random.default_rng(0)
    for chunk in read_chunks(selection) if len(patches) else ():
        if len(chunk.window.correlations) == 4:
            is_circular, band = chunk.window.correlations[0][0] in "RL", np.log(chunk.window.frequencies.mean()) // BAND
            some = chunk.rows(random.random(len(chunk.time)) < MOST_ROWS / job.profile.rows)
            bands[chunk.window.dataset, is_circular, int(band)].append(_averaged(job, some))
    found: dict[int, dict[int, Array]] = defaultdict(dict)
    sizes: dict[int, list[float]] = defaultdict(list)
    angles = {dataset: _angles(job, selection.vis[dataset]) for dataset, _, _ in bands}
    for (dataset, is_circular, _), pieces in bands.items():
        columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
        if not len(columns["time"]):
            continue
        times, turning, offsets = angles[dataset]
        turning = turning + offsets[:, None] * (not is_circular)  # a circular feed's is but a phase of its gains
        ends = turning[np.array([columns["first"], columns["second"]]), nearest(times, columns["time"])].T
        rows = CrossHands(**columns, angles=ends, dataset=dataset, is_circular=is_circular)
        if (leakages := _trusted(rows, patches)) and leakages.is_needed:
            sizes[dataset] += abs(leakages.values[leakages.values != 0]).tolist()
            for place, window in enumerate(leakages.windows.tolist()):
                found[dataset][window] = leakages.jones(place, turning, is_circular)
    return {
        n: LeakageTable(angles[n][0], own, float(np.sqrt(np.mean(np.square(sizes[n]))))) for n, own in found.items()
    }


def _trusted(rows: CrossHands, patches: Patches) -> Leakages | None:
    leakages = solve_leakages(rows, patches)
    if are_in_feeds_frame(rows, patches, leakages):
        log.warn(
            "feed-frame",
            "The polarisation turns with the feeds, so Q and U are wrong and no leakage is solved. "
            "Take the data to the sky's frame first, with applycal(parang=True)",
        )
        return None
    if not leakages.is_determined and leakages.is_needed:
        log.warn(
            "leakage-undetermined",
            f"The parallactic angles do not tell the feeds' leakage from the source, so Q and U may be off by "
            f"{leakages.error:.1%} of I. Observe for longer, or solve the leakage on a calibrator with polcal",
        )
    return leakages


def _averaged(job: Job, chunk: Chunk) -> dict[str, Array]:
    """The columns of `CrossHands`, over the channels that have all four correlations."""
    with np.errstate(all="ignore"):
        good = ~chunk.flag.any(axis=0) & np.isfinite(chunk.data).all(axis=0) & (chunk.weight > 0).all(axis=0)
    weight = np.where(good, chunk.weight.min(axis=0), 0)
    row = np.flatnonzero(weight.any(axis=0))
    total, correlations = weight.sum(axis=0)[row], np.zeros((len(row), 2, 2), complex)
    for name, values in zip(chunk.window.correlations, chunk.data, strict=True):
        correlations[(slice(None), *hands_of(name))] = (weight * np.where(good, values, 0)).sum(axis=0)[row] / total
    points = chunk.at(0 * row, row)
    scale = chunk.window.frequencies.mean() / LIGHT_SPEED
    points = replace(points, **dict(zip("uvw", chunk.uvw[:, row] * scale, strict=True)))
    uvw, to_centre = transform.turned_to(points, job.profile, job.grid)
    columns = {"correlations": correlations * to_centre[:, None, None], "weight": total / (job.profile.variance or 1.0)}
    columns |= {"first": points.first, "second": points.second, **dict(zip("uvw", uvw, strict=True))}
    return columns | {name: getattr(points, name) for name in ("time", "window", "field")}


def _angles(job: Job, vis: str) -> tuple[Array, Array, Array]:
    """The data set's times, the feeds' angles [station, time], and each station's first receptor's own."""
    times, centre = calibration.scans(vis)[0], in_frame(job.grid.centre, "J2000", job.grid.record["obsdate"])
    positions, mounts, offsets = calibration.mounts(vis)
    return times, feed_angles(positions, mounts, times, centre.longitude, centre.latitude), offsets


def is_as_asked(job: Job) -> bool:
    """Whether the call's own image will do to solve against."""
    solver = job.parameters.solver
    return bool(solver.niter) and not solver.interactive and job.grid.stokes[0] in TOTAL_INTENSITY


def to_solve_with(job: Job) -> Job:
    """It makes a model of the total intensity by itself, from `startmodel` or from nothing."""

    def changed(field: Job) -> Job:
        p, grid = field.parameters, field.grid
        p = p.replace(niter=p.solver.niter or -1, interactive=False, calcpsf=True, calcres=True)
        if grid.stokes[0] not in TOTAL_INTENSITY:
            with log.collecting_warnings(quietly=True):
                p, grid = layout.lay_out(p.replace(stokes="I"), field.profile, field.prefix)
        inheritance = Inheritance(field.inheritance.images & {".mask"}, field.inheritance.resume)
        return replace(field, parameters=p, grid=grid, inheritance=inheritance)

    return each.for_each_field(job, changed)


def total_flux(made: Round) -> float:
    """Jy in the mean channel, or all that the baselines within sites see."""
    result = made.diagnostics.result
    return made.origin.site_flux if made.origin.site_limit else result.flux / sum(i[0] == 0 for i in result.live)


def write_copies(rounds: Rounds, job: Job) -> tuple[Job, dict[str, Any]]:
    """Apply the best round's gains as applycal does. Returns the job on the copies, and the record of the rounds."""
    p, last, folder = job.parameters, rounds.last, Path(job.prefix + ".selfcal")
    suffixes = [f".selfcal/part{place}.ms" if place else ".selfcal.ms" for place in job.places]
    parts = [f".part{place}" if place else "" for place in job.places]
    p = each.on_copies(p, [job.prefix + suffix for suffix in suffixes], last.origin).replace(datacolumn="corrected")
    with rounds.shelf.keeping():
        folder.mkdir()
        tables, leakage = _calibrate(rounds, job, p.selection, folder, parts)
        for vis, part in zip(p.selection.vis, parts, strict=True):
            if p.outputs.fits and not calibration.write_uvfits(vis, folder / f"calibrated{part}.uvfits"):
                log.notice("UVFITS cannot hold these windows as one file, so the calibrated data are not exported")
        with log.collecting_warnings(quietly=True):  # they were given for the data before
            p, profile = datasets.examine(p)
        p = datasets.tidied(p, profile, job.prefix + ".applied")
        found = rounds.job.outliers[len(job.outliers) :] if is_as_asked(job) else ()
        job = each.for_each_field(replace(job, outliers=(*job.outliers, *found)), each.without_start)
        calibrated = each.on_data(job, p, profile, job.prefix + ".applied")
    in_order = sorted(range(len(parts)), key=job.places.__getitem__)
    names = [name for dataset in in_order for name in tables[dataset]]
    flagged = max(1 - profile.count / each.imaged_count(job.profile, last.origin), 0.0)
    if names:
        log.info(f"Self-calibration left a reduced chi-squared of {last.chi2:.4g} and flagged {flagged:.1%}")
    record = {"rounds": rounds.history, "tables": names, "chi2": last.chi2, "flagged": flagged, "leakage": leakage}
    record |= {"decided": last.origin.rival < DIFFERENT, "position": last.origin.has_position or not names}
    write_record(folder / "rounds.json", record)
    return calibrated, record | {"vis": [p.outputs.imagename + suffixes[dataset] for dataset in in_order]}


def _calibrate(
    rounds: Rounds, job: Job, copies: Selection, folder: Path, parts: list[str]
) -> tuple[list[list[str]], float]:
    """Write the copies. Returns the names of each one's tables, and the rms of the leakage that they take out."""
    new, given = rounds.last.update or each.unit_update(job), job.parameters.selection
    tables = [
        calibration.write_selfcal_copy(given, dataset, vis, new.calibrations[dataset].gains, folder, f"{part}.gcal")
        for dataset, (vis, part) in enumerate(zip(copies.vis, parts, strict=True))
    ]
    is_polarised = bool(set(job.grid.stokes) & {"Q", "U"})
    leakages = leakage_tables(rounds.job, copies, gain_sums.patches_of(rounds.job)) if is_polarised else {}
    for dataset, leakage in leakages.items():
        tables[dataset].append(f"leakage{parts[dataset]}.jcal")
        calibration.write_jones_table(copies.vis[dataset], folder / tables[dataset][-1], leakage.times, leakage.jones)
        calibration.apply_tables(copies.vis[dataset], folder, tables[dataset])
        log.info(f"The feeds leak {leakage.rms:.2%} rms, which {tables[dataset][-1]} takes out")
    peeling.subtract(new, rounds.job.outliers, copies)
    for number, own in new.peeled.items():
        log.info(f"{rounds.job.outliers[number].parameters.outputs.imagename} is peeled, with gains of its own")
        for vis, part, gains in zip(copies.vis, parts, (one.gains for one in own), strict=True):
            if len(gains.time):
                calibration.write_gain_table(vis, folder / f"peel{number + 1}{part}.cal", gains)
    return tables, max((leakage.rms for leakage in leakages.values()), default=0.0)
