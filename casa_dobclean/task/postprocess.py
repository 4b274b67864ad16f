"""What the parameters ask for once the minor cycles have converged."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from casa_dobclean import __version__
from casa_dobclean.casa import log
from casa_dobclean.casa.grid import Array, Index
from casa_dobclean.casa.images import Beam
from casa_dobclean.casa.scale_cube import write_scale_cube
from casa_dobclean.deconvolve import (
    MEASURED,
    Atom,
    Dictionary,
    build_dictionary,
    clip_and_blur,
    hogbom,
    measured_share,
    missing_scales,
    split_by_scale,
    widths_from_gaps,
)
from casa_dobclean.task.coverage import uv_points
from casa_dobclean.task.progress import Ending
from casa_dobclean.task.run import Run


def refine(run: Run) -> None:
    """Each step ends in a major cycle, so the residual is always that of the model."""
    p = run.parameters
    if any(progress.stop is Ending.USER for progress in run.progress.values()):
        return
    for wanted, step in ((p.modelclip or p.modelblur, _clip_and_blur), (p.fillscales, _fill), (p.hogbomniter, _hogbom)):
        if not wanted:
            continue
        for index in run.live:
            step(run, index)
        run.major_cycle()
        run.record(run.live)
        if step is _clip_and_blur:
            run.deconvolve()


def _clip_and_blur(run: Run, index: Index) -> None:
    p, progress = run.parameters, run.progress[index]
    if progress.stop in (Ending.NITER, Ending.NMAJOR) and not index[0] + index[1]:
        log.warn("niter or nmajor is used up, so the model stays as modelclip and modelblur leave it")
    blur = p.modelblur**2 * run.images.beams()[index].covariance(run.grid.cell)
    run.store(index, *clip_and_blur(run.images.read(".model", index), progress.state, p.modelclip, blur))


def _fill(run: Run, index: Index) -> None:
    model = run.images.read(".model", index)
    addition = run.parameters.fillscales * missing_scales(model, dictionary_of(run, index), _uv(run, index))
    if not addition.any():
        log.info(f"fillscales: plane {run.job.in_cube(index)} has no unmeasured scale between measured ones to fill")
        return
    filled = model + addition * run.images.unmasked(".residual", index)
    if run.settings(index).positive:
        filled = filled.clip(0)
        filled *= model.clip(0).sum() / (filled.sum() or 1)  # the atoms hold no flux, so nor may their projection
    run.store(index, filled, run.progress[index].state)


def _hogbom(run: Run, index: Index) -> None:
    p = run.parameters
    model = hogbom(run.plane(index), p.hogbomniter, p.gain, run.settings(index).positive)
    run.store(index, model, run.progress[index].state)


def write_products(run: Run) -> dict[str, Any]:
    """Write the products that were asked for, and return what they add to the summary."""
    p, summary = run.parameters, {}
    if p.addresidual:
        _write_model_plus_residual(run)
    if p.scalecube:
        summary["scales"] = _write_scales(run)
    for suffix in filter(run.images.exists, (".modelplusresidual", ".scales")):
        run.images.tool(suffix).sethistory("tdobclean", [f"casa_dobclean version {__version__}", p.call_text()])
    return summary


def _write_model_plus_residual(run: Run) -> None:
    images, beams = run.images, run.images.beams()
    images.create(".modelplusresidual", unit="Jy/pixel")
    for index in run.live:
        residual = images.read(".residual", index) / beams[index].area(run.grid.cell)
        images.write(".modelplusresidual", index, images.read(".model", index) + residual)


def _write_scales(run: Run) -> list[dict[str, Any]]:
    # One dictionary serves all planes, or a scale would mean something else in each.
    middle = (run.live or run.indices)[len(run.live) // 2]
    dictionary, uv = dictionary_of(run, middle), _uv(run, middle)
    finest = {"kind": "finer", "width": 0.0, "angle": 0.0, "coverage": 0.0, "measured": False}
    scales = [
        finest,
        *(_describe(atom, dictionary, measured_share(atom, uv, run.grid.shape)) for atom in dictionary.atoms),
    ]
    planes = ((index, split_by_scale(run.images.read(".model", index), dictionary)) for index in run.live)
    write_scale_cube(run.path(".scales"), run.grid, scales, planes)
    return scales


def _describe(atom: Atom, dictionary: Dictionary, covered: float) -> dict[str, Any]:
    kind = {None: "smoothing", dictionary.nangles: "residual"}.get(atom.direction, "directional")
    angle = math.degrees(atom.terms[1][1].angle) % 180 if kind == "directional" else 0.0
    width = float(dictionary.widths[atom.scale])
    return {"kind": kind, "width": width, "angle": angle, "coverage": covered, "measured": covered >= MEASURED}


def dictionary_of(run: Run, index: Index) -> Dictionary:
    """The dictionary that the minor cycle uses for this plane."""
    settings, beam = run.settings(index), run.images.beams().get(index)
    widths = settings.widths or widths_from_gaps(_uv(run, index), run.grid.shape, settings.nangles)
    angle = Beam.from_covariance(beam.covariance(run.grid.cell), (1, 1)).angle if beam else 0.0
    return build_dictionary(widths, settings.nangles, angle)


def _uv(run: Run, index: Index) -> Array:
    return np.asarray(uv_points(run.survey, run.grid, index[1] if run.is_cube else None)[0])
