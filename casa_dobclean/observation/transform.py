"""Fourier transforms between an image and the profile's sample of visibilities, and how well a model fits them."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft

from casa_dobclean.casa.coordinates import coordinates, in_frame
from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.direction import Direction
from casa_dobclean.core.grid import Grid
from casa_dobclean.observation.profile import DataProfile, Visibilities

KERNEL_WIDTH = 8  # cells; on a grid padded twofold this leaves errors near 1e-6 of the flux
KERNEL_SHAPE = 2.3 * KERNEL_WIDTH
BATCH = 2**14


def predict(model: Array, u: Array, v: Array) -> Array:
    """Σ model[x, y] exp(2πi (u (x - nx // 2) + v (y - ny // 2))), with u and v in cycles per pixel."""
    if not model.any():
        return np.zeros(len(u), complex)
    spans = [np.flatnonzero(model.any(axis=other))[[0, -1]] for other in (1, 0)]
    part = model[spans[0][0] : spans[0][1] + 1, spans[1][0] : spans[1][1] + 1]
    sizes = [fft.next_fast_len(2 * max(side, KERNEL_WIDTH)) for side in part.shape]
    x, y = (np.arange(side) - side // 2 for side in part.shape)
    padded = np.zeros(sizes, np.float32)
    padded[np.ix_(x, y)] = part / np.outer(_taper(x / sizes[0]), _taper(y / sizes[1]))
    transform = fft.fft2(padded)
    starts = range(0, len(u), BATCH)
    values = [_interpolate(transform, -u[start : start + BATCH], -v[start : start + BATCH]) for start in starts]
    middle = [spans[axis][0] + part.shape[axis] // 2 - model.shape[axis] // 2 for axis in (0, 1)]
    return np.concatenate([np.zeros(0), *values]) * np.exp(2j * np.pi * (u * middle[0] + v * middle[1]))


def point_response(u: Array, v: Array, weight: Array, shape: tuple[int, int]) -> Array:
    """Σ weight cos(2π (u x + v y)) / Σ weight, with x from -nx to nx - 1 and y from -ny to ny - 1."""
    sizes = [fft.next_fast_len(4 * side, real=True) for side in shape]
    (columns, along_x), (rows, along_y) = _neighbours(u, sizes[0]), _neighbours(v, sizes[1])
    used, columns = np.unique(columns, return_inverse=True)  # most of the grid is empty
    cells = columns.reshape(along_x.shape)[:, :, None] * sizes[1] + rows[:, None, :]
    shares = (along_x * (weight / weight.sum())[:, None])[:, :, None] * along_y[:, None, :]
    gridded = np.bincount(cells.ravel(), shares.ravel(), len(used) * sizes[1]).reshape(len(used), -1)
    half = np.zeros((sizes[0], shape[1] + 1), np.complex64)
    half[used] = fft.rfft(gridded.astype(np.float32))[:, : shape[1] + 1]
    half = fft.fft(half, axis=0, overwrite_x=True).real
    x, y = (np.arange(-side, side) for side in shape)
    response = np.hstack([half[-x, :0:-1], half[x, :-1]])
    return response / np.outer(_taper(x / sizes[0]), _taper(y / sizes[1])).astype(np.float32)


def dirty_image(u: Array, v: Array, weighted: Array, side: int) -> Array:
    """Re Σ weighted exp(-2πi (u x + v y)), with x and y from -side / 2 on, and u and v in cycles per pixel."""
    size = 2 * side
    (columns, along_x), (rows, along_y) = _neighbours(u, size), _neighbours(v, size)
    cells, shares = (columns[:, :, None] * size + rows[:, None, :]).ravel(), along_x[:, :, None] * along_y[:, None, :]
    real, imaginary = (
        np.bincount(cells, (shares * part[:, None, None]).ravel(), size**2) for part in (weighted.real, weighted.imag)
    )
    x = np.arange(side) - side // 2
    image = fft.fft2((real + 1j * imaginary).reshape(size, size).astype(np.complex64)).real[np.ix_(x, x)]
    return image / np.outer(_taper(x / size), _taper(x / size))


def turned_to(points: Visibilities, profile: DataProfile, grid: Grid) -> tuple[Array, Array]:
    """uvw (3, n) in wavelengths along the image's axes, and the factors that move the phase centre to the image's."""
    uvw, factors = np.zeros((3, len(points))), np.zeros(len(points), complex)
    for (dataset, field), direction in profile.directions.items():
        here = (points.dataset == dataset) & (points.field == field)
        own, image = direction.axes(), _image_axes(grid, direction.frame)
        baselines = np.stack([points.u[here], points.v[here], points.w[here]], axis=1) @ own
        uvw[:, here], factors[here] = image @ baselines.T, np.exp(-2j * np.pi * (baselines @ (image[2] - own[2])))
    return uvw, factors


def at_image_centre(points: Visibilities, profile: DataProfile, grid: Grid) -> tuple[Array, Array, Array]:
    """u and v in cycles per pixel, and the visibilities, as if the image's centre had been the phase centre."""
    uvw, factors = turned_to(points, profile, grid)
    return -uvw[0] * grid.cell[0], uvw[1] * grid.cell[1], points.vis * factors


def has_own_channels(profile: DataProfile, grid: Grid) -> bool:
    """Whether each channel of the image is one of the data's, at all times."""
    is_shifted = any(grid.record["spectral2"]["system"] not in (w.frame, "Undefined") for w in profile.weights)
    places = places_of(profile, grid, "linear")
    steps = [abs(grid.channel_width / window.channel_width - 1) for window in profile.weights]
    return not is_shifted and min(steps) < 1e-4 and abs(places - places.round()).max() < 1e-4


def predict_cube(images: Images, u: Array, v: Array, places: Array) -> Array:
    """The first Stokes plane of .model, interpolated linearly to each sample's place among the channels."""
    model = np.zeros(len(u), complex)
    for channel in np.unique([np.floor(places), np.ceil(places)]):
        share = 1 - abs(places - channel)
        near = share > 1e-6
        model[near] += share[near] * predict(images.read(".model", (0, int(channel))), u[near], v[near])
    return model


def places_of(profile: DataProfile, grid: Grid, interpolation: str | None) -> Array:
    """Each sample's place among the image's channels, or -1 if it is outside. `interpolation` is None for continuum."""
    if interpolation is None:
        return np.zeros(len(profile.sample))
    frequencies, frame = grid.frequencies, next(iter(profile.weights)).frame
    if grid.record["spectral2"]["system"] not in (frame, "Undefined") and frame not in ("REST", "Undefined"):
        with coordinates(grid.record) as system:
            system.setconversiontype(spectral=frame)
            frequencies = frequencies * system.toworld([0, 0, 0, 0])["numeric"][3] / frequencies[0]
    order = np.argsort(frequencies)
    places = np.interp(profile.sample.frequency, frequencies[order], order)
    beyond = abs(profile.sample.frequency.clip(*frequencies[order[[0, -1]]]) - profile.sample.frequency)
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


def _kernel(offset: Array) -> Array:
    return np.exp(KERNEL_SHAPE * (np.sqrt((1 - (2 * offset / KERNEL_WIDTH) ** 2).clip(0)) - 1))


def _taper(position: Array) -> Array:
    """The kernel's Fourier transform."""
    step = KERNEL_WIDTH / 64
    offsets = (np.arange(64) - 31.5) * step
    return np.cos(2 * np.pi * np.outer(position, offsets)) @ _kernel(offsets) * step


def _neighbours(frequency: Array, size: int) -> tuple[Array, Array]:
    """The cells near each frequency on an axis of `size` cells, and the kernel's value at them."""
    place = frequency[:, None] * size
    near = np.ceil(place - KERNEL_WIDTH / 2) + np.arange(KERNEL_WIDTH)
    return near.astype(int) % size, _kernel(near - place).astype(np.float32)


def _interpolate(transform: Array, u: Array, v: Array) -> Array:
    (columns, along_x), (rows, along_y) = _neighbours(u, transform.shape[0]), _neighbours(v, transform.shape[1])
    patches = transform[columns[:, :, None], rows[:, None, :]]
    return np.einsum("ni,ni->n", np.einsum("nij,nj->ni", patches, along_y), along_x)
