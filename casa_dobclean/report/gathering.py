"""Gather what the report shows from a finished run."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean import __version__
from casa_dobclean.casa import calibration, log
from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.names import HALVES, MODEL_ERROR, SHARP_MASK
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.imaging.comparison import Sampler
from casa_dobclean.imaging.layer import dictionary_of
from casa_dobclean.imaging.result import Result
from casa_dobclean.imaging.uncertainty import SIGNIFICANT
from casa_dobclean.report.content import Errors, Gains, Polarisation, ReportContent, Sharp, Sky, Spectrum

COMPACT = 0.4  # of the beam: a smaller source is too few pixels to be seen without a ring
MOST_OUTLIERS = 6  # that get a picture
SURE = 5  # a flux over its error, for a ring
FOR_AN_INDEX = 10  # times the noise: in fainter emission the spectral index is mostly noise


def write(result: Result) -> None:
    """Write the page and its figures."""
    from casa_dobclean.report.page import write_report  # Matplotlib takes long to import

    job = result.job
    p, grid = job.parameters, job.grid
    fluxes = np.array([result.planes[0, channel].flux for channel in range(len(grid.frequencies))])
    index = _brightest(result)
    samples = Sampler(job).samples()
    pixel = math.sqrt(math.prod(grid.cell))
    with job.images() as images:
        content = ReportContent(
            name=Path(p.outputs.imagename).name,
            call=p.call_text(),
            sky=_sky(images, grid, index),
            sharp=_sharp(result, images, index),
            outliers=[_outlier(field) for field in sorted(result.outliers, key=lambda f: -abs(f.flux))[:MOST_OUTLIERS]],
            components=result.modelfit.components if result.modelfit else (),
            samples=samples,
            ring_radii=[1 / (width * pixel) for width in dictionary_of(job, images, index).widths],
            cycles=result.history,
            warnings=result.warnings,
            facts=_facts(result, samples.u.size),
            gains=Gains(*calibration.read_gains(Path(job.prefix + ".selfcal"))) if result.selfcal else None,
            rounds=[_round_row(entry) for entry in result.selfcal.get("rounds", [])],
            spectrum=_spectrum(result, images, fluxes) if len(fluxes) > 1 else None,
            polarisation=_polarisation(result, images, index[1]),
            errors=_errors(result, images, index),
            spectral_index=_spectral_index(result, images, index),
        )
    write_report(content, Path(job.prefix + ".report.html"), Path(job.prefix + ".report"))
    log.info(f"The report is {p.outputs.imagename}.report.html")


def _brightest(result: Result) -> Index:
    return max((index for index in result.job.grid.indices if not index[0]), key=lambda i: abs(result.planes[i].flux))


def _sharp(result: Result, images: Images, index: Index) -> Sharp | None:
    plane, cell = result.planes[index], result.job.grid.cell
    if not result.sharp or plane.is_empty:
        return None
    faintest = (plane.noise or plane.rms) * math.sqrt(result.sharp.beam.area(cell) / images.beam(index).area(cell))
    halves = [_read(images, suffix, index) for suffix in HALVES if images.exists(suffix)]
    return Sharp(_read(images, ".sharp", index), result.sharp.beam, faintest, result.sharp.error, halves)


def _outlier(field: Result) -> tuple[Sky, Sharp | None]:
    with field.job.images() as images:
        sky = replace(_sky(images, field.job.grid, _brightest(field)), label=str(field.job.grid.centre))
        return sky, _sharp(field, images, _brightest(field))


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
    count = result.job.profile.count
    outliers = "; ".join(f"{field.flux:.4g} Jy at {field.job.grid.centre}" for field in result.outliers)
    return {
        "Centre": str(result.job.grid.centre),
        **({"Outlier fields": outliers} if outliers else {}),
        **({"Halves of the data": _agreement(result)} if result.crosscheck else {}),
        "Visibilities": f"{count:,}" + (f"; the fit is judged on {shown:,} of them" if shown < count else ""),
        "Stopped": f"after {result.major_cycles} major cycles: {result.ending.description}",
        "Made by": f"casa_dobclean {__version__}",
    }


def _agreement(result: Result) -> str:
    assert result.crosscheck
    (first, second), counts = result.crosscheck.fluxes, [s.halves for p in result.planes.values() for s in p.sources]
    return (
        f"{first:.4g} and {second:.4g} Jy; half their difference is {result.crosscheck.difference:.1%} of their mean; "
        f"both hold {counts.count(2)} of the {len(counts)} sources"
    )


def _spectrum(result: Result, images: Images, fluxes: Array) -> Spectrum:
    """One channel in memory at a time."""
    from casa_dobclean.report import maps  # Matplotlib takes long to import

    grid, suffix = result.job.grid, ".image" if images.exists(".image") else ".residual"
    rest, beams = grid.record["spectral2"]["restfreq"] or grid.frequencies.mean(), images.beams()
    velocities = LIGHT_SPEED / 1e3 * (1 - grid.frequencies / rest)
    total, greatest, weight, weighted = np.zeros((4, *grid.shape))
    for index in (index for index in result.live if index[0] == 0):
        total += _read(images, suffix, index)
        model = images.read(".model", index)
        np.maximum(greatest, abs(model), out=greatest)
        seen = abs(maps.under_beam(model, beams[index].area(grid.cell)))
        seen *= seen > result.planes[index].rms
        weight += seen
        weighted += seen * velocities[index[1]]
    is_detected = weight > maps.SIGNIFICANT * np.median([result.planes[index].rms for index in result.live] or [0])
    velocity = np.divide(weighted, weight, out=np.full(grid.shape, np.nan), where=is_detected)
    step = LIGHT_SPEED / 1e3 * grid.channel_width / rest
    return Spectrum(grid.frequencies, fluxes, step * total, greatest, velocity, f"{rest / 1e9:.9g} GHz")


def _polarisation(result: Result, images: Images, channel: int) -> Polarisation | None:
    stokes = result.job.grid.stokes
    if not {"Q", "U"} <= set(stokes):
        return None
    q, u = ((stokes.index(name), channel) for name in "QU")
    model = images.read(".model", q) + 1j * images.read(".model", u)
    sharp = _read(images, ".sharp", q) + 1j * _read(images, ".sharp", u) if result.sharp else None
    noise = max(plane.noise or plane.rms for plane in (result.planes[q], result.planes[u]))
    return Polarisation(model, noise, stokes[0] == "I", sharp)


def _errors(result: Result, images: Images, index: Index) -> Errors | None:
    if not images.exists(MODEL_ERROR):
        return None
    small = COMPACT**2 * np.trace(images.beams()[index].covariance(result.job.grid.cell))
    sources = [
        each
        for each in result.planes[index].sources
        if each.values[0] ** 2 > SURE**2 * each.covariance[0, 0] and each.halves in (None, 2)
    ]
    points = [each.values[1:3] for each in sources if not each.is_resolved or each.values[[3, 5]].sum() < small]
    if images.exists(SHARP_MASK):
        significant = images.read(SHARP_MASK, index) > 0
    else:
        significant = abs(images.read(".model", index)) > SIGNIFICANT * images.read(MODEL_ERROR, index)
    return Errors(significant, np.reshape(points, (-1, 2)))


def _spectral_index(result: Result, images: Images, index: Index) -> Array | None:
    if result.job.terms == 1 or not images.exists(".alpha"):
        return None
    is_bright = _read(images, ".image", index) > FOR_AN_INDEX * result.planes[index].rms
    return np.where(is_bright & images.unmasked(".alpha", index), images.read(".alpha", index), np.nan)


def _round_row(entry: dict[str, Any]) -> dict[str, str]:
    return {
        "Step": entry["step"],
        "Reduced χ²": f"{entry['chi2']:.4g}",
        "Model flux (Jy)": f"{entry['flux']:.4g}",
        "Flagged": f"{entry['flagged']:.1%}",
        "Outcome": "kept" if entry["kept"] else "undone",
    }
