"""The verdict on a finished model: what may be said of its ending, and what the user must be told."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from casa_dobclean.calibrate.search import DIFFERENT
from casa_dobclean.calibrate.solving import FAINTEST
from casa_dobclean.calibrate.update import Update
from casa_dobclean.calibrate.weights import WILD
from casa_dobclean.casa import calibration, log
from casa_dobclean.core import units
from casa_dobclean.core.arrays import Index
from casa_dobclean.core.problem import Ending, image_noise
from casa_dobclean.imaging.causes import (
    INCOHERENT,
    LIMITS,
    MUCH,
    gridding_cause,
    likely_cause,
    share_of_gains,
    spectral_cause,
)
from casa_dobclean.imaging.diagnostics import PEAK_MARGIN, TINY_PEAK, TINY_POWER, Diagnostics
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.outliers import GRIDDING_ERROR
from casa_dobclean.imaging.result import Result
from casa_dobclean.imaging.rounds import Rounds

DISH_CHI2, DISH_SCALE = 9.0, 0.25  # beyond which neither a roughly known noise nor calibration is the cause
MOSTLY_MEASURED = 2 / 3  # of the flux
BELOW_NOISE = 0.5  # a right model on few uv cells leaves this much of the thermal noise
FEWEST_CELLS_PER_BEAM = 1.5  # at half maximum; a narrower Gaussian's sum over the pixels depends on where it lies
FEWEST_BEAMS = 4  # across the field
RIM_FLUX = 0.03
WIDEN = "Make imsize larger, or move phasecenter"
GAVE_UP = (Ending.STALLED, Ending.MISFIT)  # which is no fault at the noise
AS_ASKED = (Ending.THRESHOLD, Ending.NSIGMA, Ending.USER)  # a peak that these leave is no surprise

NOTABLE = 0.5  # of χ², that rows must hold for a warning
MOST_NAMED = 3


def judge(evidence: Diagnostics) -> Result:
    """Log the warnings, and return the result with its chi-squared and the endings that the evidence allows."""
    result = dataclasses.replace(evidence.result, chi2=evidence.chi2)
    _check_restoring_beam(result)
    if not result.job.parameters.solver.niter:
        return result
    for field in (field for field in result.outliers if field.job.tag):
        log.warn(
            "outlier-found",
            f"A source of {field.flux:.3g} Jy lies outside the image. It is modelled in a field around "
            f"{field.job.grid.centre}, as {field.job.parameters.outputs.imagename}.*. A larger imsize would hold it",
        )
    result = _with_endings(result, _judge_fit(evidence))
    if result.ending is not Ending.UNEXPLAINED:  # or the rest would only repeat it
        result = dataclasses.replace(
            result, outliers=tuple(_judged_outlier(evidence, field) for field in result.outliers)
        )
    if result.ending is not Ending.UNEXPLAINED and (found := _peak_in_further_terms(evidence, _signal(result))):
        _tell(found[1], evidence, found[0])
        result = _with_endings(result, {found[0]: Ending.UNEXPLAINED})
    if evidence.unexplained < INCOHERENT:  # or the model says nothing of where the emission is
        _check_rim(result)
        _check_flux(evidence)
    _check_field_size(result)
    _check_dish(result)
    if result.ending is Ending.DYNAMIC_RANGE:
        log.info(f"The image reached a dynamic range of {result.dynamic_range:.0f}, above its thermal noise")
    return result


def _with_endings(result: Result, endings: dict[Index, Ending]) -> Result:
    """In place of those by which the solver claims to have finished."""
    planes = {
        index: dataclasses.replace(plane, ending=endings[index])
        if index in endings
        and plane.ending in (Ending.CONVERGED, Ending.DYNAMIC_RANGE, *GAVE_UP)
        and (plane.ending not in GAVE_UP or endings[index] is Ending.CONVERGED)
        else plane
        for index, plane in result.planes.items()
    }
    return dataclasses.replace(result, planes=planes)


def _judge_fit(evidence: Diagnostics) -> dict[Index, Ending]:
    """What each plane's ending becomes, if the solver had called it converged."""
    result = evidence.result
    brightest = max(result.live, key=lambda index: (index[0] == 0, abs(result.planes[index].leftover.peak)))
    noisy = [index for index in result.live if evidence.has_peak(index) or evidence.is_rough(index)]
    limited = noisy + ([brightest] if evidence.misfits else [])
    # However small, a misfit that other parameters would cure is no limit of the data's.
    spectral = spectral_cause(evidence) if limited else None
    is_cheap = spectral and (result.job.terms == 1 or spectral.code == "too-few-channels")
    curable = bool(limited and (is_cheap or gridding_cause(evidence)))
    faulty = [index for index in noisy if _is_faulty(evidence, index, curable)]
    is_poor = evidence.unexplained > (0 if curable else TINY_POWER)
    at_noise = [] if evidence.misfits else [index for index in result.live if index not in noisy]
    if is_poor and evidence.goodness:
        faulty = [brightest, *faulty]
        figures = f"{float(f'{100 * evidence.unexplained:.2g}'):g}% of the signal's power"
        figures += f", and chi-squared is {evidence.goodness.excess:.3g} times what the noise explains"
        _tell(f"The fit is poor: the model leaves {figures}", evidence, brightest)
    elif faulty:
        worst = max(faulty, key=lambda index: evidence.significance(index) * max(evidence.roughness(index), 1))
        others = f", and {len(faulty) - 1} other planes are not at the noise either" * (len(faulty) > 1)
        _tell(_describe(evidence, worst) + others, evidence, worst)
    elif stuck := [p.ending for index, p in result.planes.items() if p.ending in GAVE_UP and index not in at_noise]:
        assert stuck[0]
        log.warn("not-converged", f"The run did not converge: {stuck[0].description}. Repeat the call to go on")
    endings = dict.fromkeys(at_noise, Ending.CONVERGED) | dict.fromkeys(limited, Ending.DYNAMIC_RANGE)
    return endings | dict.fromkeys(faulty, Ending.UNEXPLAINED)


