"""The image's grid, checked against the data, and the user's masks and start models checked against it."""

from __future__ import annotations

import contextlib
import math
from pathlib import Path

import numpy as np

from casa_dobclean.casa import dishes, log, motion, wideband
from casa_dobclean.casa.batches import LOCAL_WEIGHTINGS
from casa_dobclean.casa.coordinates import in_frame
from casa_dobclean.casa.imager import plan_grid
from casa_dobclean.casa.masks import StartModel, as_images
from casa_dobclean.casa.visibilities import field_count
from casa_dobclean.core import units
from casa_dobclean.core.grid import Direction, Grid
from casa_dobclean.core.parameters import SELECTIONS, Parameters
from casa_dobclean.core.records import as_published
from casa_dobclean.data import datasets, field_size, gridder_input, model_files, resources, transform, uv_coverage
from casa_dobclean.data.field_size import good_cell
from casa_dobclean.data.summary import DataSummary
from casa_dobclean.errors import DobcleanError, ParameterError

POLE_OFFSET = 0.01  # pixels
OTHER_BAND = 0.05  # of the frequency: a map from further away is not of the same sky


def with_centres_checked(parameters: Parameters, profile: DataSummary) -> Parameters:
    """The parameters with directions in a stated frame."""
    parameters = _with_target_checked(parameters)
    first = next(iter(profile.directions.values()))
    for name, centre in parameters.named("phasecenter", "psfphasecenter").items():
        if isinstance(centre, int) and centre >= (fields := field_count(parameters.selection.vis[0])):
            raise ParameterError.of(name, centre, f"give a direction, or a field from 0 to {fields - 1}")
        if isinstance(centre, str) and (offset := units.offset(centre)):
            if math.hypot(*offset) >= 1 or any(map(motion.has_moving_field, parameters.selection.vis)):
                raise ParameterError.of(
                    name, centre, "an offset must be under a radian, from a fixed field. Give a direction"
                )
            towards = [*offset, math.sqrt(1 - math.hypot(*offset) ** 2)] @ first.axes()
            parameters = parameters.replace(**{name: str(Direction.towards(first.frame, towards))})
        elif isinstance(centre, str) and len(centre.split()) == 2 and not centre.startswith("/"):
            parameters = parameters.replace(**{name: f"{first.frame} {centre}"})  # CASA would assume J2000
    return parameters


def _with_target_checked(parameters: Parameters) -> Parameters:
    """A cube in the target's frame follows the fields' ephemerides, unless `phasecenter` names another."""
    if parameters.geometry.specmode == "cubesource" and parameters.geometry.phasecenter == "":
        parameters = parameters.replace(phasecenter="TRACKFIELD")
    centre, follow = (
        parameters.geometry.phasecenter,
        "Set phasecenter to a planet, such as 'MARS', or to an ephemeris table",
    )
    if parameters.geometry.specmode == "cubesource" and not motion.is_tracking(parameters):
        raise ParameterError.of("specmode", "cubesource", f"this needs a moving target. {follow}, or leave it empty")
    if str(centre).upper() == "TRACKFIELD":
        for vis in parameters.selection.vis:
            if not motion.has_ephemeris(vis):
                raise ParameterError.of(
                    "phasecenter",
                    parameters.given.get("phasecenter", ""),
                    f"no field of {as_published(vis)} has an ephemeris to follow. {follow}",
                )
        return parameters.replace(phasecenter="TRACKFIELD")
    return parameters


def check_terms(parameters: Parameters, profile: DataSummary) -> None:
    held = np.unique(np.concatenate([window.frequencies[sums > 0] for window, sums in profile.weights.items()]))
    if (terms := parameters.gridding.nterms) > len(held):
        cure = f"the data have {len(held)} frequencies, too few for so many Taylor terms. Set nterms={len(held)}"
        raise ParameterError.of("nterms", terms, cure)


def check_channels(parameters: Parameters, profile: DataSummary, grid: Grid) -> None:
    channels = sum(int(window.channels[-1]) + 1 for window in profile.weights)
    if (
        isinstance(parameters.geometry.start, int) and not 0 <= parameters.geometry.start < channels
    ):  # CASA would quietly take another
        raise ParameterError.of("start", parameters.geometry.start, f"give a channel from 0 to {channels - 1}")
    if parameters.weights.weighting == "briggsbwtaper" and len(grid.frequencies) < 2:
        raise ParameterError.of(
            "weighting", parameters.weights.weighting, "this needs two channels or more. Use 'briggs'"
        )


