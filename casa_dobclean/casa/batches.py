"""The form in which CASA is handed the data, and an imager for it."""

from __future__ import annotations

import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from casa_dobclean.casa.density import write_densities
from casa_dobclean.casa.imager import Imager, OtherField, facet_count
from casa_dobclean.casa.subsets import Batch, on_subsets
from casa_dobclean.casa.summing import SummingTool
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Setup, Weighting

LOCAL_WEIGHTINGS = ("natural", "radial")  # a visibility's weight does not depend on the others


@dataclass(frozen=True)
class GridderInput:
    """What CASA grids. Without batches, it is the user's MeasurementSets as selected."""

    batches: tuple[Batch, ...] = ()
    outline: Batch = ()  # if the batches' images are summed: the first row of each field and window, for .pb
    merges_hands: bool = False
    densities: dict[str, list[str]] = field(default_factory=dict)  # that were written, by their weighting and grid


def can_be_summed(setup: Setup) -> bool:
    """CASA keeps a cube's density of weights to itself, and fits a cube's kernels to all the data."""
    return not setup.geometry.is_cube or (setup.gridding.gridder == "standard" and _is_local(setup.weights))


def open_imager(
    setup: Setup,
    prefix: str,
    grid: Grid,
    gridder_input: GridderInput,
    is_block: bool,
    others: Sequence[OtherField] = (),
) -> Imager:
    if gridder_input.outline or facet_count(setup) > 1:
        return Imager(
            setup, prefix, grid, others=others, tool=summing_tool(setup, prefix, grid, gridder_input, others=others)
        )
    if gridder_input.batches:
        return Imager(on_subsets(setup, gridder_input.batches[0]), prefix, grid, others=others)
    return Imager(setup, prefix, grid if is_block or others or not setup.geometry.is_cube else None, others=others)


def summing_tool(
    setup: Setup,
    prefix: str,
    grid: Grid,
    gridder_input: GridderInput,
    onto: Grid | None = None,
    others: Sequence[OtherField] = (),
) -> SummingTool:
    """With the pixels of `onto`, if it is given."""
    paths = densities(setup, prefix, [grid, *(other.grid for other in others)], gridder_input)
    main = OtherField(setup.replace(imsize=list((onto or grid).shape)), prefix, onto or grid)
    return SummingTool(main, others, gridder_input.batches or ((),), paths, gridder_input.outline)


def densities(setup: Setup, prefix: str, grids: Sequence[Grid], gridder_input: GridderInput) -> list[str]:
    """The image of the weights' density for each batch, if they have one. It is the largest field's, as in CASA."""
    largest = max(grids, key=lambda each: math.prod(each.shape))
    batches, key = gridder_input.batches or ((),), repr((setup.weights, largest.shape, largest.cell))
    if not _is_local(setup.weights) and key not in gridder_input.densities:
        plain = setup.replace(gridder="standard", wprojplanes=1, nterms=1, imsize=list(largest.shape))
        name = str(Path(prefix).with_name(f"weights-{uuid.uuid4().hex}"))  # they outlast the images of `prefix`
        gridder_input.densities[key] = write_densities(plain, largest, batches, name, gridder_input.merges_hands)
    return gridder_input.densities.get(key, [])


def _is_local(weights: Weighting) -> bool:
    return weights.weighting in LOCAL_WEIGHTINGS
