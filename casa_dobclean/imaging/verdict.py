"""The verdict on a finished model: what may be said of its ending, the likely cause of a misfit, and its cure."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.core import units
from casa_dobclean.core.arrays import Index
from casa_dobclean.core.endings import Ending
from casa_dobclean.imaging.diagnostics import POOR_CHI2, TINY_POWER, Diagnostics
from casa_dobclean.imaging.result import Result

WIDE_BAND = 0.02  # rms fractional frequency, at which an index of 1 leaves errors like good calibration's
CLEAR = 8.0  # σ
BAD_STATION = 3.0  # times the others' chi-squared
INCOHERENT = 0.3  # of the signal's power: no fault but one in the phases hides so much from the fit
CURES = {
    Ending.NITER: "The run was stopped by niter: raise it, or leave it out",
    Ending.NMAJOR: "The run was stopped by nmajor: raise it, or leave it out",
    Ending.THRESHOLD: "The run was stopped by threshold: lower it, or leave it out",
    Ending.EMPTY_MASK: "The mask is empty: check mask and usemask, or leave them out",
}


def likely_cause(evidence: Diagnostics, index: Index) -> str:
    """Of the misfit in this plane."""
    return cause_in_the_call(evidence, index) or _cause_in_the_data(evidence)


def cause_in_the_call(evidence: Diagnostics, index: Index) -> str:
    """Empty unless other parameters would fit these data better."""
    job, plane = evidence.job, evidence.result.planes[index]
    p, left = job.parameters, plane.leftover
    if plane.ending in CURES:
        return CURES[plane.ending]
    if beyond := evidence.sources_beyond:
        cure = "Enlarge imsize, or give it a field of its own in outlierfile"
        return f"A source of about {beyond[0].flux:.2g} Jy lies beyond the field, at {beyond[0].direction}. {cure}"
    if not left.is_in_mask and (evidence.unexplained < INCOHERENT or evidence.has_peak(index)):
        return "The brightest of it lies outside the mask: enlarge mask, or leave out mask, usemask and pbmask"
    if cause := spectral_cause(evidence):
        return cause
    if p.solver.positive is True and evidence.has_peak(index):
        return "A model without negative pixels may be unable to fit it: try positive='auto'"
    if not p.solver.refit and evidence.unexplained < INCOHERENT:
        return "The method as published leaves some of the emission unfitted: try refit=True"
    return ""


def _cause_in_the_data(evidence: Diagnostics) -> str:
    p = evidence.job.parameters
    calibrate = "flag bad data" if p.solver.selfcal else "try selfcal='auto'"
    if evidence.unexplained > INCOHERENT:
        return f"The phases look uncalibrated: calibrate the data, or {calibrate}"
    if evidence.goodness and evidence.misfits and evidence.goodness.closure_chi2 < POOR_CHI2:
        return f"The closure phases do fit, which points to errors in the calibration of the stations: {calibrate}"
    others = "emission beyond the field (enlarge imsize)"
    if p.gridding.gridder == "standard" and _w_phase(evidence) > 0.1:
        others += ", or the field's curvature (gridder='wproject')"
    if p.gridding.gridder == "wproject":
        others += ", or the errors of CASA's w-projection, which a larger imsize and more wprojplanes lessen"
    return f"Likely causes are errors of calibration ({calibrate}) or {others}"


def spectral_cause(evidence: Diagnostics) -> str:
    """Empty unless the misfit follows the frequency, as a spectrum that the model lacks makes it."""
    samples, p = evidence.samples, evidence.job.parameters
    if samples is None or samples.frequency is None or p.geometry.is_cube:
        return ""
    offset = samples.frequency / np.average(samples.frequency, weights=samples.weight) - 1
    if offset.std() < WIDE_BAND:
        return ""
    terms, misfit = p.gridding.nterms, (samples.data - samples.model) * np.sqrt(samples.weight)
    missing = offset**terms - np.polyval(np.polyfit(offset, offset**terms, terms - 1), offset)
    shape, power = missing * samples.model * np.sqrt(samples.weight), abs(misfit) ** 2
    # One index for the whole sky shows in the misfit itself; indices of either sign show only in its power.
    common = abs(np.vdot(shape, misfit).real) / (np.sqrt(np.sum(abs(shape) ** 2 * power) / 2) or np.inf)
    at_edges = missing**2 > np.median(missing**2)
    mixed = at_edges.any() and power[at_edges].mean() > POOR_CHI2**2 * power[~at_edges].mean()
    if common < CLEAR and not mixed:
        return ""
    cure = f"deconvolver='mtmfs', nterms={terms + 1}"
    return f"The sky changes across the band more than {terms} Taylor term{'s' * (terms > 1)} can follow: use {cure}"


def bad_station(evidence: Diagnostics) -> str:
    samples, goodness = evidence.samples, evidence.goodness
    if samples is None or goodness is None:
        return ""
    # Measured against the noise as well as the rest, so that an overfitted rest accuses nobody.
    ratio = np.nan_to_num(goodness.with_station / np.maximum(goodness.without_station, 1))
    if ratio.max(initial=0) <= BAD_STATION:
        return ""
    worst = int(ratio.argmax())
    name = samples.stations[worst]
    return (
        f"Station {name} fits badly: chi-squared is {goodness.with_station[worst]:.3g} on its baselines and "
        f"{goodness.without_station[worst]:.3g} on the others. "
        f"Try selfcal='auto', or leave it out with antenna='!{name}'"
    )


def _w_phase(evidence: Diagnostics) -> float:
    """Radians, rms, that the standard gridder leaves out at the image's edge."""
    grid = evidence.job.grid
    return float(np.pi * evidence.job.profile.sample.w.std() * (max(grid.shape) * max(grid.cell) / 2) ** 2)


