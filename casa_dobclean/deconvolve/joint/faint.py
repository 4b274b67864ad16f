"""Emission that no single channel shows, but a run of them does."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array

from ..statistics import image_noise
from .fourier import seen_share, smoothed
from .profiles import mixed
from .stack import Stack

_SIZES = (0.6, 2.5)  # of the sources looked for, in beams
_DETECTED = 5.5  # σ. More than a plane's 5, since each place is tried with many profiles.
_ADJOINING = 3.0  # σ, for what touches a detection or the model


def faint_emission(stack: Stack, profiles: Array) -> Array:
    """(profile, x, y): about how bright a pixel each profile finds in the residual; zero where it finds nothing."""
    found = np.zeros((profiles.shape[1], *stack.model.shape[2:]), np.float32)
    for stokes, weight in enumerate(stack.weight[..., 0]):
        depth = np.maximum((weight * profiles**2).sum(axis=0), 1e-12)
        matched = (weight * profiles / depth).T
        means = mixed(matched, stack.residual[stokes, None])[0]
        known = np.abs(mixed(matched, stack.model[stokes, None])[0]) * stack.beam_area * depth[:, None, None] ** 0.5 > 1
        allowed = mixed(profiles.T, stack.allowed[stokes, None].astype(np.float32))[0] > 0.5
        for sigma in np.array(_SIZES) * stack.beam:
            seen = seen_share(stack.psf, sigma)
            for index in range(len(found) if seen > 0 else 0):
                image = np.abs(smoothed(means[index], sigma))
                noise = max(image_noise(image, means[index] != 0), (seen / depth[index]) ** 0.5)
                believed = _believed(image * allowed[index] / noise, known[index])
                np.maximum(found[index], believed * image / (2 * np.pi * sigma**2 * seen), out=found[index])
    return found


def _believed(significance: Array, known: Array) -> Array:
    labels, count = ndimage.label(significance > _ADJOINING)
    chosen = np.zeros(count + 1, bool)
    chosen[labels[known | (significance > _DETECTED)]] = True
    chosen[0] = False
    return np.asarray(chosen[labels])
