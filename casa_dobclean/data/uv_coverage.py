"""What the profile says about one plane: its uv points and its thermal noise."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from casa_dobclean.casa.visibilities import SpectralWindow
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Setup
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.data.summary import DataSummary

MOST_FOR_A_CHANNEL = 12_000  # uv points; the sample holds each row again for its other channels
GRIDDING_MARGIN = 3  # uv cells: CASA drops a visibility whose kernel would reach over the edge of the grid


def grid_edge(shape: Sequence[int]) -> float:
    """Cycles per pixel beyond which visibilities may be dropped."""
    return 0.5 - GRIDDING_MARGIN / min(shape)


def overflows(profile: DataSummary, grid: Grid) -> bool:
    points = Visibilities.join([profile.sample, profile.extremes])
    return max(abs(points.u).max() * grid.cell[0], abs(points.v).max() * grid.cell[1]) >= grid_edge(grid.shape)


def couples_channels(setup: Setup, profile: DataSummary, grid: Grid, share: float = 1e-3) -> bool:
    """Whether interpolation carries more than `share` of one channel's model into its neighbours' residuals."""
    if not setup.geometry.is_cube or setup.gridding.interpolation == "nearest" or len(grid.frequencies) == 1:
        return False
    for window in {
        window for channel in range(len(grid.frequencies)) for window in _windows_at(profile, grid, channel)
    }:
        if grid.record["spectral2"]["system"] not in (window.frame, "Undefined"):
            return True
        offsets = (grid.frequencies - window.frequencies[0]) / window.channel_width
        if abs(offsets - offsets.round()).max() > share or abs(grid.channel_width / window.channel_width - 1) > share:
            return True
    return False


def uv_points(profile: DataSummary, grid: Grid, channel: int | None) -> tuple[Array, Array]:
    """Cycles per pixel along x and y, (2, n), and their natural weights. `channel` is None for continuum."""
    points = Visibilities.join([profile.sample, profile.extremes])
    weight = np.concatenate([profile.sample.weight, np.zeros(len(profile.extremes))])
    scale: Array | float = 1.0
    if channel is not None:
        inside = np.zeros(len(points), bool)
        for window in _windows_at(profile, grid, channel):
            inside |= (points.dataset == window.dataset) & (points.window == window.number)
        drawn = np.flatnonzero(inside[: len(profile.sample)])
        inside[np.random.default_rng(0).permutation(drawn)[MOST_FOR_A_CHANNEL:]] = False
        points, weight = points.take(inside), weight[inside]
        scale = grid.frequencies[channel] / points.frequency
    uv = np.array([-points.u * grid.cell[0], points.v * grid.cell[1]]) * scale
    gridded = (abs(uv) < grid_edge(grid.shape)).all(axis=0)
    return uv[:, gridded], weight[gridded]


def thermal_noise(profile: DataSummary, grid: Grid, channel: int | None) -> float:
    """Jy/beam in a naturally weighted plane of total intensity; 0 if unknown."""
    if channel is None:
        weight = sum(sums.sum() for sums in profile.weights.values())
    else:
        weight = sum(_weight_in_channel(profile, window, grid) for window in _windows_at(profile, grid, channel))
    return math.sqrt(profile.variance / weight)


def _weight_in_channel(profile: DataSummary, window: SpectralWindow, grid: Grid) -> float:
    # The median, since the change of frame leaves it open which of the data's channels this one is.
    sums = profile.weights[window]
    merged = np.clip(grid.channel_width / window.channel_width, 1, np.count_nonzero(sums))
    return float(np.median(sums[sums > 0]) * merged)


def _windows_at(profile: DataSummary, grid: Grid, channel: int) -> list[SpectralWindow]:
    """Those that hold the channel, or else the nearest."""
    frequency = grid.frequencies[channel]
    gaps = {
        window: max(0.0, abs(window.frequencies - frequency).min() - (window.channel_width + grid.channel_width) / 2.01)
        for window, sums in profile.weights.items()
        if sums.any()
    }
    return [window for window, gap in gaps.items() if gap == min(gaps.values())]
