"""The dictionary that the task returns."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from casa_dobclean.core.arrays import Index
from casa_dobclean.imaging.result import Result


def as_dictionary(result: Result) -> dict[str, Any]:
    p, grid, history = result.job.parameters, result.job.grid, result.history
    planes = [_plane(result, index) for index in grid.indices]
    first = [plane for plane in planes if plane["stokes"] == grid.stokes[0] and plane["noise"]] or planes[:1]
    returned = {
        "iterdone": sum(plane.iterations for plane in result.planes.values()),
        "nmajordone": result.major_cycles,
        "stopcode": result.ending.code,
        "stopDescription": result.ending.description,
        "summarymajor": np.array([entry.iterations for entry in history]),
        "summaryminor": {0: _minor_summary(result)},
        "imagename": p.outputs.imagename,
        "imsize": list(p.geometry.imsize),
        "cell": list(p.geometry.cell),
        "flux": result.flux,
        "noise": float(np.median([plane["noise"] for plane in first])),
        "chi2": result.chi2,
        "weightscale": result.job.profile.variance or None,
        "widths": first[0]["widths"],
        "history": [dataclasses.asdict(entry) for entry in history],
        "planes": planes,
        "warnings": list(result.warnings),
    }
    if result.selfcal:
        returned["selfcal"] = dict(result.selfcal)
    if result.scales:
        returned["scales"] = list(result.scales)
    return returned


def _plane(result: Result, index: Index) -> dict[str, Any]:
    plane = result.planes[index]
    return {
        "stokes": result.job.grid.stokes[index[0]],
        "channel": index[1],
        "flux": plane.flux,
        "noise": plane.noise or plane.rms,
        "rms": plane.rms,
        "widths": [float(width) for width in plane.widths],
        "iterdone": plane.iterations,
        "stopDescription": plane.ending.description if plane.ending else "",
    }


def _minor_summary(result: Result) -> dict[int, dict[int, dict[str, list[float]]]]:
    """As tclean's: by channel, then by Stokes plane, one entry for each minor cycle."""
    summary: dict[int, dict[int, dict[str, list[float]]]] = {}
    for (stokes, channel), plane in result.planes.items():
        entries = plane.history[1:] or plane.history
        summary.setdefault(channel, {})[stokes] = {
            "iterDone": np.diff([entry.iterations for entry in plane.history]).tolist() or [0] * len(entries),
            "peakRes": [entry.peak for entry in entries],
            "modelFlux": [entry.flux for entry in entries],
        }
    return summary