def _tell(symptom: str, evidence: Diagnostics, index: Index) -> None:
    cause = likely_cause(evidence, index)
    log.warn(cause.code, f"{symptom}. {cause.message}")


def _signal(result: Result) -> float:
    """Jy/beam. All fields share the errors of the brightest."""
    return max(plane.leftover.signal for each in (result, *result.outliers) for plane in each.planes.values())


def _judged_outlier(main: Diagnostics, field: Result) -> Result:
    """By its residuals alone: the visibilities are judged with all the fields' models."""
    evidence, signal = Diagnostics(field), _signal(main.result)
    peaked = [index for index in field.live if evidence.has_peak(index) and field.planes[index].ending not in AS_ASKED]
    faults = {
        index: _describe(evidence, index)
        for index in peaked
        if abs(field.planes[index].leftover.peak) > TINY_PEAK * signal or _is_held_back(field, index)
    }
    if not faults and (found := _peak_in_further_terms(evidence, signal)):
        faults = dict([found])
    for index, symptom in list(faults.items())[:1]:
        cure = "Raise imsize or nterms" if field.job.tag else "Enlarge that field and its mask in outlierfile"
        cure = LIMITS[ending].message if (ending := field.planes[index].ending) in LIMITS else cure
        log.warn("outlier-residual", f"In {field.job.parameters.outputs.imagename}: {symptom}. {cure}")
    endings = dict.fromkeys(field.live, Ending.CONVERGED) | dict.fromkeys(peaked, Ending.DYNAMIC_RANGE)
    return _with_endings(field, endings | dict.fromkeys(faults, Ending.UNEXPLAINED))


