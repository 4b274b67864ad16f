"""Gather what the report shows from a finished run."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean import __version__
from casa_dobclean.casa import calibration, log
from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.imaging.comparison import Sampler
from casa_dobclean.imaging.posing import dictionary_of
from casa_dobclean.imaging.result import Result
from casa_dobclean.report.content import Gains, ReportContent, Sky, Spectrum


def write(result: Result) -> None:
    """Write the page and its figures."""
    from casa_dobclean.report.page import write_report  # Matplotlib takes long to import

    job = result.job
    p, grid = job.parameters, job.grid
    fluxes = np.array([result.planes[0, channel].flux for channel in range(len(grid.frequencies))])
    index = 0, int(abs(fluxes).argmax())
    samples = Sampler(job).samples()
    pixel = math.sqrt(math.prod(grid.cell))
    with job.images() as images:
        content = ReportContent(
            name=Path(p.outputs.imagename).name,
            call=p.call_text(),
            sky=_sky(images, grid, index),
            samples=samples,
            ring_radii=[1 / (width * pixel) for width in dictionary_of(job, images, index).widths],
            cycles=result.history,
            warnings=result.warnings,
            facts=_facts(result, samples.u.size),
            gains=Gains(*calibration.read_gains(Path(job.prefix + ".selfcal"))) if result.selfcal else None,
            rounds=[_round_row(entry) for entry in result.selfcal.get("rounds", [])],
            spectrum=_spectrum(images, grid, fluxes) if len(fluxes) > 1 else None,
        )
    write_report(content, Path(job.prefix + ".report.html"), Path(job.prefix + ".report"))
    log.info(f"The report is {p.outputs.imagename}.report.html")


def _read(images: Images, suffix: str, index: Index) -> Array:
    return np.where(images.unmasked(suffix, index), images.read(suffix, index), 0)


def _sky(images: Images, grid: Grid, index: Index) -> Sky:
    restored = images.exists(".image")
    beam = images.beams(".image" if restored else ".psf").get(index)
    label = f"Stokes {grid.stokes[0]}"
    if len(grid.frequencies) > 1:
        label += f", channel {index[1]} at {grid.frequencies[index[1]] / 1e9:.9g} GHz: the brightest"
    return Sky(
        model=images.read(".model", index),
        residual=_read(images, ".residual", index),
        cell=grid.cell,
        beam=beam,
        restored=_read(images, ".image", index) if restored else None,
        label=label if len(grid.indices) > 1 or grid.stokes != ("I",) else "",
    )


def _facts(result: Result, shown: int) -> dict[str, str]:
    centre, count = result.job.grid.centre, result.job.profile.count
    longitude, latitude = math.degrees(centre.longitude) % 360, math.degrees(centre.latitude)
    return {
        "Centre": f"{longitude:.9f}°, {latitude:+.9f}° ({centre.frame})",
        "Visibilities": f"{count:,}" + (f"; the fit is judged on {shown:,} of them" if shown < count else ""),
        "Stopped": f"after {result.major_cycles} major cycles: {result.ending.description}",
        "Made by": f"casa_dobclean {__version__}",
    }


def _spectrum(images: Images, grid: Grid, fluxes: Array) -> Spectrum:
    suffix = ".image" if images.exists(".image") else ".residual"
    rest = grid.record["spectral2"]["restfreq"] or grid.frequencies.mean()
    step = LIGHT_SPEED / 1e3 * grid.channel_width / rest
    total = sum((_read(images, suffix, (0, channel)) for channel in range(len(fluxes))), np.zeros(grid.shape))
    return Spectrum(grid.frequencies, fluxes, step * total)


def _round_row(entry: dict[str, Any]) -> dict[str, str]:
    return {
        "Step": entry["step"],
        "Reduced χ²": f"{entry['chi2']:.4g}",
        "Model flux (Jy)": f"{entry['flux']:.4g}",
        "Flagged": f"{entry['flagged']:.1%}",
        "Outcome": "kept" if entry["kept"] else "undone",
    }