FEWEST_CELLS_PER_BEAM = 1.5  # at half maximum; a narrower Gaussian's sum over the pixels depends on where it lies
FEWEST_BEAMS = 4  # across the field
RIM_FLUX = 0.03
WIDEN = "Make imsize larger, or move phasecenter"
AS_ASKED = (Ending.THRESHOLD, Ending.NSIGMA, Ending.USER)  # a peak that these leave is no surprise


def judge(evidence: Diagnostics) -> Result:
    """Log the warnings, and return the result with its chi-squared and the endings that the evidence allows."""
    result = dataclasses.replace(evidence.result, chi2=evidence.chi2)
    _check_restoring_beam(result)
    if not result.job.parameters.solver.niter:
        return result
    for field in (field for field in result.outliers if field.job.tag):
        log.warn(
            "outlier-found",
            f"A source of {field.flux:.3g} Jy lies outside the field, at {field.job.grid.centre}. It is modelled in "
            f"{field.job.parameters.outputs.imagename}.*, and is not in this image. A larger imsize would hold it",
        )
    endings = _judge_fit(evidence)
    if evidence.unexplained < INCOHERENT:  # or the model says nothing of where the emission is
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


def _judge_fit(evidence: Diagnostics) -> dict[Index, Ending]:
    """What each plane's ending becomes, if the solver had called it converged."""
    result = evidence.result
    brightest = max(result.live, key=lambda index: (index[0] == 0, abs(result.planes[index].leftover.peak)))
    noisy = [index for index in result.live if evidence.has_peak(index) or evidence.is_rough(index)]
    limited = noisy + ([brightest] if evidence.misfits else [])
    spectral = bool(limited and result.job.terms == 1 and spectral_cause(evidence))
    faulty = [index for index in noisy if _is_faulty(evidence, index, spectral)]
    is_poor = evidence.unexplained > (0 if spectral else TINY_POWER)
    if is_poor and evidence.goodness:
        faulty = [brightest, *faulty]
        figures = f"{evidence.unexplained:.1%} of the signal's power"
        figures += f", and chi-squared is {evidence.goodness.excess:.3g} times what the noise explains"
        log.warn("poor-fit", f"The fit is poor: the model leaves {figures}. {likely_cause(evidence, brightest)}")
    elif faulty:
        worst = max(faulty, key=lambda index: evidence.significance(index) * max(evidence.roughness(index), 1))
        others = f", and {len(faulty) - 1} other planes are not at the noise either" * (len(faulty) > 1)
        log.warn("residual-above-noise", f"{_describe(evidence, worst)}{others}. {likely_cause(evidence, worst)}")
    elif result.ending in (Ending.STALLED, Ending.MISFIT):
        cure = "Repeat the call to go on. If it stops again, check the calibration, or try weighting='natural'"
        log.warn("not-converged", f"The run did not converge: {result.ending.description}. {cure}")
    if faulty and not cause_in_the_call(evidence, faulty[0]) and (text := bad_station(evidence)):
        log.warn("bad-station", text)
    return dict.fromkeys(limited, Ending.DYNAMIC_RANGE) | dict.fromkeys(faulty, Ending.UNEXPLAINED)


def _is_faulty(evidence: Diagnostics, index: Index, spectral: bool) -> bool:
    """Whether a residual above the noise is more than the dynamic range that any real data have."""
    plane = evidence.result.planes[index]
    if plane.ending in AS_ASKED and (plane.ending is not Ending.NSIGMA or not evidence.is_rough(index)):
        return False
    solver = evidence.job.parameters.solver
    is_held_back = plane.ending in CURES or not plane.leftover.is_in_mask or solver.positive is True
    return spectral or not evidence.is_tiny(index) or (is_held_back and evidence.has_peak(index))


def _describe(evidence: Diagnostics, index: Index) -> str:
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
                "narrow-restoring-beam",
                f"The restoring beam is only {minor / max(grid.cell):.2g} pixels wide, so the fluxes in .image are "
                "wrong. Use a wider restoringbeam or a smaller cell, or read the sharp image in .model",
            )


def _check_rim(result: Result) -> None:
    flux = np.array([abs(result.planes[index].flux) for index in result.live])
    on_rim = float(flux @ [result.planes[index].leftover.rim_share for index in result.live] / (flux.sum() or 1))
    if on_rim > RIM_FLUX:
        log.warn(
            "emission-at-edge",
            f"Emission may reach beyond the field: {on_rim:.0%} of the model's flux lies along its edge. {WIDEN}",
        )


def _check_field_size(result: Result) -> None:
    grid = result.job.grid
    with result.job.images() as images:
        beam = images.beams()[result.live[0]]
    if FEWEST_BEAMS * math.sqrt(beam.major * beam.minor) > min(np.multiply(grid.shape, grid.cell)):
        log.warn("small-field", f"The field is too small: it is less than {FEWEST_BEAMS} beams across. {WIDEN}")
