"""The shift between two bands' images, from their optically thin emission.

The core is where the jet becomes thin, which is nearer its base at a higher frequency, so it is left out.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage, optimize

from casa_dobclean.core.arrays import Array

CORE = 4.0  # the radius that is left out, in σ of the beam
REACH = 6.0  # the same: the largest shift that is looked for
THIN = 0.02  # of the flux, that must lie outside the core
ALIKE = 0.8  # the correlation of two images of one jet


def thin_shift(model: Array, reference: Array, beam: Array) -> Array | None:
    """Pixels [x, y] that bring `model` onto `reference`; None if they share too little besides their cores.

    `beam` is the covariance, in pixels, of the coarser of their beams.
    """
    waves = np.stack(np.meshgrid(*map(fft.fftfreq, model.shape), indexing="ij"), axis=-1)
    taper = np.exp(-2 * np.pi**2 * np.einsum("xyi,ij,xyj->xy", waves, beam, waves))
    spectrum, fixed = fft.fft2(model) * taper, fft.ifft2(fft.fft2(reference) * taper).real
    pixels = np.moveaxis(np.indices(model.shape), 0, -1)

    def moved(shift: Array) -> Array:
        return np.asarray(fft.ifft2(spectrum * np.exp(-2j * np.pi * waves @ shift)).real)

    peak, own = (np.array(np.unravel_index(each.argmax(), each.shape)) for each in (fixed, moved(np.zeros(2))))
    distance = np.sqrt(np.einsum("xyi,ij,xyj->xy", pixels - peak, np.linalg.inv(beam), pixels - peak))
    thin = (distance - CORE).clip(0, 1)
    if np.sum(thin * fixed) < THIN * abs(fixed.sum()) or not model.any():
        return None

    def knots(image: Array) -> Array:
        """A jet's steady fading says nothing of places along it, and its spectrum steepens: only its knots count."""
        image = np.sqrt(image.clip(0))
        detail = thin * (image - ndimage.gaussian_filter(image, 2 * np.sqrt(np.diag(beam))))
        return np.asarray(detail / (np.linalg.norm(detail) or 1))

    target, root = knots(fixed), np.linalg.cholesky(beam)

    def mismatch(step: Array) -> float:
        return -float(np.sum(target * knots(moved(peak - own + root @ step))))

    simplex = {"initial_simplex": 0.5 * np.eye(3, 2), "xatol": 0.005, "fatol": np.inf}
    best = optimize.minimize(mismatch, np.zeros(2), method="Nelder-Mead", options=simplex)
    return peak - own + root @ best.x if -best.fun > ALIKE and np.hypot(*best.x) < REACH else None
