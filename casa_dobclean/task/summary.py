"""The dictionary that the task returns."""

from __future__ import annotations

from typing import Any

import numpy as np

from casa_dobclean.task import fit
from casa_dobclean.task.progress import Ending, Progress
from casa_dobclean.task.run import TOTAL_INTENSITY, Run


def summarise(run: Run) -> dict[str, Any]:
    planes = [_plane(run, stokes, channel) for stokes, channel in run.indices]
    first = [plane for plane in planes if plane["stokes"] == run.grid.stokes[0] and plane["noise"]] or planes[:1]
    ending = next(ending for ending in Ending if any(p.stop is ending for p in run.progress.values()))
    history = cycle_history(run)
    return {
        "iterdone": sum(progress.iterations for progress in run.progress.values()),
        "nmajordone": run.major_cycles,
        "stopcode": ending.code,
        "stopDescription": ending.description,
        "summarymajor": np.array([entry["iterations"] for entry in history]),
        "summaryminor": {0: _minor_summary(run)},
        "imagename": run.parameters.imagename,
        "imsize": list(run.parameters.imsize),
        "cell": list(run.parameters.cell),
        "flux": sum(plane["flux"] for plane in planes if plane["stokes"] == run.grid.stokes[0]),
        "noise": float(np.median([plane["noise"] for plane in first])),
        "chi2": _chi2(run),
        "weightscale": run.survey.variance or None,
        "widths": first[0]["widths"],
        "history": history,
        "planes": planes,
    }


def cycle_history(run: Run) -> list[dict[str, float]]:
    """After each major cycle: components added so far, peak residual, and model flux in the first Stokes plane."""
    history = []
    for cycle in sorted({entry["cycle"] for progress in run.progress.values() for entry in progress.history}):
        latest = {index: _latest(progress, cycle) for index, progress in run.progress.items() if progress.history}
        history.append({
            "cycle": cycle,
            "iterations": sum(entry["iterations"] for entry in latest.values()),
            "peak": max(entry["peak"] for entry in latest.values()),
            "flux": sum(entry["flux"] for index, entry in latest.items() if index[0] == 0),
        })  # fmt: skip
    return history


def _latest(progress: Progress, cycle: float) -> dict[str, float]:
    return next((entry for entry in reversed(progress.history) if entry["cycle"] <= cycle), progress.history[0])


def _plane(run: Run, stokes: int, channel: int) -> dict[str, Any]:
    index = stokes, channel
    progress, tally = run.progress[index], run.tally(index)
    return {
        "stokes": run.grid.stokes[stokes],
        "channel": channel,
        "flux": tally.flux,
        "noise": progress.noise or tally.rms,
        "rms": tally.rms,
        "widths": [float(width) for width in progress.widths],
        "iterdone": progress.iterations,
        "stopDescription": progress.stop.description if progress.stop else "",
    }


def _minor_summary(run: Run) -> dict[int, dict[int, dict[str, list[float]]]]:
    """As tclean's: by channel, then by Stokes plane, one entry for each minor cycle."""
    summary: dict[int, dict[int, dict[str, list[float]]]] = {}
    for (stokes, channel), progress in run.progress.items():
        entries = progress.history[1:] or progress.history
        done = [entry["iterations"] for entry in progress.history]
        summary.setdefault(channel, {})[stokes] = {
            "iterDone": np.diff(done).tolist() or [0] * len(entries),
            "peakRes": [entry["peak"] for entry in entries],
            "modelFlux": [entry["flux"] for entry in entries],
        }
    return summary


def _chi2(run: Run) -> float | None:
    """None where one Fourier transform of the first plane is not the visibilities' model."""
    p = run.parameters
    if p.gridder != "standard" or run.grid.stokes[0] not in TOTAL_INTENSITY or p.stokes in ("RRLL", "XXYY"):
        return None
    return fit.reduced_chi2(run.images, run.survey, run.grid, p.interpolation if run.is_cube else None)
