"""Look for sources beyond the image, in what the model leaves of the sample of visibilities."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.casa.coordinates import to_pixels
from casa_dobclean.casa.motion import is_moving
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Direction
from casa_dobclean.core.parameters import MAIN_FIELD_ONLY
from casa_dobclean.core.samples import Samples
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.data import layout
from casa_dobclean.deconvolve.wide_search import search_widely
from casa_dobclean.imaging.job import Inheritance, Job

BEAM_REACH = 2.5  # wavelengths per dish diameter from the centre: past the first sidelobe of the primary beam
FIELD_REACH = 16  # image widths; no further, since the search would lose its resolution
ALIAS_REACH = 3.3  # image widths: CASA's w-projection predicts faint copies of the model four widths away
WIDEST = 0.15  # radians
LEAST_SHARE = 0.1  # of the misfit above the noise, for the brightest of several sources
NOISE_MARGIN = 1.1  # the measured variance may be this much too low
FOUND_SIDE = 64  # pixels: a dozen beams, which hold a double source or one that the band smears
MOST_PIXELS = 2**24  # of a cube that is imaged in one piece, as outlier fields need


@dataclass(frozen=True)
class SourceBeyond:
    flux: float  # Jy, as the array sees it
    direction: Direction


def sources_beyond(job: Job, samples: Samples) -> list[SourceBeyond]:
    """Those that no field holds, brightest first."""
    if job.parameters.gridding.gridder == "mosaic" or samples.uvw is None:
        return []
    width = max(np.multiply(job.grid.shape, job.grid.cell))
    beam = LIGHT_SPEED / job.profile.sample.frequency.min() / job.profile.dish if job.profile.dish else math.inf
    reach = min(max(BEAM_REACH * beam, width), FIELD_REACH * width, WIDEST)
    if job.parameters.gridding.gridder == "wproject":
        reach = min(reach, ALIAS_REACH * width)
    boxes = np.array([_box(job, field) for field in (job, *job.outliers)])
    baseline = samples.first * len(samples.stations) + samples.second
    found = search_widely(samples.uvw, samples.data - samples.model, samples.weight, baseline, reach, boxes)
    # Errors of the model or the gains also make peaks, but none that accounts for much of the misfit.
    power = np.average(abs(samples.data - samples.model) ** 2, weights=samples.weight)
    thermal = 2 * samples.variance / samples.weight.mean()
    if not found or found[0][0] ** 2 < LEAST_SHARE * (power - NOISE_MARGIN * thermal):
        return []
    axes = job.grid.centre.axes()
    return [
        SourceBeyond(
            flux, Direction.towards(job.grid.centre.frame, [east, north, math.sqrt(1 - east**2 - north**2)] @ axes)
        )
        for flux, east, north in found
    ]


def extended(job: Job, sources: list[SourceBeyond]) -> Job | None:
    """The job with room for these sources too; None if it has that already, or may not grow."""
    p, grown = job.parameters, job
    if not (p.solver.findoutliers and p.continuing.calcpsf and p.continuing.calcres and has_room_for_outliers(job)):
        return None
    for source in sources:
        if not is_held(grown, source.direction):
            log.info(f"Found {source.flux:.3g} Jy beyond the image, at {source.direction}. Starting again with it")
            grown = with_field(grown, str(source.direction))
    return None if grown is job else grown


def with_field(job: Job, centre: str, **sizes: Any) -> Job:
    """The job with one more field, which has its cell and a few beams a side unless `imsize` or `cell` is given."""
    p, tag = job.parameters, f".outlier{1 + sum(bool(field.tag) for field in job.outliers)}"
    imsize = [min(FOUND_SIDE, side) for side in job.grid.shape]  # or CASA would weigh the data on its grid
    own = dataclasses.replace(p, outliers=()).replace(
        imagename=p.outputs.imagename + tag, phasecenter=centre, imsize=imsize,
        pblimit=-abs(p.gridding.pblimit), mask=[], usemask="user", pbmask=0.0, startmodel=[],
        pbcor=False, facets=1, **MAIN_FIELD_ONLY,
    ).replace(**sizes)  # fmt: skip
    with log.collecting_warnings(quietly=True):
        own, grid = layout.lay_out(own, job.profile, job.prefix + tag)
    checkpoint = job.checkpoint and job.checkpoint / tag[1:]
    field = Job(own, job.profile, grid, job.prefix + tag, checkpoint, Inheritance(), job.gridder_input, tag=tag)
    return dataclasses.replace(job, outliers=(*job.outliers, field))


def has_room_for_outliers(job: Job) -> bool:
    fits = not job.parameters.geometry.is_cube or math.prod(job.grid.full_shape) <= MOST_PIXELS
    return fits and not is_moving(job.parameters)


def is_held(job: Job, direction: Direction) -> bool:
    """Whether it lies well within one of the outlier fields."""
    return any((abs(to_pixels(field.grid, direction) / field.grid.shape - 0.5) < 0.4).all() for field in job.outliers)


def _box(job: Job, field: Job) -> Array:
    """East and north of the main image's centre, and the half sides, in radians."""
    east, north, _ = job.grid.centre.axes() @ field.grid.centre.axes()[2]
    return np.array([east, north, *np.multiply(field.grid.shape, field.grid.cell) / 2])
