"""How smooth the field is expected to be: a Matérn spectrum, on a box whose edges reflect."""

from __future__ import annotations

import numpy as np
from scipy import fft

from casa_dobclean.core.arrays import Array

from ...convolve import fft_workers

_KNEE = 2.0  # fringes: structure wider than this has a flat spectrum
_SLOPE = 3.0  # power falls as k⁻⁶; with a shallower fall, bright peaks ring at the longest baseline


class Smoothness:
    """P(k) ∝ (1 + (2 fringe k)²)⁻³, scaled so that a field with this spectrum has unit variance in each pixel.

    Images are [x, y] of `shape`; `fringe` is one over the longest baseline, in pixels.
    """

    def __init__(self, shape: tuple[int, ...], fringe: float) -> None:
        self._fringe, self._workers = fringe, fft_workers(shape[0] * shape[1])
        self._squared = _squared_radii(*(np.arange(n) / (2 * n) for n in shape))
        self._mean = float(self._falling(self._squared).mean())
        self._stiffness = self._mean / self._falling(self._squared)
        self.power = self._falling(_squared_radii(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]))) / self._mean

    def _falling(self, squared: Array) -> Array:
        return np.asarray((1 + (_KNEE * self._fringe) ** 2 * squared) ** -_SLOPE)

    def _filtered(self, image: Array, response: Array) -> Array:
        cosines = fft.dctn(image, workers=self._workers)
        cosines *= response
        return np.asarray(fft.idctn(cosines, workers=self._workers, overwrite_x=True))

    def stiffened(self, image: Array) -> Array:
        """P⁻¹ image. Its product with `image` is the prior's cost in chi-squared."""
        return self._filtered(image, self._stiffness)

    def whitened(self, image: Array) -> Array:
        """P^(−1/2) image"""
        return self._filtered(image, np.sqrt(self._stiffness))

    def blurred(self, image: Array, fringes: float) -> Array:
        """`image` under a Gaussian whose standard deviation is so many `fringes`."""
        exponent = 2 * np.pi**2 * (fringes * self._fringe) ** 2 * self._squared
        return self._filtered(image, np.exp(-np.minimum(exponent, 30)))  # subnormal numbers are slow


def _squared_radii(kx: Array, ky: Array) -> Array:
    return np.asarray(kx[:, None] ** 2 + ky**2, np.float32)