def _peak_in_further_terms(evidence: Diagnostics, signal: float) -> tuple[Index, str] | None:
    """A spectrum can misfit though the band's mean, which the first term's residual shows, does not."""
    result, job = evidence.result, evidence.job
    highest = math.sqrt(2 * math.log(math.prod(job.grid.shape) * job.terms)) + PEAK_MARGIN
    for term, index in ((term, index) for term in range(1, job.terms) for index in result.live):
        with job.images(term) as images:
            residual, shown = images.read(".residual", index), images.unmasked(".residual", index)
            # Over the rms of its weights across the band, it is in Jy/beam.
            scale = math.sqrt(images.tool(f".psf.tt{2 * term}").getchunk()[:, :, index[0]].max())
        peak, noise = float(abs(residual[shown]).max(initial=0)), image_noise(residual, shown)
        is_clear = peak > highest * max(noise, scale * evidence.expected[index])
        if is_clear and peak > TINY_PEAK * scale * signal and result.planes[index].ending not in AS_ASKED:
            return index, f"The residual of Taylor term {term} has a peak of {peak / noise:.0f} times its noise"
    return None


def _is_held_back(result: Result, index: Index) -> bool:
    plane = result.planes[index]
    return plane.ending in LIMITS or not plane.leftover.is_in_mask or result.job.parameters.solver.positive is True


def _is_faulty(evidence: Diagnostics, index: Index, curable: bool) -> bool:
    """Whether a residual above the noise is more than the dynamic range that any real data have."""
    plane = evidence.result.planes[index]
    if plane.ending in AS_ASKED and (plane.ending is not Ending.NSIGMA or not evidence.is_rough(index)):
        return False
    if curable or not evidence.is_tiny(index):
        return True
    if evidence.lacks_a_source(index):
        return True
    return evidence.has_peak(index) and (_is_held_back(evidence.result, index) or _has_stalled(evidence, index))


def _has_stalled(evidence: Diagnostics, index: Index) -> bool:
    """Whether the residual's clear peak is sky that the fit has left, and not the work of gains or of gridding."""
    planes = evidence.result.planes
    signal = max(plane.leftover.signal for (_, channel), plane in planes.items() if channel == index[1])
    if abs(planes[index].leftover.peak) < GRIDDING_ERROR * signal:
        return False
    return not evidence.samples or share_of_gains(evidence.samples) < MUCH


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


def _check_flux(evidence: Diagnostics) -> None:
    result = evidence.result
    flux, measured = result.flux, result.measured_flux
    if flux <= 0 or measured > MOSTLY_MEASURED * flux or result.job.parameters.continuing.startmodel:
        return
    figures = f"The shortest baselines measure {measured:.3g} Jy of the model's {flux:.3g}"
    cure = "Quote measuredflux as a lower limit, or add shorter baselines or a single dish"
    roughness = evidence.roughness(max(result.live, key=lambda index: result.planes[index].flux))
    if 0 < roughness < BELOW_NOISE:
        problem = f"The residual is only {roughness:.1f} times the thermal noise, so the model may be fitting errors"
        log.warn("residual-below-noise", f"{problem} on a pedestal. {figures}. {cure}")
    elif measured < flux / 2:
        log.warn("flux-extrapolated", f"{figures}; the rest is extrapolated. {cure}")


def _check_dish(result: Result) -> None:
    if not (figures := [plane.dish for plane in result.planes.values() if plane.dish]):
        return
    scale, chi2 = figures[0].scale, max(each.chi2 for each in figures)
    log.info(f"sdimage is {scale:.3f} ± {figures[0].scale_error:.3f} times as bright as the array sees the sky")
    if chi2 > DISH_CHI2 or abs(math.log(scale)) > DISH_SCALE:
        problem = f"sdimage disagrees with the visibilities: its flux scale is {scale:.2f} times theirs, and its"
        log.warn("dish-disagrees", f"{problem} chi-squared is {chi2:.3g}. Check its unit, beam and position")


def _check_field_size(result: Result) -> None:
    grid = result.job.grid
    with result.job.images() as images:
        beam = images.beams()[result.live[0]]
    if FEWEST_BEAMS * math.sqrt(beam.major * beam.minor) > min(np.multiply(grid.shape, grid.cell)):
        log.warn("small-field", f"The field is too small: it is less than {FEWEST_BEAMS} beams across. {WIDEN}")


