"""The likely cause of a misfit, and its cure, in plain words."""

from __future__ import annotations

import numpy as np

from casa_dobclean.core.arrays import Index
from casa_dobclean.core.endings import Ending
from casa_dobclean.imaging.evidence import POOR_CHI2, Evidence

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


def likely_cause(evidence: Evidence, index: Index) -> str:
    """Of the misfit in this plane."""
    return cause_in_the_call(evidence, index) or _cause_in_the_data(evidence)


def cause_in_the_call(evidence: Evidence, index: Index) -> str:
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


def _cause_in_the_data(evidence: Evidence) -> str:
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


def spectral_cause(evidence: Evidence) -> str:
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


def bad_station(evidence: Evidence) -> str:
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


def _w_phase(evidence: Evidence) -> float:
    """Radians, rms, that the standard gridder leaves out at the image's edge."""
    grid = evidence.job.grid
    return float(np.pi * evidence.job.profile.sample.w.std() * (max(grid.shape) * max(grid.cell) / 2) ** 2)
