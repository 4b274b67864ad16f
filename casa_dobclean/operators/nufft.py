"""Fourier sums between an image [x, y] and scattered uv points, to about 1e-6 of the summed amplitudes.

u and v are in cycles per pixel, and pixels are counted from (nx // 2, ny // 2).
"""

from __future__ import annotations

import numpy as np
from scipy import fft, sparse

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.execution import fft_workers

KERNEL_WIDTH = 8  # cells of a grid that is padded twofold
KERNEL_SHAPE = 2.3 * KERNEL_WIDTH
BATCH = 2**14  # points at a time, to stay in cache
STRIP = 2**20  # cells that are transformed at a time, so that the padded grid is never whole in memory


def predict(model: Array, u: Array, v: Array) -> Array:
    """Σ model[x, y] exp(2πi (u x + v y))"""
    if not model.any():
        return np.zeros(len(u), complex)
    spans = [np.flatnonzero(model.any(axis=other))[[0, -1]] for other in (1, 0)]
    part = model[spans[0][0] : spans[0][1] + 1, spans[1][0] : spans[1][1] + 1]
    sizes = [_padded(side) for side in part.shape]
    x, y = (np.arange(side) - side // 2 for side in part.shape)
    padded = np.zeros((part.shape[0], sizes[1]), np.float32)
    padded[:, y] = part / _taper(x / sizes[0])[:, None] / _taper(y / sizes[1])
    workers, transform = fft_workers(padded.size), np.zeros(sizes, np.complex64)
    transform[x] = fft.fft(padded, workers=workers)
    transform = fft.fft(transform, axis=0, overwrite_x=True, workers=workers)
    starts = range(0, len(u), BATCH)
    values = [_interpolate(transform, -u[start : start + BATCH], -v[start : start + BATCH]) for start in starts]
    middle = [spans[axis][0] + part.shape[axis] // 2 - model.shape[axis] // 2 for axis in (0, 1)]
    return np.concatenate([np.zeros(0), *values]) * np.exp(2j * np.pi * (u * middle[0] + v * middle[1]))


def dirty_image(u: Array, v: Array, weighted: Array, shape: tuple[int, int]) -> Array:
    """Re Σ weighted exp(-2πi (u x + v y)), in single precision."""
    sizes = [_padded(side) for side in shape]
    x, y = (np.arange(side) - side // 2 for side in shape)
    # Only the real part is wanted, so each point may stand at (-u, -v) instead, with its conjugate.
    sign = np.where(u % 1 > 0.5, -1, 1)
    gridded = _spread(u * sign, v * sign, weighted.real + 1j * sign * weighted.imag, sizes)
    used, half, workers = np.flatnonzero(np.diff(gridded.indptr)), sizes[0] // 2, fft_workers(sizes[0] * sizes[1])
    rows = np.zeros((min(used.max(initial=0), half) + 1, shape[1]), np.complex64)
    for strip in np.array_split(used, len(used) * sizes[1] // STRIP + 1):
        summed = fft.fft(gridded[strip].astype(np.complex64).toarray(), overwrite_x=True, workers=workers)[:, y]
        is_beyond = strip > half  # where a kernel reaches over either end of the half
        rows[strip[~is_beyond]] += summed[~is_beyond].conj()
        rows[sizes[0] - strip[is_beyond]] += summed[is_beyond]
    rows[::half] *= 2  # the real transform counts every other row twice
    image, step = np.empty(shape, np.float32), max(STRIP // sizes[0], 1)
    for first in range(0, shape[1], step):
        strip = rows[:, first : first + step]
        image[:, first : first + step] = fft.irfft(strip, sizes[0], axis=0, norm="forward", workers=workers)[x]
    image /= 2 * _taper(x / sizes[0])[:, None].astype(np.float32)
    image /= _taper(y / sizes[1]).astype(np.float32)
    return image


def point_response(u: Array, v: Array, weight: Array, shape: tuple[int, int]) -> Array:
    """Σ weight cos(2π (u x + v y)) / Σ weight, on twice `shape`."""
    nx, ny = shape
    # It is symmetric, so the columns from y = 0 on will do, which a phase brings to the middle.
    upper = dirty_image(u, v, weight / weight.sum() * np.exp(-2j * np.pi * v * ((ny + 1) // 2)), (2 * nx + 1, ny + 1))
    return np.hstack([upper[:0:-1, :0:-1], upper[:-1, :-1]])


def _padded(side: int) -> int:
    return 2 * int(fft.next_fast_len(max(side, KERNEL_WIDTH), real=True))


def _spread(u: Array, v: Array, values: Array, sizes: list[int]) -> sparse.csr_matrix:
    """The uv grid. The kernel is a product of one along each axis, so the sum over points is a product of matrices."""
    gridded = sparse.csr_matrix(tuple(sizes), dtype=complex)
    for first in range(0, len(u), 4 * BATCH):
        batch = slice(first, first + 4 * BATCH)
        (columns, along_x), (rows, along_y) = _neighbours(u[batch], sizes[0]), _neighbours(v[batch], sizes[1])
        starts = np.arange(len(rows) + 1) * KERNEL_WIDTH
        across = sparse.csc_matrix((along_x.ravel(), columns.ravel(), starts), (sizes[0], len(rows))).tocsr()
        up = sparse.csr_matrix(((along_y * values[batch, None]).ravel(), rows.ravel(), starts), (len(rows), sizes[1]))
        gridded = gridded + across @ up if first else across @ up
    return gridded


def _kernel(offset: Array) -> Array:
    """The exponential of a semicircle (Barnett, Magland & af Klinteberg 2019)."""
    square = np.minimum((offset * (2 / KERNEL_WIDTH)) ** 2, 1)
    return np.exp(-KERNEL_SHAPE * square / (1 + np.sqrt(1 - square)))


def _taper(position: Array) -> Array:
    """The kernel's Fourier transform."""
    step = KERNEL_WIDTH / 64
    offsets = (np.arange(32) + 0.5) * step
    return np.cos(2 * np.pi * np.outer(position, offsets)) @ _kernel(offsets) * (2 * step)


def _neighbours(frequency: Array, size: int) -> tuple[Array, Array]:
    """The cells near each frequency on an axis of `size` cells, and the kernel's value at them."""
    place, taps = frequency * size, np.arange(KERNEL_WIDTH, dtype=np.int32)
    first = np.ceil(place - KERNEL_WIDTH / 2)
    cells = (first % size).astype(np.int32)[:, None] + taps
    cells[cells >= size] -= size
    return cells, _kernel((first - place).astype(np.float32)[:, None] + taps.astype(np.float32))


def _interpolate(transform: Array, u: Array, v: Array) -> Array:
    (columns, along_x), (rows, along_y) = _neighbours(u, transform.shape[0]), _neighbours(v, transform.shape[1])
    patches = transform.take(columns[:, :, None].astype(int) * transform.shape[1] + rows[:, None, :])
    return np.einsum("ni,ni->n", np.einsum("nij,nj->ni", patches, along_y), along_x)
