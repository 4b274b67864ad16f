"""Warnings that the data and the call give grounds for, before any image is made."""

from __future__ import annotations

import math

import numpy as np

from casa_dobclean.casa import log, motion
from casa_dobclean.casa.coordinates import in_frame
from casa_dobclean.casa.visibilities import field_name
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import SELECTIONS, Parameters, Setup
from casa_dobclean.observation.profile import DataProfile

# Samples are too heavy if they have this many times the weight that all but this share of the samples stay under. The
# best baseline of the most uneven VLBI array is a larger share, so it sets that level itself.
HEAVY, FEW = 30, 0.02
NOTABLE_WEIGHT = 0.2  # of the whole: a 5% error in such samples is then a 1% stripe across the image
# In widths of the primary beam at a fifth of its peak.
SAME_POINTING = 1 / 3  # a source at one field's centre has lost half its flux in a field this far away
UNRELATED = 3  # beyond the edge of a mosaic: a field so far out is no neighbouring pointing
UNKNOWN_BEAM = math.radians(1)


def check_selection(parameters: Parameters) -> None:
    dropped = [name for name in SELECTIONS if np.any(np.array(parameters.given.get(name, ""), str) != "")]
    if dropped and not parameters.selection.selectdata:
        log.warn(f"selectdata=False has dropped {', '.join(dropped)}, so all the data are imaged. Set selectdata=True")


def check_weights(setup: Setup, profile: DataProfile) -> None:
    count, share = profile.weight_census.heaviest(HEAVY, FEW)
    if share > NOTABLE_WEIGHT and setup.weights.weighting not in ("uniform", "superuniform"):
        log.warn(
            f"Just {count} of the {profile.count} samples {'holds' if count == 1 else 'hold'} {share:.0%} of all the "
            "weight, so their errors stripe the image. Flag them, weigh the data anew with statwt, or set "
            "weighting='uniform'"
        )


def check_fields(setup: Setup, profile: DataProfile, grid: Grid) -> None:
    """Only the mosaic gridder knows that fields see different skies, and a calibrator belongs in no mosaic."""
    if len(profile.directions) < 2 or motion.is_moving(setup):
        return
    keys, beam = list(profile.directions), profile.primary_beam or UNKNOWN_BEAM
    towards = np.array([in_frame(field, grid.centre.frame).axes()[2] for field in profile.directions.values()])
    nearest = int((towards @ grid.centre.axes()[2]).argmax())
    apart = 2 * np.arcsin(np.linalg.norm(towards - towards[nearest], axis=1).clip(0, 2) / 2)
    is_mosaic = setup.gridding.gridder == "mosaic"
    if apart.max() > (max(grid.shape) * max(grid.cell) + UNRELATED * beam if is_mosaic else SAME_POINTING * beam):
        names = [field_name(setup.selection.vis[keys[n][0]], keys[n][1]) for n in (nearest, int(apart.argmax()))]
        cure = "Select the target with `field`" + ("" if is_mosaic else ", or set gridder='mosaic' for a mosaic")
        log.warn(
            f"The fields {names[0]} and {names[1]} are {math.degrees(apart.max()):.3g} degrees apart and see different "
            f"skies, but are in one image. {cure}"
        )