def check_weighting(parameters: Parameters) -> None:
    """In a cube, `npixels` is the reach of the box in which weights are counted."""
    weights, side = parameters.weights, min(parameters.geometry.imsize)
    is_box = weights.weighting == "superuniform" or (
        weights.perchanweightdensity and weights.weighting not in LOCAL_WEIGHTINGS
    )
    if is_box and 2 * weights.npixels >= side:
        raise ParameterError.of(
            "npixels", weights.npixels, f"the box is wider than the uv grid. Stay well under {side // 2}"
        )


def outside_the_data(parameters: Parameters, profile: DataSummary, grid: Grid) -> DobcleanError:
    image, data = (
        f"{f.min() / 1e9:.6g} to {f.max() / 1e9:.6g} GHz" for f in (grid.frequencies, profile.sample.frequency)
    )
    given = ", ".join(
        f"{name}={value!r}" for name, value in parameters.named("start", "width", "nchan", "restfreq", "spw").items()
    )
    return DobcleanError(f"No data fall in the image, which covers {image}; the data cover {data}. Check {given}")


def check_centre(parameters: Parameters, profile: DataSummary, grid: Grid) -> None:
    """Refuse an image that the array did not look at, and warn of a change of frame that moves it."""
    centres = [in_frame(grid.centre, field.frame).axes()[2] @ field.axes()[2] for field in profile.directions.values()]
    distance = math.acos(min(max(centres), 1))
    reach = max(grid.shape) * max(grid.cell) + (10 * profile.primary_beam or math.radians(10))
    if distance > reach:
        cure = f"this is {math.degrees(distance):.3g} degrees from the nearest selected field. Check it and `field`"
        raise ParameterError.of("phasecenter", parameters.geometry.phasecenter, cure)
    frame = next(iter(profile.directions.values())).frame
    if {frame, grid.centre.frame} == {"ICRS", "J2000"} and min(grid.cell) < 100 * units.ANGLES["mas"]:
        log.warn(
            "frame-mismatch",
            f"phasecenter is in {grid.centre.frame} and the data are in {frame}. CASA takes these frames to differ by "
            f"up to 23 mas. If the numbers came from the data, write {frame} or leave the frame out",
        )


def _cells(parameters: Parameters) -> list[float]:
    return [units.convert(cell, units.ANGLES) for cell in parameters.geometry.cell]


def check_cell(parameters: Parameters, profile: DataSummary) -> None:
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
            "coarse-cell",
            f"cell={parameters.geometry.cell} is too coarse: the longest baselines, {lost:.1%} of the data, "
            f"are left out. cell={good_cell(profile)!r} would keep them",
        )


def _beside_the_pole(grid: Grid) -> str:
    """A centre to take in place of one on the pole; empty for any other."""
    centre, offset = grid.centre, POLE_OFFSET * min(grid.cell)
    if math.pi / 2 - abs(centre.latitude) > offset / 2:
        return ""
    return f"{centre.frame} {centre.longitude!r}rad {math.copysign(math.pi / 2 - offset, centre.latitude)!r}rad"


def lay_out(parameters: Parameters, profile: DataSummary, prefix: str) -> tuple[Parameters, Grid]:
    """The parameters with all that was left to the data filled in, and their grid."""
    parameters = with_centres_checked(parameters, profile)
    outline = gridder_input.outlined(parameters, profile, prefix).named("vis", *SELECTIONS)
    if not parameters.geometry.cell:
        cell = field_size.good_cell(profile, max(parameters.geometry.imsize, default=field_size.SMALLEST_SIDE))
        parameters = parameters.replace(cell=[cell] * 2)
        log.info(f"Chose cell={cell!r} from the longest baseline")
    if not parameters.geometry.imsize:
        centred = plan_grid(parameters.replace(imsize=[field_size.FEWEST_PIXELS] * 2, **outline), prefix)
        parameters = parameters.replace(imsize=field_size.good_imsize(parameters, profile, centred))
        log.info(f"Chose imsize={parameters.geometry.imsize} from the short baselines and the primary beam")
    check_cell(parameters, profile)
    check_weighting(parameters)
    resources.check_memory(parameters)
    grid = plan_grid(parameters.replace(**outline), prefix)
    if beside := _beside_the_pole(grid):
        log.info(f"The image is centred {POLE_OFFSET} pixels from the pole, at which CASA would turn it upside down")
        parameters = parameters.replace(phasecenter=beside)
        grid = plan_grid(parameters.replace(**outline), prefix)
    grid = transform.settled(grid, parameters, profile)
    check_centre(parameters, profile, grid)
    datasets.check_fields(parameters, profile, grid)
    datasets.check_primary_beam(parameters, profile, grid)
    check_terms(parameters, profile)
    if parameters.geometry.specmode == "mvc":
        fields = dict(reversed(list(profile.directions)))
        parameters = parameters.replace(**wideband.cube_channels(parameters, fields))
    check_channels(parameters, profile, grid)
    resources.check_disk(Path(prefix).parents[1], grid)
    return parameters, grid


