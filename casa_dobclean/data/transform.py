"""From the visibilities of the data to the frame and the channels of an image."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from casa_dobclean.casa.coordinates import coordinates, in_frame, to_lsrk, widened
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.motion import observatory
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Direction, Grid
from casa_dobclean.core.parameters import Setup
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.data.summary import DataSummary
from casa_dobclean.operators.nufft import predict

DOPPLER_STEP = 7200.0  # seconds, over which the shift changes evenly to 5e-8


def as_gridded(points: Visibilities, setup: Setup, profile: DataSummary, grid: Grid) -> Visibilities:
    """With baselines in wavelengths of LSRK, as CASA takes them. That scales the sky by up to 2 parts in 10,000."""
    factors = _to_lsrk(points, setup, profile, grid)
    return points.replace(u=points.u * factors, v=points.v * factors, w=points.w * factors)


def drift_since_start(points: Visibilities, setup: Setup, profile: DataSummary, grid: Grid) -> Array | float:
    """The factor by which each point's frequency has moved among the image's channels since the first integration."""
    if grid.record["spectral2"]["system"] in (grid.data_frame, "REST", "Undefined"):
        return 1.0
    first = profile.sample.take(np.array([profile.sample.time.argmin()]))
    return _to_lsrk(points, setup, profile, grid) / _to_lsrk(first, setup, profile, grid)[0]


def _to_lsrk(points: Visibilities, setup: Setup, profile: DataSummary, grid: Grid) -> Array:
    factors = np.ones(len(points))
    shifted = {(w.dataset, w.frame) for w in profile.weights if w.frame not in ("LSRK", "REST", "Undefined")}
    for dataset, frame in shifted if setup.geometry.specmode != "cubedata" else ():
        windows = [w.number for w in profile.weights if (w.dataset, w.frame) == (dataset, frame)]
        held = (points.dataset == dataset) & np.isin(points.window, windows)
        place = observatory(grid, setup.selection.vis[dataset])
        for field in np.unique(points.field[held]).tolist():
            here = held & (points.field == field)
            steps = np.unique(points.time[here] // DOPPLER_STEP)
            times = np.union1d(steps, steps + 1) * DOPPLER_STEP
            keys = [(dataset, field, frame, time) for time in times.tolist()]
            if not profile.doppler.keys() >= set(keys):
                found = to_lsrk(frame, profile.directions[dataset, field], place, times)
                profile.doppler.update(zip(keys, found, strict=True))
            factors[here] = np.interp(points.time[here], times, [profile.doppler[key] for key in keys])
    return factors


def turned_to(points: Visibilities, profile: DataSummary, grid: Grid) -> tuple[Array, Array]:
    """uvw (3, n) in wavelengths along the image's axes, and the factors that move the phase centre to the image's."""
    uvw, factors = np.zeros((3, len(points))), np.zeros(len(points), complex)
    for (dataset, field), direction in profile.directions.items():
        here = (points.dataset == dataset) & (points.field == field)
        own, image = direction.axes(), _image_axes(grid, direction.frame)
        baselines = np.stack([points.u[here], points.v[here], points.w[here]], axis=1) @ own
        uvw[:, here], factors[here] = image @ baselines.T, np.exp(-2j * np.pi * (baselines @ (image[2] - own[2])))
    return uvw, factors


def at_image_centre(points: Visibilities, profile: DataSummary, grid: Grid) -> tuple[Array, Array, Array]:
    """u and v in cycles per pixel, and the visibilities, as if the image's centre had been the phase centre."""
    uvw, factors = turned_to(points, profile, grid)
    return -uvw[0] * grid.cell[0], uvw[1] * grid.cell[1], points.vis * factors


