"""The verdict on a finished model: what may be said of its ending, and what the user must be told."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.core import units
from casa_dobclean.core.arrays import Index
from casa_dobclean.core.endings import Ending
from casa_dobclean.imaging import causes
from casa_dobclean.imaging.evidence import TINY_POWER, Evidence
from casa_dobclean.imaging.result import Result

FEWEST_CELLS_PER_BEAM = 1.5  # at half maximum; a narrower Gaussian's sum over the pixels depends on where it lies
FEWEST_BEAMS = 4  # across the field
RIM_FLUX = 0.03
WIDEN = "Make imsize larger, or move phasecenter"
AS_ASKED = (Ending.THRESHOLD, Ending.NSIGMA, Ending.USER)  # a peak that these leave is no surprise


def judge(evidence: Evidence) -> Result:
    """Log the warnings, and return the result with its chi-squared and the endings that the evidence allows."""
    result = dataclasses.replace(evidence.result, chi2=evidence.chi2)
    _check_restoring_beam(result)
    if not result.job.parameters.solver.niter:
        return result
    for field in (field for field in result.outliers if field.job.tag):
        log.warn(
            f"A source of {field.flux:.3g} Jy lies outside the field, at {field.job.grid.centre}. It is modelled in "
            f"{field.job.parameters.outputs.imagename}.*, and is not in this image. A larger imsize would hold it"
        )
    endings = _judge_fit(evidence)
    if evidence.unexplained < causes.INCOHERENT:  # or the model says nothing of where the emission is
        _check_rim(result)
    _check_field_size(result)
    planes = {
        index: dataclasses.replace(plane, ending=endings.get(index, plane.ending))
        if plane.ending is Ending.CONVERGED
        else plane
        for index, plane in result.planes.items()
    }
    result = dataclasses.replace(result, planes=planes)
    if result.ending is Ending.DYNAMIC_RANGE:
        log.info(f"The image reached a dynamic range of {result.dynamic_range:.0f}, above its thermal noise")
    return result


def _judge_fit(evidence: Evidence) -> dict[Index, Ending]:
    """What each plane's ending becomes, if the solver had called it converged."""
    result = evidence.result
    brightest = max(result.live, key=lambda index: (index[0] == 0, abs(result.planes[index].leftover.peak)))
    noisy = [index for index in result.live if evidence.has_peak(index) or evidence.is_rough(index)]
    limited = noisy + ([brightest] if evidence.misfits else [])
    spectral = bool(limited and result.job.terms == 1 and causes.spectral_cause(evidence))
    faulty = [index for index in noisy if _is_faulty(evidence, index, spectral)]
    is_poor = evidence.unexplained > (0 if spectral else TINY_POWER)
    if is_poor and evidence.goodness:
        faulty = [brightest, *faulty]
        figures = f"{evidence.unexplained:.1%} of the signal's power"
        figures += f", and chi-squared is {evidence.goodness.excess:.3g} times what the noise explains"
        log.warn(f"The fit is poor: the model leaves {figures}. {causes.likely_cause(evidence, brightest)}")
    elif faulty:
        worst = max(faulty, key=lambda index: evidence.significance(index) * max(evidence.roughness(index), 1))
        others = f", and {len(faulty) - 1} other planes are not at the noise either" * (len(faulty) > 1)
        log.warn(f"{_describe(evidence, worst)}{others}. {causes.likely_cause(evidence, worst)}")
    elif result.ending in (Ending.STALLED, Ending.MISFIT):
        cure = "Repeat the call to go on. If it stops again, check the calibration, or try weighting='natural'"
        log.warn(f"The run did not converge: {result.ending.description}. {cure}")
    if faulty and not causes.cause_in_the_call(evidence, faulty[0]) and (text := causes.bad_station(evidence)):
        log.warn(text)
    return dict.fromkeys(limited, Ending.DYNAMIC_RANGE) | dict.fromkeys(faulty, Ending.UNEXPLAINED)


def _is_faulty(evidence: Evidence, index: Index, spectral: bool) -> bool:
    """Whether a residual above the noise is more than the dynamic range that any real data have."""
    plane = evidence.result.planes[index]
    if plane.ending in AS_ASKED and (plane.ending is not Ending.NSIGMA or not evidence.is_rough(index)):
        return False
    solver = evidence.job.parameters.solver
    is_held_back = plane.ending in causes.CURES or not plane.leftover.is_in_mask or solver.positive is True
    return spectral or not evidence.is_tiny(index) or (is_held_back and evidence.has_peak(index))


def _describe(evidence: Evidence, index: Index) -> str:
    grid, left = evidence.job.grid, evidence.result.planes[index].leftover
    where = f" of Stokes {grid.stokes[index[0]]}, channel {index[1]}" * (len(grid.indices) > 1)
    if not evidence.has_peak(index):
        return f"The residual{where} is {evidence.roughness(index):.1f} times the thermal noise"
    peak = f"{left.peak:.3g} Jy/beam, {evidence.significance(index):.0f} times its noise"
    return f"The residual{where} has a peak of {peak}, at pixel {left.pixel}"


def _check_restoring_beam(result: Result) -> None:
    job = result.job
    grid, outputs = job.grid, job.parameters.outputs
    if outputs.restoration and outputs.restoringbeam not in ("common", []):
        minor = min(units.convert(width, units.ANGLES) for width in outputs.restoringbeam[:2])
        if minor < FEWEST_CELLS_PER_BEAM * max(grid.cell):
            log.warn(
                f"The restoring beam is only {minor / max(grid.cell):.2g} pixels wide, so the fluxes in .image are "
                "wrong. Use a wider restoringbeam or a smaller cell, or read the sharp image in .model"
            )


def _check_rim(result: Result) -> None:
    flux = np.array([abs(result.planes[index].flux) for index in result.live])
    on_rim = float(flux @ [result.planes[index].leftover.rim_share for index in result.live] / (flux.sum() or 1))
    if on_rim > RIM_FLUX:
        log.warn(f"Emission may reach beyond the field: {on_rim:.0%} of the model's flux lies along its edge. {WIDEN}")


def _check_field_size(result: Result) -> None:
    grid = result.job.grid
    with result.job.images() as images:
        beam = images.beams()[result.live[0]]
    if FEWEST_BEAMS * math.sqrt(beam.major * beam.minor) > min(np.multiply(grid.shape, grid.cell)):
        log.warn(f"The field is too small: it is less than {FEWEST_BEAMS} beams across. {WIDEN}")