def tell_of_gains(rounds: Rounds) -> dict[str, Any]:
    """Log it, and return the figures for the result."""
    job, new = rounds.job, rounds.last.update or Update([])
    rows = sum(int(np.count_nonzero(own.factors < WILD)) for own in new.calibrations)
    if job.profile.lopsided_row and job.parameters.solver.niter:
        log.warn(
            "lopsided-weights",
            f"One hand has over {calibration.ABSURD:.0f} times the other's weight, as on "
            f"{calibration.row_name(job.parameters.selection, *job.profile.lopsided_row)}. That raises the noise in "
            ".image and .residual. Flag such rows, or set the weights with statwt",
        )
    if rows:
        _tell_rows(job, new, rows)
    if (curve := np.concatenate([[], *(own.variation.flux for own in new.calibrations)])).size:
        log.warn(
            "source-varies",
            f"The brightest source varies by about {np.ptp(curve):.2g} Jy. .model holds its mean and the steady sky, "
            "but .image and .residual hold the sidelobes of the rest. Image each epoch apart, with timerange or vis",
        )
    if job.parameters.solver.selfcal:
        _tell_selfcal(rounds, bool(new.parameters))
    elif new.parameters:
        figures = f"The stations' gains are off by {new.amplitude_rms:.1%} and {math.degrees(new.phase_rms):.1f}° rms"
        if new.is_in_doubt:
            cure = "Calibrate the data, or use selfcal='auto', which searches from many starts"
            log.warn("large-gains", f"{figures}, so a false image may fit them too. {cure}")
        else:
            cure = "selfcal='auto' calibrates those too"
            log.notice(f"{figures}. .model and .sharp allow for that, but .image and .residual do not: {cure}")
    rms = {"amplituderms": new.amplitude_rms, "phaserms": math.degrees(new.phase_rms), "scaleerror": new.scale_error}
    return {"fitted": bool(new.parameters), **rms, "wildrows": rows}


def _tell_rows(job: Job, new: Update, count: int) -> None:
    worst = sorted(
        (factor, dataset, *own.row(place))
        for dataset, own in enumerate(new.calibrations)
        for place, factor in zip(*own.lightest(MOST_NAMED), strict=True)
        if factor < WILD
    )
    names = "; ".join(calibration.row_name(job.parameters.selection, *row[1:]) for row in worst[:MOST_NAMED])
    text = (
        f"Neither the sky nor the gains explain {count} row{'s' * (count > 1)}, the worst on {names}. "
        "They hardly count in .model, but they do in .image and .residual: flag them"
    )
    if new.set_aside > NOTABLE:
        log.warn("wild-rows", text)
    else:
        log.info(text)


def _tell_selfcal(rounds: Rounds, has_changed: bool) -> None:
    origin = rounds.last.origin
    if origin.site_limit:
        log.notice(
            f"Baselines within sites see {origin.site_flux:.3g} Jy, of which the others resolve out all but "
            f"{rounds.last.diagnostics.result.flux:.3g} Jy. They are calibrated but not imaged, as with "
            f"uvrange='>{origin.site_limit / 1e6:.3g}Mlambda'"
        )
    if not has_changed and rounds.snr < FAINTEST:
        log.warn(
            "selfcal-too-faint",
            f"The source is too faint to self-calibrate, with a signal-to-noise ratio of {rounds.snr:.2g} for a "
            "station in a scan, so the data are imaged as they are. Select more of the band, or leave out selfcal",
        )
    elif not has_changed:
        log.notice("Self-calibration did not improve the fit, so the data are imaged as they are")
    elif not origin.has_position:
        log.warn(
            "position-lost",
            "Self-calibration lost the absolute position, and put the source at the image's centre. "
            "A startmodel at the right position keeps it",
        )
    if origin.rival >= DIFFERENT:
        log.warn(
            "image-undecided",
            f"The data do not decide the image: self-calibration from several starts ended on images that differ "
            f"by {origin.rival:.0%} and fit equally well. Add stations or time, or give a startmodel",
        )
