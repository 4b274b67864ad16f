"""What the user must know of the gains and the weights that a run has fitted."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from casa_dobclean.calibrate.search import DIFFERENT
from casa_dobclean.calibrate.solving import FAINTEST
from casa_dobclean.calibrate.update import Update
from casa_dobclean.calibrate.weights import WILD
from casa_dobclean.casa import calibration, log
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.rounds import Rounds

NOTABLE = 0.5  # of χ², that rows must hold for a warning
MOST_NAMED = 3


def tell(rounds: Rounds) -> dict[str, Any]:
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