def prepare_gridder(parameters: Parameters, profile: DataSummary, grid: Grid) -> None:
    if parameters.gridding.gridder == "awproject":
        middles = [float(window.frequencies.mean()) for window in profile.weights]
        wideband.fill_cache(parameters, grid, middles, is_ours="cfcache" not in parameters.given)


def _check_dish(parameters: Parameters, grid: Grid) -> None:
    path, is_cube = parameters.solver.sdimage, parameters.geometry.is_cube
    with contextlib.closing(dishes.DishImage(path, grid)) as dish:
        found = (dish.samples((0, channel), is_cube) for channel in range(len(grid.frequencies)))
        frequencies = np.array([each.frequency if each else np.nan for each in found])
    if np.isnan(frequencies).all():
        problem = "it holds nothing of this image's sky, frequencies and first Stokes plane"
        raise ParameterError.of("sdimage", path, f"{problem}. Check its header; a cube needs a cube")
    if lacking := int(np.isnan(frequencies).sum()):
        log.warn("dish-incomplete", f"sdimage lacks {lacking} of the channels, which hold the array's flux alone")
    elif abs(frequencies[0] - grid.frequencies[0]) > max(grid.channel_width, OTHER_BAND * grid.frequencies[0]):
        problem = f"it is at {frequencies[0] / 1e9:.4g} GHz, and the image at {grid.frequencies[0] / 1e9:.4g}"
        raise ParameterError.of("sdimage", path, f"{problem}. Scale it to that frequency, and say so in its header")


def with_primary_beam(parameters: Parameters, profile: DataSummary, grid: Grid, folder: Path) -> Parameters:
    """With the pattern that replaces CASA's, if there is one. A mosaic gets it as a `vptable` in `folder`."""
    gridding = parameters.gridding
    if not gridding.pbimage and not gridding.vptable and datasets.takes_katbeam(parameters, profile, grid):
        log.info("Taking MeerKAT's primary beam from katbeam")
        parameters = parameters.replace(pbimage=dishes.KATBEAM)
    if gridding.pbimage and not datasets.can_take_beam(parameters, profile):
        problem = (
            f"CASA's mosaic gridder applies it at one frequency, so the band must be under {datasets.ONE_BEAM:.0%}"
        )
        raise ParameterError.of(
            "pbimage", gridding.pbimage, f"{problem} wide. Select one with spw, or image each field"
        )
    with datasets.beam_pattern(parameters, profile, grid) as pattern:
        if pattern and gridding.has_beams:
            reach = 3 * (profile.primary_beam or max(grid.shape) * max(grid.cell))
            dishes.write_voltage_table(
                folder / "beam.vp", grid, pattern, float(np.mean(datasets.band_of(profile))), reach
            )
            return parameters.replace(vptable=str(folder / "beam.vp"), pbimage="")
    return parameters


def with_inputs_checked(parameters: Parameters, grid: Grid, folder: Path) -> Parameters:
    """Regions in `mask`, and a Difmap `startmodel`, come back as images in `folder`."""
    parameters = parameters.replace(mask=as_images(parameters.masking.mask, grid, folder))
    models = [
        model_files.as_image(path, parameters.selection, grid, folder) for path in parameters.continuing.startmodel
    ]
    parameters = parameters.replace(startmodel=models)
    for path in filter(None, models):
        StartModel(path, grid).close()
    if parameters.solver.sdimage:
        _check_dish(parameters, grid)
    return parameters
