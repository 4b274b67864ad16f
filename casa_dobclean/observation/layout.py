"""The image's grid, and the user's masks and start models checked against it."""

from __future__ import annotations

from pathlib import Path

from casa_dobclean.casa.foreign import StartModel
from casa_dobclean.casa.imager import plan_grid
from casa_dobclean.casa.masks import as_images
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.observation import geometry, gridder_input, resources
from casa_dobclean.observation.profile import DataProfile


def lay_out(parameters: Parameters, profile: DataProfile, prefix: str) -> tuple[Parameters, Grid]:
    """The parameters with all that was left to the data filled in, and their grid."""
    parameters = geometry.complete(parameters, profile)
    resources.check_memory(parameters)
    grid = plan_grid(gridder_input.outlined(parameters, prefix), prefix)
    geometry.check_centre(parameters, profile, grid)
    geometry.check_channels(parameters, profile, grid)
    resources.check_disk(Path(prefix).parents[1], grid)
    return parameters, grid


def with_inputs_checked(parameters: Parameters, grid: Grid, folder: Path) -> Parameters:
    """Regions in `mask` come back as images in `folder`."""
    parameters = parameters.replace(mask=as_images(parameters.masking.mask, grid, folder))
    for path in parameters.continuing.startmodel:
        StartModel(path, grid).close()
    return parameters
