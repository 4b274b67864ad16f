"""Gather what the report shows from a finished run."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean import __version__
from casa_dobclean.casa import calibration, log
from casa_dobclean.casa.grid import Array, Index
from casa_dobclean.report.page import write_report
from casa_dobclean.report.result import Beam, Cycle, Gains, Result, Sky, Spectrum
from casa_dobclean.task.postprocess import dictionary_of
from casa_dobclean.task.run import Run
from casa_dobclean.task.sampling import Sampler
from casa_dobclean.task.survey import LIGHT_SPEED


def write(run: Run, summary: dict[str, Any]) -> list[str]:
    """Write the page and its figures. Its warnings are also logged, and returned."""
    p, grid = run.parameters, run.grid
    fluxes = np.array([plane["flux"] for plane in summary["planes"] if plane["stokes"] == grid.stokes[0]])
    index = 0, int(abs(fluxes).argmax())
    samples = Sampler(run).samples()
    pixel = math.sqrt(math.prod(grid.cell))
    selfcal = summary.get("selfcal", {})
    result = Result(
        name=Path(p.imagename).name,
        call=p.call_text(),
        sky=_sky(run, index),
        samples=samples,
        ring_radii=[1 / (width * pixel) for width in dictionary_of(run, index).widths],
        cycles=[Cycle(entry["peak"], entry["flux"]) for entry in summary["history"]],
        facts=_facts(run, summary, samples.u.size),
        gains=_gains(run) if selfcal else None,
        rounds=[_round_row(entry) for entry in selfcal.get("rounds", [])],
        spectrum=_spectrum(run, fluxes) if len(fluxes) > 1 else None,
    )
    warnings = write_report(result, Path(run.path(".report.html")), Path(run.path(".report")))
    for text in warnings:
        log.warn(text)
    log.info(f"The report is {p.imagename}.report.html")
    return warnings


def _read(run: Run, suffix: str, index: Index) -> Array:
    return np.where(run.images.unmasked(suffix, index), run.images.read(suffix, index), 0)


def _sky(run: Run, index: Index) -> Sky:
    restored = run.images.exists(".image")
    beam = run.images.beams(".image" if restored else ".psf").get(index)
    label = f"Stokes {run.grid.stokes[0]}"
    if len(run.grid.frequencies) > 1:
        label += f", channel {index[1]} at {run.grid.frequencies[index[1]] / 1e9:.9g} GHz: the brightest"
    return Sky(
        model=run.images.read(".model", index),
        residual=_read(run, ".residual", index),
        cell=run.grid.cell,
        beam=Beam(beam.major, beam.minor, beam.angle) if beam else None,
        restored=_read(run, ".image", index) if restored else None,
        label=label if len(run.indices) > 1 or run.grid.stokes != ("I",) else "",
    )


def _facts(run: Run, summary: dict[str, Any], shown: int) -> dict[str, str]:
    centre, count = run.grid.centre, run.survey.count
    longitude, latitude = math.degrees(centre.longitude) % 360, math.degrees(centre.latitude)
    return {
        "Centre": f"{longitude:.9f}°, {latitude:+.9f}° ({centre.frame})",
        "Visibilities": f"{count:,}" + (f"; the fit is judged on {shown:,} of them" if shown < count else ""),
        "Stopped": f"after {summary['nmajordone']} major cycles: {summary['stopDescription']}",
        "Made by": f"casa_dobclean {__version__}",
    }


def _spectrum(run: Run, fluxes: Array) -> Spectrum:
    grid, suffix = run.grid, ".image" if run.images.exists(".image") else ".residual"
    rest = run.grid.record["spectral2"]["restfreq"] or grid.frequencies.mean()
    step = LIGHT_SPEED / 1e3 * grid.channel_width / rest
    total = sum((_read(run, suffix, (0, channel)) for channel in range(len(fluxes))), np.zeros(grid.shape))
    return Spectrum(grid.frequencies, fluxes, step * total)


def _gains(run: Run) -> Gains:
    return Gains(*calibration.read_gains(Path(run.path(".selfcal"))))


def _round_row(entry: dict[str, Any]) -> dict[str, str]:
    return {
        "Step": entry["step"],
        "Reduced χ²": f"{entry['chi2']:.4g}",
        "Model flux (Jy)": f"{entry['flux']:.4g}",
        "Flagged": f"{entry['flagged']:.1%}",
        "Outcome": "kept" if entry["kept"] else "undone",
    }
