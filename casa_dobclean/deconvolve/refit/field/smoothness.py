"""How smooth the field is expected to be: a Matérn spectrum, on a box whose edges reflect."""

from __future__ import annotations

import numpy as np
from scipy import fft

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.threads import fft_workers

_KNEE = 2.0  # fringes: structure wider than this has a flat spectrum
_SLOPES = 3.0, 6.0  # with a shallower fall than k⁻⁶, bright peaks ring at the longest baseline
FIRST_SLOPE = _SLOPES[0]
_STEP = 0.5  # of the slope in a round, which the field can follow
_WHITE = 1e-8  # of the greatest power: the least that single precision can hold


class Smoothness:
    """P(k) ∝ (1 + (2 fringe k)²)^−slope, scaled so that a field with this spectrum has unit variance in each pixel.

    Images are [x, y] of `shape`; `fringe` is one over the longest baseline, in pixels.
    """

    def __init__(self, shape: tuple[int, ...], fringe: float, slope: float) -> None:
        self._fringe, self._workers = fringe, fft_workers(shape[0] * shape[1])
        self._squared = _squared_radii(*(np.arange(n) / (2 * n) for n in shape))
        self._fall = self._logarithm(_squared_radii(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])))
        self._take(slope)

    def _logarithm(self, squared: Array) -> Array:
        return np.asarray(np.log1p((_KNEE * self._fringe) ** 2 * squared))

    def _take(self, slope: float) -> None:
        self.slope = slope
        cosines, waves = (np.exp(-slope * fall) + _WHITE for fall in (self._logarithm(self._squared), self._fall))
        self._stiffness, self.power = cosines.mean() / cosines, waves / cosines.mean()

    def learn(self, white: Array, measured: Array) -> None:
        """A Newton step to the likeliest slope: that at which `white` [x, y] has its power in the `measured` modes."""
        power = np.abs(fft.rfft2(white, workers=self._workers)) ** 2
        found, expected = (float(np.average(self._fall, weights=each + 1e-20)) for each in (power, measured))
        spread = float(np.average((self._fall - expected) ** 2, weights=measured + 1e-20))
        self._take(float(np.clip(self.slope + np.clip((expected - found) / spread, -_STEP, _STEP), *_SLOPES)))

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
