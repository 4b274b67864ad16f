"""The dictionary that the task returns."""

from __future__ import annotations

from typing import Any

import numpy as np

from casa_dobclean.core.arrays import Index
from casa_dobclean.imaging.beams import highest_sidelobe
from casa_dobclean.imaging.result import Result

HISTORY_KEYS = ("cycle", "iterations", "peak", "flux")
BRIEF_KEYS = ("iterDone", "peakRes", "modelFlux", "cycleThresh")


def as_dictionary(result: Result) -> dict[str, Any]:
    p, grid, history = result.job.parameters, result.job.grid, result.history
    planes = [_plane(result, index) for index in grid.indices]
    first = [plane for plane in planes if plane["stokes"] == grid.stokes[0] and plane["noise"]] or planes[:1]
    returned = {
        "iterdone": sum(plane.iterations for field in (result, *result.outliers) for plane in field.planes.values()),
        "nmajordone": result.major_cycles,
        "stopcode": result.ending.code,
        "stopDescription": result.ending.description,
        "summarymajor": np.array([entry.iterations for entry in history]),
        "summaryminor": {
            number: _minor_summary(field, number) for number, field in enumerate((result, *result.outliers))
        },
        "imagename": p.outputs.imagename,
        "imsize": list(p.geometry.imsize),
        "cell": list(p.geometry.cell),
        "flux": result.flux,
        "measuredflux": result.measured_flux,
        "extrapolatedflux": result.flux - result.measured_flux,
        "noise": float(np.median([plane["noise"] for plane in first])),
        "sharpbeam": result.sharp and result.sharp.beam.to_record(),
        "sharperror": result.sharp and result.sharp.error,
        "chi2": result.chi2,
        "dynamicrange": result.dynamic_range,
        "weightscale": result.job.profile.variance or None,
        "widths": first[0]["widths"],
        "history": [{name: getattr(entry, name) for name in HISTORY_KEYS} for entry in history],
        "planes": planes,
        "warnings": result.warnings,
        "findings": [finding._asdict() for finding in result.findings],
        "gains": dict(result.gains),
    }
    returned |= _controls(result)
    returned["outliers"] = [_outlier(field) for field in result.outliers]
    if result.selfcal:
        returned["selfcal"] = dict(result.selfcal)
    if result.crosscheck:
        returned["crosscheck"] = {"difference": result.crosscheck.difference, "flux": list(result.crosscheck.fluxes)}
    if result.modelfit:
        returned["modelfit"] = {
            "names": [each.name for each in result.modelfit.components],
            "chi2": result.modelfit.chi2,
        }
    if dish := [plane.dish for plane in result.planes.values() if plane.dish]:
        keys = ("scale", "scaleerror", "noise", "chi2")
        returned["sdimage"] = dict(zip(keys, np.median(dish, axis=0).tolist(), strict=True))
    if result.scales:
        returned["scales"] = list(result.scales)
    return returned


def _outlier(field: Result) -> dict[str, Any]:
    job = field.job
    name, centre = job.parameters.outputs.imagename, str(job.grid.centre)
    return {"imagename": name, "phasecenter": centre, "flux": field.flux, "found": bool(job.tag)}


def _plane(result: Result, index: Index) -> dict[str, Any]:
    plane = result.planes[index]
    return {
        "stokes": result.job.grid.stokes[index[0]],
        "channel": index[1],
        "flux": plane.flux,
        "measuredflux": plane.measured_flux,
        "extrapolatedflux": plane.flux - plane.measured_flux,
        "noise": plane.noise or plane.rms,
        "rms": plane.rms,
        "widths": [float(width) for width in plane.widths],
        "iterdone": plane.iterations,
        "stopDescription": plane.ending.description if plane.ending else "",
    }


def _controls(result: Result) -> dict[str, Any]:
    """The rest of tclean's keys. Those of its own minor cycle have the values that mean no limit."""
    solver, history = result.job.parameters.solver, result.history
    with result.job.images(prefix=result.job.parameters.outputs.imagename) as images:
        sidelobe = highest_sidelobe(images.read(".psf", result.live[0]))
    return {
        "cleanstate": "stopped",
        "niter": solver.niter,
        "loopgain": solver.gain,
        "threshold": solver.threshold,
        "nsigma": solver.nsigma,
        "interactivemode": solver.interactive,
        "cycleiterdone": history[-1].iterations - history[max(len(history) - 2, 0)].iterations,
        "cyclethreshold": solver.threshold,
        "maxpsfsidelobe": sidelobe,
        "cyclefactor": 0.0, "cycleniter": -1, "minpsffraction": 0.0, "maxpsffraction": 1.0,
        "interactiveiterdone": 0, "interactiveniter": 0, "interactivethreshold": 0.0,
    }  # fmt: skip


def _minor_summary(result: Result, field: int) -> dict[int, dict[int, dict[str, list[float]]]]:
    """As tclean's: by channel, then by Stokes plane, one entry for each minor cycle."""
    p = result.job.parameters
    summary: dict[int, dict[int, dict[str, list[float]]]] = {}
    for (stokes, channel), plane in result.planes.items():
        after = plane.history[1:] or plane.history
        before = plane.history[: len(after)]
        entries: dict[str, list[float]] = {
            "startIterDone": [entry.iterations for entry in before],
            "iterDone": [last.iterations - first.iterations for first, last in zip(before, after, strict=True)],
            "startPeakRes": [entry.peak_in_mask for entry in before],
            "peakRes": [entry.peak_in_mask for entry in after],
            "startModelFlux": [entry.flux for entry in before],
            "modelFlux": [entry.flux for entry in after],
            "startPeakResNM": [entry.peak for entry in before],
            "peakResNM": [entry.peak for entry in after],
            "cycleThresh": [p.solver.threshold] * len(after),
            "cycleStartIters": [entry.iterations for entry in before],
            "masksum": [entry.mask_pixels for entry in after],
            "mapperId": [field] * len(after),
            "mpiServer": [0] * len(after),
            "stopCode": [0] * len(after),
        }
        wanted = entries if p.outputs.fullsummary else BRIEF_KEYS
        summary.setdefault(channel, {})[stokes] = {name: entries[name] for name in wanted}
    return summary
