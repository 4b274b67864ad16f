"""Small maps made by direct sums: for finding knots, comparing two skies, and placing one."""

from __future__ import annotations

import numpy as np
from scipy import fft, optimize

from casa_dobclean.core.arrays import Array
from casa_dobclean.deconvolve.gains.sketch import Sketch
from casa_dobclean.deconvolve.gains.tracks import Tracks

STEP = 0.25  # of the finest fringe, which is the unit of length here
LONGEST = 1.4  # the uv distance, in 1 / fringes, to which a sky is fitted
MOST_REACH = 100.0  # fringes; a map of 800 × 800 pixels
RESOLUTION = 0.25  # σ of the blur at which skies are compared: a little finer than a restoring beam


def brightest(tracks: Tracks, values: Array, reach: float) -> tuple[float, Array]:
    """The highest Re Σ value × exp(-2πi (u east + v north)) within `reach` of the centre, and its (east, north)."""
    steps = int(min(reach, MOST_REACH) / STEP)
    axis = np.arange(-steps, steps + 1) * STEP
    east, north = (np.exp(-2j * np.pi * np.outer(axis, u)).astype(np.complex64) for u in (tracks.u, tracks.v))
    summed = ((east * values.astype(np.complex64)) @ north.T).real
    start = axis[list(np.unravel_index(summed.argmax(), summed.shape))]

    def depth(place: Array) -> float:
        return -float((values @ np.exp(-2j * np.pi * (tracks.u * place[0] + tracks.v * place[1]))).real)

    options = {"initial_simplex": start + STEP / 2 * np.eye(3, 2), "xatol": 1e-3, "fatol": np.inf}
    best = optimize.minimize(depth, start, method="Nelder-Mead", options=options)
    return -float(best.fun), best.x


def difference(one: Sketch, other: Sketch) -> float:
    """The rms difference of two skies over their own rms, at the array's resolution and the best shift and scale."""
    first, second = (_blurred(sky, _extent(one, other))[0] for sky in (one, other))
    match = fft.ifft2(first * second.conj(), norm="forward").real.max()
    return float(np.sqrt(max(1 - (match / np.linalg.norm(first) / np.linalg.norm(second)) ** 2, 0)))


def middle(sky: Sketch) -> Array:
    """(east, north) of the centroid of the squared brightness: a jet's core, or between the two parts of a double."""
    transform, axis = _blurred(sky, _extent(sky))
    squares = fft.fft2(transform).real ** 2
    return np.array([squares.sum(axis=1) @ axis, squares.sum(axis=0) @ axis]) / squares.sum()


def on_grid(sky: Sketch, shape: tuple[int, int], cell: Array, shift: Array) -> Array:
    """Jy/pixel [x, y] of the sky moved by `shift` (east, north). A step in x or y is `cell` to the east or north.

    Its visibilities are the sky's wherever they were fitted. Beyond, they fade, so that the glow's lattice does not
    show and a point rings only nearby.
    """
    waves = [fft.fftfreq(side) for side in shape]
    u, v = (wave / step for wave, step in zip(waves, cell, strict=True))
    east, north = (
        _fading(abs(wave), 0.35, 0.5) * np.exp(2j * np.pi * along * move)
        for wave, along, move in zip(waves, (u, v), shift, strict=True)
    )
    transform = sky.transform(u, v) * np.outer(east, north) * _fading(np.hypot(u[:, None], v), LONGEST, 1.5 * LONGEST)
    return fft.fftshift(fft.fft2(transform, norm="forward").real)


def _fading(values: Array, start: float, end: float) -> Array:
    return np.cos(np.pi / 2 * ((values - start) / (end - start)).clip(0, 1)) ** 2


def _extent(*skies: Sketch) -> float:
    return max(max(sky.glow.axis[-1], abs(sky.knots[:, 1:3]).max(initial=0) + 2) for sky in skies)


def _blurred(sky: Sketch, reach: float) -> tuple[Array, Array]:
    """The transform of the blurred sky in the FFT's order, and the positions of its map's pixels."""
    step = STEP / 2 if reach < 30 else STEP
    side = fft.next_fast_len(int(2.5 * reach / step))
    u = fft.fftfreq(side, step)
    taper = np.exp(-2 * (np.pi * RESOLUTION * u) ** 2)
    return sky.transform(u, u) * np.outer(taper, taper), fft.fftfreq(side) * side * step
