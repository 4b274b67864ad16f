"""Warnings in plain words, each with its cure."""

from __future__ import annotations

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.samples import Samples

from .content import ReportContent, Sky
from .goodness import Goodness
from .scaling import angle_text

FEWEST_CELLS_PER_FRINGE = 2.5  # the gridder drops baselines at 2, and is inexact just above
GOOD_CELLS_PER_FRINGE = 5.0
RIM = 0.05  # of the image's side
RIM_FLUX = 0.03
POOR_FIT = 2.0
BAD_STATION = 3.0


def warnings_for(result: ReportContent, goodness: Goodness) -> list[str]:
    found = (
        coarse_cell(result.sky, result.samples),
        small_field(result.sky),
        poor_fit(goodness),
        bad_station(result.samples, goodness),
    )
    return [text for text in found if text]


def coarse_cell(sky: Sky, samples: Samples) -> str:
    longest = np.array([abs(samples.u).max(initial=0), abs(samples.v).max(initial=0)])
    if (longest * sky.cell).max() * FEWEST_CELLS_PER_FRINGE <= 1:
        return ""
    cell = angle_text(1 / (GOOD_CELLS_PER_FRINGE * longest.max()))
    return f"The cell is too coarse: the longest baselines see detail that these pixels cannot hold. Use about {cell}."


def small_field(sky: Sky) -> str:
    cure = "Make imsize larger, or move phasecenter."
    if sky.beam and 4 * sky.beam.major > min(np.multiply(sky.model.shape, sky.cell)):
        return f"The field is too small: it is less than four beams across. {cure}"
    flux = abs(sky.model)
    on_rim = flux[rim(flux.shape)].sum()
    if on_rim > RIM_FLUX * flux.sum():
        return f"The field is too small: {on_rim / flux.sum():.0%} of the model's flux lies along its edge. {cure}"
    return ""


def rim(shape: tuple[int, ...]) -> Array:
    x, y = (max(1, round(RIM * side)) for side in shape)
    outer = np.ones(shape, bool)
    outer[x:-x, y:-y] = False
    return outer


def poor_fit(goodness: Goodness) -> str:
    if not goodness.excess > POOR_FIT:
        return ""
    if goodness.closure_chi2 < POOR_FIT:
        cure = "The closure phases do fit, which points to station gains: try selfcal='auto'."
    else:
        cure = (
            "Look for emission outside the field or the mask, a run that stopped early, or data to flag or calibrate."
        )
    return f"The fit is poor: chi-squared is {goodness.excess:.3g} times what the noise explains. {cure}"


def bad_station(samples: Samples, goodness: Goodness) -> str:
    # Measured against the noise as well as the rest, so that an overfitted rest accuses nobody.
    ratio = np.nan_to_num(goodness.with_station / np.maximum(goodness.without_station, 1))
    if ratio.max(initial=0) <= BAD_STATION:
        return ""
    worst = int(ratio.argmax())
    return (
        f"Station {samples.stations[worst]} fits badly: chi-squared is {goodness.with_station[worst]:.3g} on its "
        f"baselines and {goodness.without_station[worst]:.3g} on the others. Calibrate it again, or leave it out."
    )
