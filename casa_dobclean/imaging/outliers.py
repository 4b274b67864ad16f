"""Look for sources beyond the image, in what the model leaves of the sample of visibilities."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.casa.coordinates import in_frame, to_pixels
from casa_dobclean.casa.motion import is_moving
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Direction
from casa_dobclean.core.names import of_term
from casa_dobclean.core.parameters import MAIN_FIELD_ONLY
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.data import layout
from casa_dobclean.deconvolve.shallow_fit import shallow_fits, visibilities_of
from casa_dobclean.deconvolve.wide_search import search_widely
from casa_dobclean.imaging.job import Inheritance, Job

BEAM_REACH = 2.5  # wavelengths per dish diameter from the centre: past the first sidelobe of the primary beam
FIELD_REACH = 16  # image widths; no further, since the search would lose its resolution
ALIAS_REACH = 3.3  # image widths: CASA's w-projection predicts faint copies of the model four widths away
WIDEST = 0.15  # radians
LEAST_SHARE = 0.1  # of the misfit above the noise, for the brightest of several sources
NOISE_MARGIN = 1.1  # the measured variance may be this much too low
GRIDDING_ERROR, FACET_ERROR = 2e-3, 1e-2  # of the signal; the copies of facets lie close to the image
STIFF_MODELS = (1, 3, 8)  # Gaussians
CURVED = 10.0  # σ
FOUND_SIDE = 64  # pixels: a dozen beams, which hold a double source or one that the band smears
CLEARANCE = 0.15  # of a found field's side, that its source keeps from the edge
NEARBY, OF_NEARBY_FLUX = 3.0, 0.05  # beams from a source, and the share of it that its errors reach there
MOST_PIXELS = 2**24  # of a cube that is imaged in one piece, as outlier fields need


@dataclass(frozen=True)
class SourceBeyond:
    flux: float  # Jy, as the array sees it
    direction: Direction
    terms: int  # the Taylor terms that it needs: the primary beam steepens its spectrum


def reach_of_search(job: Job) -> float:
    """Radians from the image's centre."""
    width = max(np.multiply(job.grid.shape, job.grid.cell))
    beam = LIGHT_SPEED / job.profile.sample.frequency.min() / job.profile.dish if job.profile.dish else math.inf
    pointings = max(float(np.hypot(*_offset(job, each))) for each in job.profile.directions.values())
    return min(max(pointings + BEAM_REACH * beam, width), FIELD_REACH * width, WIDEST)


def sources_beyond(job: Job, samples: Visibilities) -> list[SourceBeyond]:
    """Those that no field holds, brightest first."""
    boxes, reach = np.array([_box(job, field) for field in (job, *job.outliers)]), reach_of_search(job)
    is_aliased = job.parameters.gridding.gridder == "wproject"
    nearer = min(reach, ALIAS_REACH * 2 * boxes[0, 2:].max()) if is_aliased else reach
    # A source that is no brighter than the errors of gridding may be one of them.
    error = FACET_ERROR if job.parameters.gridding.facets > 1 else GRIDDING_ERROR
    faintest = error * math.sqrt(np.average(abs(samples.model) ** 2, weights=samples.weight))
    for attempt, left in enumerate(_leftovers(job, samples, samples.uvw, boxes[0, 2:])):
        found = _points_in(left, samples, samples.uvw, reach if attempt else nearer, boxes)
        found = [point for point in found if point[0] > max(faintest, OF_NEARBY_FLUX * _flux_near(job, *point[1:]))]
        if found and (not attempt or _is_needed(found, samples, samples.uvw, boxes[0, 2:])):
            return [_described(job, samples, left, *point) for point in found]
    return []


