"""The first model for data whose phases may be useless: a small sky that is fitted together with the gains."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from casa_dobclean.calibrate.intervals import numbered, stretches
from casa_dobclean.calibrate.search import JointFit, fit_jointly
from casa_dobclean.calibrate.tracks import LONGEST_AVERAGE, AveragedVisibilities
from casa_dobclean.casa import subsets
from casa_dobclean.casa.visibilities import Chunk, read_chunks
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.data.summary import DataSummary, Visibilities, total_intensity
from casa_dobclean.data.transform import at_image_centre

BAND = 0.01  # the share of the frequency over which channels are averaged: 25 fringes out, that loses a tenth
MOST_POINTS = 500_000  # that are read; the fit keeps a few thousand
LONG_BASELINE = 1e5  # metres: beyond it, stations have their own clocks and their own weather


def is_vlbi(profile: DataSummary) -> bool:
    ends = profile.extremes
    return bool((np.hypot(ends.u, ends.v) * LIGHT_SPEED / ends.frequency).max() > LONG_BASELINE)


def joint_fit(parameters: Parameters, profile: DataSummary, grid: Grid) -> JointFit | None:
    """None if the data are too faint or too sparse, or hold several pointings, which see different skies."""
    centres = [direction.axes()[2] for direction in profile.directions.values()]
    field = float(max(np.multiply(grid.shape, grid.cell))) / 2
    if parameters.gridding.gridder == "mosaic" and np.ptp(centres, axis=0).max() > min(grid.cell):
        return None
    return fit_jointly(averaged_visibilities(parameters, profile, grid), field)


def averaged_visibilities(parameters: Parameters, profile: DataSummary, grid: Grid) -> AveragedVisibilities:
    bands = max(len(np.unique(_band(window.frequencies))) for window in profile.weights)
    runs = np.unique(profile.sample.time // LONGEST_AVERAGE)[:: math.ceil(profile.rows * bands / MOST_POINTS)]
    chunks = (_within(chunk, runs) for chunk in read_chunks(parameters.selection))
    points = Visibilities.join([each for chunk in chunks for each in _by_band(chunk, parameters.geometry.stokes)])
    x, y, vis = at_image_centre(points, profile, grid)
    names = [subsets.station_names(path) for path in parameters.selection.vis]
    offset = np.cumsum([0, *map(len, names)])[points.dataset]
    ends = np.r_[offset + points.antenna1, offset + points.antenna2]
    first, second = np.split(numbered(ends), 2)
    band, weight = numbered(points.dataset, points.window), points.weight / (profile.variance or 1.0)
    track = numbered(band, _band(points.frequency), first, second)
    stretch = stretches(points.time, points.dataset, track, vis, weight)
    u, v, stations = -x / grid.cell[0], y / grid.cell[1], int(max(first.max(), second.max())) + 1
    return AveragedVisibilities(
        u, v, vis, weight, first, second, points.time, band, points.frequency, stretch, stations
    )


def _band(frequencies: Array) -> Array:
    return np.log(frequencies) // BAND


def _within(chunk: Chunk, runs: Array) -> Chunk:
    return dataclasses.replace(chunk, flag=chunk.flag | ~np.isin(chunk.time // LONGEST_AVERAGE, runs))


def _by_band(chunk: Chunk, stokes: str) -> Iterator[Visibilities]:
    points = total_intensity(chunk, stokes)
    if not len(points):
        return
    group = numbered(_band(points.frequency), points.time, points.field, points.antenna1, points.antenna2)
    weight = np.bincount(group, points.weight)

    def mean(values: Array) -> Array:
        return np.bincount(group, points.weight * values) / weight

    means = {name: mean(getattr(points, name)) for name in ("u", "v", "w", "frequency")}
    vis = mean(points.vis.real) + 1j * mean(points.vis.imag)
    yield dataclasses.replace(points.take(np.unique(group, return_index=True)[1]), vis=vis, weight=weight, **means)
