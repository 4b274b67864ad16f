"""The form in which CASA is handed the data, and an imager for it."""

from __future__ import annotations

from dataclasses import dataclass, field

from casa_dobclean.casa.density import write_densities
from casa_dobclean.casa.imager import Imager
from casa_dobclean.casa.subsets import Batch, on_subsets
from casa_dobclean.casa.summing import SummingTool
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Setup, Weighting

LOCAL_WEIGHTINGS = ("natural", "radial")  # a visibility's weight does not depend on the others


@dataclass(frozen=True)
class GridderInput:
    """What CASA grids. Without batches, it is the user's MeasurementSets as selected."""

    batches: tuple[Batch, ...] = ()
    outline: Batch = ()  # if the batches' images are summed: a row of each time, field and window
    merges_hands: bool = False
    densities: dict[str, list[str]] = field(default_factory=dict)  # that were written, by their weighting and grid


def can_be_summed(setup: Setup) -> bool:
    """CASA keeps a cube's density of weights to itself, and fits a cube's kernels to all the data."""
    return not setup.geometry.is_cube or (setup.gridding.gridder == "standard" and _is_local(setup.weights))


def open_imager(setup: Setup, prefix: str, grid: Grid, gridder_input: GridderInput, is_block: bool) -> Imager:
    if gridder_input.outline:
        return Imager(setup, prefix, grid, tool=summing_tool(setup, prefix, grid, gridder_input))
    if gridder_input.batches:
        return Imager(on_subsets(setup, gridder_input.batches[0]), prefix, grid)
    return Imager(setup, prefix, grid if is_block or not setup.geometry.is_cube else None)


def summing_tool(
    setup: Setup, prefix: str, grid: Grid, gridder_input: GridderInput, onto: Grid | None = None
) -> SummingTool:
    """With the weights of `grid`, and its pixels unless `onto` gives others."""
    batches, key = gridder_input.batches or ((),), repr((setup.weights, grid.shape, grid.cell))
    if not _is_local(setup.weights) and key not in gridder_input.densities:
        plain = setup.replace(gridder="standard", wprojplanes=1)
        gridder_input.densities[key] = write_densities(plain, grid, batches, prefix, gridder_input.merges_hands)
    densities, grid = gridder_input.densities.get(key, []), onto or grid
    return SummingTool(setup.replace(imsize=list(grid.shape)), prefix, grid, batches, densities, gridder_input.outline)


def _is_local(weights: Weighting) -> bool:
    return weights.weighting in LOCAL_WEIGHTINGS