def has_own_channels(profile: DataSummary, grid: Grid) -> bool:
    """Whether each channel of the image is one of the data's, at all times."""
    is_shifted = any(grid.record["spectral2"]["system"] not in (w.frame, "Undefined") for w in profile.weights)
    places = places_of(profile.sample.frequency, profile, grid, "linear")
    steps = [abs(grid.channel_width / window.channel_width - 1) for window in profile.weights]
    return not is_shifted and min(steps) < 1e-4 and abs(places - places.round()).max() < 1e-4


def predict_cube(images: Images, u: Array, v: Array, places: Array, stokes: int) -> Array:
    """One Stokes plane of .model, interpolated linearly to each sample's place among the channels."""
    model = np.zeros(len(u), complex)
    for channel in np.unique([np.floor(places), np.ceil(places)]):
        share = 1 - abs(places - channel)
        near = share > 1e-6
        model[near] += share[near] * predict(images.read(".model", (stokes, int(channel))), u[near], v[near])
    return model


def places_of(frequency: Array, profile: DataSummary, grid: Grid, interpolation: str) -> Array:
    """Among a cube's channels at the start of the observation, or -1 for what lies outside them."""
    frequencies, frame = grid.frequencies, next(iter(profile.weights)).frame
    if grid.record["spectral2"]["system"] not in (frame, "Undefined") and frame not in ("REST", "Undefined"):
        with coordinates(grid.record) as system:
            system.setconversiontype(spectral=frame)
            frequencies = frequencies * system.toworld([0, 0, 0, 0])["numeric"][3] / frequencies[0]
    order = np.argsort(frequencies)
    places = np.interp(frequency, frequencies[order], order)
    beyond = abs(frequency.clip(*frequencies[order[[0, -1]]]) - frequency)
    return np.where(beyond <= 0.51 * grid.channel_width, places.round() if interpolation == "nearest" else places, -1)


def _image_axes(grid: Grid, frame: str) -> Array:
    centre, epoch = grid.centre, grid.record["obsdate"]
    if centre.frame == frame:
        return centre.axes()
    step = -math.copysign(1e-4, centre.latitude)
    towards = in_frame(centre, frame, epoch).axes()[2]
    beside = in_frame(Direction(centre.frame, centre.longitude, centre.latitude + step), frame, epoch).axes()[2]
    east = np.cross((beside - towards) / step, towards)
    east /= np.linalg.norm(east)
    return np.array([east, np.cross(towards, east), towards])


# Shares of a frequency.
SPIN_DOPPLER, ORBIT_DOPPLER = 3.1e-6, 2.1e-4  # the most that the Earth's turning and its orbit change it by
DOPPLER_RATE, ORBIT_DOPPLER_RATE = 1.4e-10, 2e-11  # in each second: by both, and by the orbit alone


def settled(grid: Grid, setup: Setup, profile: DataSummary) -> Grid:
    """The grid with the data's frame noted, and for continuum a channel that holds just the selected samples.

    CASA turns selected channels into a range in LSRK, into which their neighbours can drift. It converts the image's
    channel to LSRK for the first time alone, so that later samples can drift out of one that is in another frame.
    """
    frames = {window.frame for window in profile.weights}
    grid = dataclasses.replace(grid, data_frame=next(iter(profile.weights)).frame)
    if setup.geometry.is_cube or not drifts(profile):
        return grid
    if len(frames) == 1 and frames != {"LSRK"} and any(":" in text for text in setup.selection.spw):
        grid = dataclasses.replace(grid, selects_in_data_frame=True)
    return grid if grid.record["spectral2"]["system"] in ("LSRK", "REST") else widened(grid, _drift(profile))


def drifts(profile: DataSummary) -> bool:
    """Whether the Doppler shift changes by a good part of a channel during the observation."""
    drift = _drift(profile)
    return any(window.channel_width < 4 * drift * window.frequencies.max() for window in profile.weights)


def _drift(profile: DataSummary) -> float:
    return SPIN_DOPPLER + min(ORBIT_DOPPLER_RATE * float(np.ptp(profile.sample.time)), ORBIT_DOPPLER)
