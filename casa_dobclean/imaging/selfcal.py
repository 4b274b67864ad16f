"""What `selfcal` adds to the gains of every run: its copies of the data, their tables and their record."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from casa_dobclean.calibrate.search import DIFFERENT
from casa_dobclean.casa import calibration, log
from casa_dobclean.core.arrays import TOTAL_INTENSITY
from casa_dobclean.core.parameters import Selection
from casa_dobclean.core.records import write_record
from casa_dobclean.data import datasets, layout
from casa_dobclean.imaging import gain_sums, peeling
from casa_dobclean.imaging import rounds as each
from casa_dobclean.imaging.feed_leakage import leakage_tables
from casa_dobclean.imaging.job import Inheritance, Job
from casa_dobclean.imaging.rounds import Round, Rounds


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
