"""What `selfcal` adds to the gains of every run: its copies of the data, their tables and their record."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from casa_dobclean.calibrate.gains import StationGains
from casa_dobclean.calibrate.search import DIFFERENT
from casa_dobclean.casa import calibration, log
from casa_dobclean.core.arrays import TOTAL_INTENSITY
from casa_dobclean.core.records import write_record
from casa_dobclean.data import datasets, layout
from casa_dobclean.imaging import rounds as each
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
    p, last = job.parameters, rounds.last
    suffixes = [f".selfcal/part{place}.ms" if place else ".selfcal.ms" for place in job.places]
    paths, folder, tables = [job.prefix + suffix for suffix in suffixes], Path(job.prefix + ".selfcal"), []
    in_order = sorted(range(len(paths)), key=job.places.__getitem__)
    with rounds.shelf.keeping():
        folder.mkdir()
        for dataset in in_order:
            gains = last.update.calibrations[dataset].gains if last.update else StationGains.unit()
            ending = f".part{job.places[dataset]}.gcal" if job.places[dataset] else ".gcal"
            tables += calibration.write_selfcal_copy(p.selection, dataset, paths[dataset], gains, folder, ending)
        with log.collecting_warnings(quietly=True):  # they were given for the data before
            p, profile = datasets.examine(each.on_copies(p, paths, last.origin).replace(datacolumn="corrected"))
        p = datasets.tidied(p, profile, job.prefix + ".applied")
        found = rounds.job.outliers[len(job.outliers) :] if is_as_asked(job) else ()
        job = each.for_each_field(replace(job, outliers=(*job.outliers, *found)), each.without_start)
        calibrated = each.on_data(job, p, profile, job.prefix + ".applied")
    flagged = max(1 - profile.count / each.imaged_count(job.profile, last.origin), 0.0)
    if tables:
        log.info(f"Self-calibration left a reduced chi-squared of {last.chi2:.4g} and flagged {flagged:.1%}")
    record = {"rounds": rounds.history, "tables": tables, "chi2": last.chi2, "flagged": flagged}
    record |= {"decided": last.origin.rival < DIFFERENT, "position": last.origin.has_position or not tables}
    write_record(folder / "rounds.json", record)
    return calibrated, record | {"vis": [p.outputs.imagename + suffixes[dataset] for dataset in in_order]}
