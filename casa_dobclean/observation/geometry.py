"""Choose the cell, the image size and the frame from the data, and check those that were given."""

from __future__ import annotations

import math

import numpy as np
from scipy.fft import next_fast_len

from casa_dobclean.casa import log
from casa_dobclean.casa.coordinates import in_frame
from casa_dobclean.casa.visibilities import field_count
from casa_dobclean.core import units
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.errors import DobcleanError, ParameterError
from casa_dobclean.observation import uv_coverage
from casa_dobclean.observation.profile import DataProfile

CELLS_PER_FRINGE = 5  # of the longest baseline
FRINGES_PER_FIELD = 4  # of a short baseline: the tenth percentile, since one or two very short ones say little
PRIMARY_BEAM = 1.7  # wavelengths per dish diameter: the width at about the default pblimit
SMALLEST_SIDE, LARGEST_SIDE, LARGEST_MOSAIC = 128, 1024, 4096


def complete(parameters: Parameters, profile: DataProfile) -> Parameters:
    """The parameters with `cell` and `imsize` filled in, and directions in a stated frame."""
    if not parameters.geometry.cell:
        parameters = parameters.replace(cell=[good_cell(profile)] * 2)
        log.info(f"Chose cell={parameters.geometry.cell[0]!r} from the longest baseline")
    if not parameters.geometry.imsize:
        parameters = parameters.replace(imsize=_good_imsize(parameters, profile))
        log.info(f"Chose imsize={parameters.geometry.imsize} from the short baselines and the primary beam")
    frame = next(iter(profile.directions.values())).frame
    for name, centre in parameters.named("phasecenter", "psfphasecenter").items():
        if isinstance(centre, int) and centre >= (fields := field_count(parameters.selection.vis[0])):
            raise ParameterError.of(name, centre, f"give a direction, or a field from 0 to {fields - 1}")
        if isinstance(centre, str) and len(centre.split()) == 2:
            parameters = parameters.replace(**{name: f"{frame} {centre}"})  # CASA would assume J2000
    _check_cell(parameters, profile)
    return parameters


def good_cell(profile: DataProfile) -> str:
    cell = 1 / (CELLS_PER_FRINGE * np.hypot(profile.extremes.u, profile.extremes.v).max())
    unit = next((unit for unit in ("arcsec", "mas") if cell >= 0.01 * units.ANGLES[unit]), "uas")
    return f"{float(f'{cell / units.ANGLES[unit]:.2g}'):g}{unit}"


def check_channels(parameters: Parameters, profile: DataProfile, grid: Grid) -> None:
    channels = sum(int(window.channels[-1]) + 1 for window in profile.weights)
    if (
        isinstance(parameters.geometry.start, int) and not 0 <= parameters.geometry.start < channels
    ):  # CASA would quietly take another
        raise ParameterError.of("start", parameters.geometry.start, f"give a channel from 0 to {channels - 1}")
    if parameters.weights.weighting == "briggsbwtaper" and len(grid.frequencies) < 2:
        raise ParameterError.of(
            "weighting", parameters.weights.weighting, "this needs two channels or more. Use 'briggs'"
        )


def outside_the_data(parameters: Parameters, profile: DataProfile, grid: Grid) -> DobcleanError:
    image, data = (
        f"{f.min() / 1e9:.6g} to {f.max() / 1e9:.6g} GHz" for f in (grid.frequencies, profile.sample.frequency)
    )
    given = ", ".join(
        f"{name}={value!r}" for name, value in parameters.named("start", "width", "nchan", "restfreq", "spw").items()
    )
    return DobcleanError(f"No data fall in the image, which covers {image}; the data cover {data}. Check {given}")


def check_centre(parameters: Parameters, profile: DataProfile, grid: Grid) -> None:
    """Refuse an image that the array did not look at, and warn of a change of frame that moves it."""
    centres = [in_frame(grid.centre, field.frame).axes()[2] @ field.axes()[2] for field in profile.directions.values()]
    distance = math.acos(min(max(centres), 1))
    reach = max(grid.shape) * max(grid.cell) + (10 * _primary_beam(profile) or math.radians(10))
    if distance > reach:
        cure = f"this is {math.degrees(distance):.3g} degrees from the nearest selected field. Check it and `field`"
        raise ParameterError.of("phasecenter", parameters.geometry.phasecenter, cure)
    frame = next(iter(profile.directions.values())).frame
    if {frame, grid.centre.frame} == {"ICRS", "J2000"} and min(grid.cell) < 100 * units.ANGLES["mas"]:
        log.warn(
            f"phasecenter is in {grid.centre.frame} and the data are in {frame}. CASA takes these frames to differ by "
            f"up to 23 mas. If the numbers came from the data, write {frame} or leave the frame out"
        )


def _cells(parameters: Parameters) -> list[float]:
    return [units.convert(cell, units.ANGLES) for cell in parameters.geometry.cell]


def _primary_beam(profile: DataProfile) -> float:
    return PRIMARY_BEAM * LIGHT_SPEED / profile.sample.frequency.min() / profile.dish if profile.dish else 0.0


def _good_imsize(parameters: Parameters, profile: DataProfile) -> list[int]:
    lengths = np.hypot(profile.sample.u, profile.sample.v)
    beam = _primary_beam(profile)
    field, largest = min(FRINGES_PER_FIELD / np.percentile(lengths[lengths > 0], 10), beam or math.inf), LARGEST_SIDE
    if parameters.gridding.gridder == "mosaic":
        centres = np.array([direction.axes()[2] for direction in profile.directions.values()])
        field, largest = 1.3 * (beam or field) + 2 * np.linalg.norm(centres - centres[0], axis=1).max(), LARGEST_MOSAIC
    sides = (np.clip(field / cell, SMALLEST_SIDE, largest) for cell in _cells(parameters))
    return [2 * next_fast_len(math.ceil(side / 2), real=True) for side in sides]


def _check_cell(parameters: Parameters, profile: DataProfile) -> None:
    cell = _cells(parameters)
    if max(side * size for side, size in zip(parameters.geometry.imsize, cell, strict=True)) > 2:
        raise ParameterError.of(
            "cell", parameters.geometry.cell, f"the image is wider than the sky. Try {good_cell(profile)!r}"
        )
    reach, ends = (np.maximum(abs(p.u) * cell[0], abs(p.v) * cell[1]) for p in (profile.sample, profile.extremes))
    edge = uv_coverage.grid_edge(parameters.geometry.imsize)
    lost = float(np.mean(reach >= edge))
    if lost > 0.99:
        cure = (
            f"this is too coarse for nearly all the baselines; a bare number is arcseconds. Try {good_cell(profile)!r}"
        )
        raise ParameterError.of("cell", parameters.geometry.cell, cure)
    if ends.max() * min(parameters.geometry.imsize) < 0.5:
        cure = f"the whole image lies inside the beam. Try {good_cell(profile)!r}, or a larger imsize"
        raise ParameterError.of("cell", parameters.geometry.cell, cure)
    if ends.max() >= edge:
        log.warn(
            f"cell={parameters.geometry.cell} is too coarse: the longest baselines, {lost:.1%} of the data, "
            f"are left out. cell={good_cell(profile)!r} would keep them"
        )
