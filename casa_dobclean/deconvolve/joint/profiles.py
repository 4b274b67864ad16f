"""Line profiles of many widths, and the fewest of them that make up each pixel's spectrum."""

from __future__ import annotations

import math

import numpy as np

from casa_dobclean.core.arrays import Array

_NARROWEST = 1.3  # σ in channels. A narrower line gains little from its neighbours.
_SPACING = 1.1  # between the centres of equal profiles, in σ: close enough for a line to lie anywhere
_STEPS = 80


def line_profiles(channels: int) -> Array:
    """(channels, profiles), each with a peak of 1: single channels, Gaussians an octave apart, and a constant."""
    columns, place, width = [np.eye(channels)], np.arange(channels)[:, None], _NARROWEST
    while width < channels / 3:
        centres = np.linspace(0, channels - 1, math.ceil((channels - 1) / (_SPACING * width)) + 1)
        columns.append(np.exp(-0.5 * ((place - centres) / width) ** 2))
        width *= 2
    if channels > 1:
        columns.append(np.ones((channels, 1)))
    profiles = np.hstack(columns)
    return np.asarray(profiles * (profiles > 1e-6), np.float32)


def mixed(matrix: Array, images: Array) -> Array:
    """out[s, i] = Σ_j matrix[i, j] images[s, j], for images of (Stokes, j, x, y)."""
    flat = images.reshape(*images.shape[:2], -1)
    return np.asarray(matrix @ flat).reshape(len(images), len(matrix), *images.shape[2:])


def decompose(cube: Array, profiles: Array, least: float) -> Array:
    """The a (Stokes, profile, x, y) that minimise ½ |cube − profiles a|² + least Σ_j |profile_j| |a_j| in each pixel.

    A wide profile costs less than the narrow ones that add up to it, so each line takes the widest that fit it.
    """
    norms = np.linalg.norm(profiles, axis=0)
    unit = profiles / norms
    lit = (np.linalg.norm(cube, axis=1) > least).any(axis=0)
    spectra = np.ascontiguousarray(cube[..., lit])
    rate = float(np.linalg.norm(unit, 2)) ** -2
    # The price falls from the brightest line's to `least`, so that a faint line beside a bright one is found soon.
    dearest = np.maximum(np.abs(spectra).max(axis=(0, 1), initial=0) / least, 1)
    found = ahead = np.zeros((len(cube), len(norms), spectra.shape[-1]), np.float32)
    for step in range(_STEPS):
        price = rate * least * dearest ** max(1 - 2 * step / _STEPS, 0)
        moved = ahead + (rate * unit.T) @ (spectra - unit @ ahead)
        moved -= np.minimum(np.maximum(moved, -price), price)
        found, ahead = moved, moved + step / (step + 3) * (moved - found)
    amplitudes = np.zeros((len(cube), len(norms), *lit.shape), np.float32)
    amplitudes[..., lit] = found / norms[:, None]
    return amplitudes
