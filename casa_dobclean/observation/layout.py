"""The image's grid, and the user's masks and start models checked against it."""

from __future__ import annotations

from pathlib import Path

from casa_dobclean.casa import log
from casa_dobclean.casa.foreign import StartModel
from casa_dobclean.casa.imager import plan_grid
from casa_dobclean.casa.masks import as_images
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import SELECTIONS, Parameters
from casa_dobclean.observation import field_size, frames, geometry, gridder_input, resources, suspects
from casa_dobclean.observation.profile import DataProfile


def lay_out(parameters: Parameters, profile: DataProfile, prefix: str) -> tuple[Parameters, Grid]:
    """The parameters with all that was left to the data filled in, and their grid."""
    parameters = geometry.with_centres_checked(parameters, profile)
    outline = gridder_input.outlined(parameters, profile, prefix).named("vis", *SELECTIONS)
    if not parameters.geometry.cell:
        cell = field_size.good_cell(profile, max(parameters.geometry.imsize, default=field_size.SMALLEST_SIDE))
        parameters = parameters.replace(cell=[cell] * 2)
        log.info(f"Chose cell={cell!r} from the longest baseline")
    if not parameters.geometry.imsize:
        centred = plan_grid(parameters.replace(imsize=[field_size.FEWEST_PIXELS] * 2, **outline), prefix)
        parameters = parameters.replace(imsize=field_size.good_imsize(parameters, profile, centred))
        log.info(f"Chose imsize={parameters.geometry.imsize} from the short baselines and the primary beam")
    geometry.check_cell(parameters, profile)
    geometry.check_weighting(parameters)
    resources.check_memory(parameters)
    grid = frames.settled(plan_grid(parameters.replace(**outline), prefix), parameters, profile)
    geometry.check_centre(parameters, profile, grid)
    suspects.check_fields(parameters, profile, grid)
    geometry.check_terms(parameters, profile)
    geometry.check_channels(parameters, profile, grid)
    resources.check_disk(Path(prefix).parents[1], grid)
    return parameters, grid


def with_inputs_checked(parameters: Parameters, grid: Grid, folder: Path) -> Parameters:
    """Regions in `mask` come back as images in `folder`."""
    parameters = parameters.replace(mask=as_images(parameters.masking.mask, grid, folder))
    for path in parameters.continuing.startmodel:
        StartModel(path, grid).close()
    return parameters
