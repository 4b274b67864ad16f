"""The diffuse component's smoothness, and the preconditioner of its conjugate gradients.

Under an even envelope e the curvature is diagonal in the uv plane: 1 / P(k) + e² B(k), for the prior's spectrum P and
the data's weights B. The preconditioner blends the exact inverses for a few levels of e, pixel by pixel.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.execution import fft_workers
from casa_dobclean.deconvolve.priors import DIFFUSE
from casa_dobclean.deconvolve.solvers import dot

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
        return np.asarray(np.log1p((DIFFUSE.knee * self._fringe) ** 2 * squared))

    def _take(self, slope: float) -> None:
        self.slope = slope
        cosines, waves = (np.exp(-slope * fall) + _WHITE for fall in (self._logarithm(self._squared), self._fall))
        self._stiffness, self.power = cosines.mean() / cosines, waves / cosines.mean()

    def learn(self, white: Array, measured: Array) -> None:
        """A Newton step to the likeliest slope: that at which `white` [x, y] has its power in the `measured` modes."""
        power = np.abs(fft.rfft2(white, workers=self._workers)) ** 2
        found, expected = (float(np.average(self._fall, weights=each + 1e-20)) for each in (power, measured))
        spread = float(np.average((self._fall - expected) ** 2, weights=measured + 1e-20))
        self._take(float(np.clip(self.slope + np.clip((expected - found) / spread, -_STEP, _STEP), *DIFFUSE.slopes)))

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


_TAPER = 4.0  # fringes: the envelope changes over about this length, and so cannot see finer detail in B
_RATIO = 6.0  # between levels; closer ones cost more transforms than they save steps
_FAINT = 0.5  # signal to noise of the best measured mode, below which the prior is all the curvature


def smooth_weights(psf: Array, shape: tuple[int, ...], fringe: float) -> Array:
    """B(k) on the real transform of `shape`: the spectrum of the double-size `psf`, under an exponential taper.

    The taper's cusp gives B wide wings, as the envelope's edges do to a wave. Without them the steps overshoot.
    """
    x, y = (np.rint(fft.fftfreq(n) * n).astype(int) for n in shape)
    taper = np.exp(-np.hypot(x[:, None], y) / (_TAPER * fringe))
    taper *= np.outer(np.cos(np.pi * x / shape[0]), np.cos(np.pi * y / shape[1])) ** 2
    tapered = psf[np.ix_(psf.shape[0] // 2 + x, psf.shape[1] // 2 + y)] * taper
    return np.asarray(fft.rfft2(tapered).real.clip(0), np.float32)


def _span(flags: Array) -> slice:
    return slice(int(flags.argmax()), len(flags) - int(flags[::-1].argmax()))


class Levels:
    """M = A Aᵀ with A = Σ_l share_l(x) F⁻¹ (1 / P + e_l² B + extra)^(−1/2) F. `envelope` [x, y] is over the noise."""

    def __init__(self, envelope: Array, power: Array, weights: Array, extra: float) -> None:
        self._shape, self._workers = envelope.shape, fft_workers(envelope.size)
        lowest = _FAINT / math.sqrt(float((power * weights).max()))
        highest = max(float(envelope.max()), 2 * lowest)
        steps = math.ceil(math.log(highest / lowest, _RATIO))
        place = np.log(np.maximum(envelope / lowest, 1)) * (steps / math.log(highest / lowest))
        self._shares = [np.maximum(1 - np.abs(place - i), 0) for i in range(steps + 1)]
        seen = [level**2 * weights for level in np.geomspace(lowest, highest, steps + 1).tolist()]
        self._filters = np.array([1 / np.sqrt(1 / power + each + extra) for each in seen], np.float32)
        self._rows = [_span(share.any(axis=1)) for share in self._shares]
        self._measured = [each / (1 / power + each) for each in seen]
        self._below = np.minimum(envelope / lowest, 1) ** 2

    def __call__(self, slope: Array) -> Array:
        """Rows in which a level has no share are never transformed."""
        levels, workers = list(zip(self._rows, self._shares, self._filters, strict=True)), self._workers
        spectra = np.zeros((len(levels), *self._filters[0].shape), np.complex64)
        for spectrum, (rows, share, _) in zip(spectra, levels, strict=True):
            spectrum[rows] = fft.rfft(share[rows] * slope[rows], workers=workers)
        spectra = fft.fft(spectra, axis=1, workers=workers, overwrite_x=True)
        spectra *= self._filters
        np.multiply(spectra.sum(axis=0), self._filters, out=spectra)
        spectra, eased = fft.ifft(spectra, axis=1, workers=workers, overwrite_x=True), np.zeros_like(slope)
        for spectrum, (rows, share, _) in zip(spectra, levels, strict=True):
            eased[rows] += share[rows] * fft.irfft(spectrum[rows], self._shape[1], workers=workers)
        return eased

    def measured(self) -> Array:
        """[x, y]: the degrees of freedom in each pixel that the data decide, mean_k e² P B / (1 + e² P B)."""
        logarithm = sum(share * math.log(each.mean()) for share, each in zip(self._shares, self._measured, strict=True))
        return np.asarray(np.exp(logarithm) * self._below)

    def measured_modes(self) -> Array:
        """The same by uv cell of the real transform, on any scale."""
        pairs = zip(self._shares, self._measured, strict=True)
        return np.asarray(sum(dot(share, self._below) * each for share, each in pairs))