def _flux_near(job: Job, east: float, north: float) -> float:
    """Jy of the model around that place. What it leaves of a source at its edge spills over, but is no new source."""
    grid, channel = job.grid, len(job.grid.frequencies) // 2
    x, y = ((np.arange(side) - side // 2) * cell for side, cell in zip(grid.shape, grid.cell, strict=True))
    with job.images() as images:
        beam = images.beams().get((0, channel))
        is_near = np.hypot(x[:, None] + east, y - north) < NEARBY * (beam.major if beam else 0)
        return float(images.read(".model", (0, channel))[is_near].sum()) if is_near.any() else 0.0


def _leftovers(job: Job, samples: Visibilities, uvw: Array, reach: Array) -> Iterator[Array]:
    """What the model leaves; then, since it may have taken up a source's sidelobes, what stiffer ones do."""
    yield samples.vis - samples.model
    if job.outliers or job.parameters.applies_beam:  # which a few Gaussians in the image do not describe
        return
    yield samples.vis
    for model in itertools.islice(shallow_fits(uvw, samples.vis, samples.weight, reach), max(STIFF_MODELS)):
        if len(model) in STIFF_MODELS:
            yield samples.vis - visibilities_of(model, uvw)


def _is_needed(points: list[tuple[float, ...]], samples: Visibilities, uvw: Array, reach: Array) -> bool:
    """Whether Gaussians in the image fit better with these points than without, as they do not for sidelobes."""

    def misfit(vis: Array) -> float:
        models = [np.zeros((0, 4)), *itertools.islice(shallow_fits(uvw, vis, samples.weight, reach), max(STIFF_MODELS))]
        return float(np.mean(samples.weight * abs(vis - visibilities_of(models[-1], uvw)) ** 2))

    beyond = visibilities_of(np.array([(*point, 0.0) for point in points]), uvw)
    return misfit(samples.vis - beyond) < misfit(samples.vis)


def _points_in(left: Array, samples: Visibilities, uvw: Array, reach: float, boxes: Array) -> list[tuple[float, ...]]:
    # A source may show in only some pointings or channels, which then count for more.
    groups = np.unique(samples.channel, return_inverse=True)[1]
    weight = samples.weight * (np.bincount(groups, samples.weight * abs(left) ** 2) / np.bincount(groups))[groups]
    if not weight.any():
        return []
    found = search_widely(uvw, left, weight, samples.first * len(samples.stations) + samples.second, reach, boxes)
    # Errors of the model or the gains also make peaks, but none that accounts for much of the misfit.
    excess = np.average(abs(left) ** 2 - NOISE_MARGIN * 2 * samples.variance / samples.weight, weights=weight)
    return list(found) if found and found[0][0] ** 2 >= LEAST_SHARE * excess else []


def _described(job: Job, samples: Visibilities, left: Array, flux: float, east: float, north: float) -> SourceBeyond:
    towards, direction = np.array([east, north, math.sqrt(1 - east**2 - north**2)]), _direction(job, east, north)
    if job.terms != 2 or len(np.unique(samples.frequency)) < 3:
        return SourceBeyond(flux, direction, job.terms)
    fluxes = (left * np.exp(-2j * np.pi * (towards - [0, 0, 1]) @ samples.uvw)).real
    offset = samples.frequency / samples.frequency.mean() - 1
    spectrum, covariance = np.polyfit(offset / offset.std(), fluxes, 2, w=np.sqrt(samples.weight), cov=True)
    return SourceBeyond(flux, direction, 3 if spectrum[0] ** 2 > CURVED**2 * covariance[0, 0] else 2)


def extended(job: Job, sources: list[SourceBeyond]) -> Job | None:
    """The job with room for these sources too; None if it has that already, or may not grow."""
    p, grown = job.parameters, job
    if not (p.solver.findoutliers and p.continuing.calcpsf and p.continuing.calcres and has_room_for_outliers(job)):
        return None
    for source in sources:
        if not is_held(grown, source.direction):
            log.info(f"Found {source.flux:.3g} Jy beyond the image, at {source.direction}. Starting again with it")
            grown = with_field(grown, str(_centre_for(job, source.direction)), nterms=source.terms)
    return None if grown is job else grown


def _centre_for(job: Job, source: Direction) -> Direction:
    """Of its field. That would take over the image's emission where the two overlap, so it stands back if it can."""
    if job.parameters.gridding.gridder == "wproject":  # which is accurate only near a field's centre
        return source
    grid, offset = job.grid, _offset(job, source)
    own, found = np.multiply(grid.shape, grid.cell), np.minimum(grid.shape, FOUND_SIDE) * grid.cell
    overlap = (own + found) / 2 - abs(offset)
    axis = overlap.argmin()
    offset[axis] += np.sign(offset[axis]) * np.clip(overlap[axis], 0, (0.5 - CLEARANCE) * found[axis])
    return _direction(job, *offset)


def with_field(job: Job, centre: str, **sizes: Any) -> Job:
    """The job with one more field, which has its cell and a few beams a side unless `sizes` say otherwise."""
    p, tag = job.parameters, f".outlier{1 + sum(bool(field.tag) for field in job.outliers)}"
    imsize = [min(FOUND_SIDE, side) for side in job.grid.shape]  # or CASA would weigh the data on its grid
    terms = max(job.terms, _earlier_terms(p.outputs.imagename + tag)) if job.terms > 1 else 1
    own = dataclasses.replace(p, outliers=()).replace(
        imagename=p.outputs.imagename + tag, phasecenter=centre, imsize=imsize,
        pblimit=-abs(p.gridding.pblimit), mask=[], usemask="user", pbmask=0.0, startmodel=[],
        nterms=terms, pbcor=False, facets=1, **MAIN_FIELD_ONLY,
    ).replace(**sizes)  # fmt: skip
    with log.collecting_warnings(quietly=True):
        own, grid = layout.lay_out(own, job.profile, job.prefix + tag)
    checkpoint = job.checkpoint and job.checkpoint / tag[1:]
    field = Job(own, job.profile, grid, job.prefix + tag, checkpoint, Inheritance(), job.gridder_input, tag=tag)
    return dataclasses.replace(job, outliers=(*job.outliers, field))


def _earlier_terms(imagename: str) -> int:
    return next(term for term in itertools.count() if not Path(imagename + of_term(".model", term)).exists())


def has_room_for_outliers(job: Job) -> bool:
    fits = not job.parameters.geometry.is_cube or math.prod(job.grid.full_shape) <= MOST_PIXELS
    return fits and not is_moving(job.parameters) and not job.parameters.applies_beam


def is_held(job: Job, direction: Direction) -> bool:
    """Whether it lies well within one of the outlier fields."""
    return any((abs(to_pixels(field.grid, direction) / field.grid.shape - 0.5) < 0.4).all() for field in job.outliers)


def _box(job: Job, field: Job) -> Array:
    """East and north of the main image's centre, and the half sides, in radians."""
    return np.array([*_offset(job, field.grid.centre), *np.multiply(field.grid.shape, field.grid.cell) / 2])


def _offset(job: Job, direction: Direction) -> Array:
    return job.grid.centre.axes()[:2] @ in_frame(direction, job.grid.centre.frame).axes()[2]


def _direction(job: Job, east: float, north: float) -> Direction:
    centre = job.grid.centre
    return Direction.towards(centre.frame, [east, north, math.sqrt(1 - east**2 - north**2)] @ centre.axes())
