"""The errors of emission that is too rich for a few Gaussians.

Around each pixel the sky is taken as a random field with the power spectrum S(k) = a (1 + (k / knee)²)^(−β/2). Data of
weight B(k) leave S / (1 + S B) of each wave's power open, and the model shows the rest. So a and β are read, place by
place, from the power that the model shows in two bands of the uv plane, and carry the sky's own spectrum on to the
scales that were not measured. As in the fit's prior, it is a root of the brightness that varies evenly.

That alone gives the errors at once, as if each place were observed by itself and the uv plane had no narrow gaps. The
posterior proper is sampled: draw a sky from that prior, observe it with noise through the Hessian, and take away what
the likeliest fit brings back.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.deconvolve.diffuse.prior import Levels, smooth_weights
from casa_dobclean.deconvolve.gaussians.coverage import Coverage
from casa_dobclean.deconvolve.gaussians.shapes import nearest_four
from casa_dobclean.deconvolve.joint.stack import filtered, power_law, radii
from casa_dobclean.deconvolve.priors import DIFFUSE
from casa_dobclean.deconvolve.solvers import Operator, conjugate_gradients
from casa_dobclean.deconvolve.uncertainty.noise_spectrum import NoiseSpectrum

# Spatial frequencies are in units of the longest baseline, and lengths in its fringes.
_COARSE, _FINE, _BAND_WIDTH = 0.35, 0.8, 0.3  # the last two octaves that are measured; the width is a σ in ln k
_KNEE = 0.1  # well below both bands, so that it only keeps the power finite
_SLOPES = np.arange(2.5, 7.6, 0.5)  # β. At 2 the variance of a pixel would grow without bound as the cell shrinks
_KOLMOGOROV, _FOR_A_SLOPE = 11 / 3, 10  # the β of a source with much under so many resolution elements, which tell none
_LEVELS = np.geomspace(1e-2, 1e18, 81)  # a, times the greatest weight
_GROWTH, _LOCAL = 0.8, 0.7  # the fit's: variations grow as this power of the brightness, and keep their strength so far
_CELLS = 5  # uv cells along the longest baseline: as many as so small a region tells apart
_REACH = 5  # of the cells, or as far as the pixels go
_DRAWS, _DRAWN_PIXELS = (2, 16), 2**18  # the fewest and the most draws, and their pixels in all between those
_STEPS = 50  # of conjugate gradients; the errors only fall with more, by a few per cent
_DEEPEST = 3e3  # signal to noise of the best measured wave: its square is what single precision can solve for
_EMPTY = 1e-3  # of the greatest weight in the uv plane


class DiffuseErrors:
    """Of `pixels` [x, y] in Jy/pixel, which are blank along their edge unless the image ends there."""

    def __init__(self, pixels: Array, coverage: Coverage, noise: NoiseSpectrum, faintest: float) -> None:
        """`faintest` is the brightness that gives as much in a beam as the noise."""
        self._shape, self._longest = pixels.shape, float(np.hypot(*coverage.uv).max())
        brightness = np.abs(pixels).astype(float)
        across = brightness.sum() / float(np.linalg.norm(brightness))  # pixels: the side of a square as full
        self._uv, weights, area = _uv_cells(coverage, noise, self._longest, across)
        lengths = np.hypot(*self._uv) / self._longest
        spectra = (1 + (lengths / _KNEE) ** 2) ** (-_SLOPES[:, None, None] / 2) * (_LEVELS[:, None] / weights.max())
        self._open = area * spectra / (1 + spectra * weights)  # [slope, level, uv cell]
        shown = self._open * spectra * weights
        fine, coarse = (np.log(shown @ _band(lengths, centre) ** 2) for centre in (_FINE, _COARSE))

        nearby = self._smoothed(brightness, 0.25)
        self._lit = nearby > 1e-3 * min(faintest, nearby.max())
        here, fine_around, coarse_around = self._measured(brightness, faintest)
        expected = np.array([np.interp(fine_around, *pair) for pair in zip(fine, coarse, strict=True)])
        slope = np.clip((coarse_around - expected[:-1]) / np.diff(expected, axis=0).clip(1e-6), 0, 1).sum(axis=0)
        elements, usual = (across * self._longest) ** 2, np.interp(_KOLMOGOROV, _SLOPES, np.arange(len(_SLOPES)))
        slope = (elements * slope + _FOR_A_SLOPE * usual) / (elements + _FOR_A_SLOPE)
        levels = np.array([np.interp(here, each, np.arange(len(_LEVELS))) for each in fine])
        self._place = np.array([slope, ndimage.map_coordinates(levels, [slope, np.arange(slope.size)], order=1)])
        # Emission of one sign cannot vary by more than its own brightness.
        most = (nearby[self._lit] + faintest) ** 2
        self._share = np.minimum(1, most / self._looked_up(self._open.sum(axis=2))) * (here > fine[0, 0])
        slopes = np.interp(slope, np.arange(len(_SLOPES)), _SLOPES)
        level = _LEVELS[0] * (_LEVELS[1] / _LEVELS[0]) ** self._place[1] / weights.max()
        self._last_power = self._share * level * (1 + _KNEE**-2) ** (-slopes / 2)  # at the longest baseline
        self._slope = float(np.average(slopes, weights=most))
        self._highest, self._noise = self._smoothed(brightness, 0.15) + faintest, noise
        self._noise_level = math.sqrt(noise.variances(coverage).sum())

    def variance(self, beam: Array | None) -> Array:
        """[x, y] in Jy²/pixel², under a `beam`'s covariance in pixels², if each place were observed by itself."""
        passed = np.ones(self._uv.shape[1]) if beam is None else power_through(beam, self._uv)
        variance = np.zeros(self._shape)
        variance[self._lit] = self._share * self._looked_up(self._open @ passed)
        return variance if beam is None else ndimage.gaussian_filter(variance, np.sqrt(beam.diagonal() / 2))

    def total_variance(self, beam: Array) -> float:
        """The sum of `variance`."""
        return float(self._open_in_all @ power_through(beam, self._uv))

    @cached_property
    def _open_in_all(self) -> Array:
        """By uv cell, with each pixel shared between the four nearest spectra of the table."""
        (slopes, levels, cells), totals = self._open.shape, np.zeros(self._open.shape[:2]).ravel()
        for slope, level, share in nearest_four(self._place[0], self._place[1]):
            places = slope.clip(max=slopes - 1) * levels + level.clip(max=levels - 1)
            totals += np.bincount(places, share * self._share, totals.size)
        return np.asarray(totals @ self._open.reshape(-1, cells))

    def draws(self, dirty: Operator, psf: Array) -> Array:
        """[draw, x, y] in Jy/pixel: errors from the posterior. `dirty` is the Hessian."""
        knee = self._longest / DIFFUSE.knee
        root = power_law(self._shape, knee, self._slope / 2)
        at_last = float(root[0, 0]) ** 2 * (1 + DIFFUSE.knee**2) ** (-self._slope / 2)
        power, weights = root**2 + np.float32(1e-6 * at_last), smooth_weights(psf, self._shape, 1 / self._longest)
        envelope = np.zeros(self._shape, np.float32)
        envelope[self._lit] = np.minimum(np.sqrt(self._last_power / at_last), self._highest[self._lit])
        assumed = np.float32(max(self._noise_level, envelope.max() * math.sqrt((power * weights).max()) / _DEEPEST))
        seen, ease = envelope / assumed, Levels(envelope / assumed, power, weights, 0.0)
        # The noise is drawn as a sky, so that it holds nothing that the Hessian could not have made.
        level = np.interp(radii(self._shape), self._noise.rings, self._noise.levels) / assumed
        as_sky = (level / np.sqrt(weights + _EMPTY * weights.max())).astype(np.float32)

        def curvature(field: Array) -> Array:
            return np.asarray(filtered(field, 1 / power) + seen * dirty(seen * field))

        def error(white: Array) -> Array:
            field = filtered(white[0], np.sqrt(power))
            slope = seen * dirty(seen * field + filtered(white[1], as_sky))
            return np.asarray(envelope * (field - conjugate_gradients(curvature, slope, _STEPS, ease)))

        random, count = np.random.default_rng(0), int(np.clip(_DRAWN_PIXELS / envelope.size, *_DRAWS))
        return np.array([error(random.standard_normal((2, *self._shape), np.float32)) for _ in range(count)])

    def variance_of(self, draws: Array, beam: Array | None) -> Array:
        """Few draws scatter widely, so they only scale `variance`, over a neighbourhood that holds enough of them."""
        draws = draws if beam is None else filtered(draws, passed_by(beam, self._shape))
        local, reach = self.variance(beam), math.sqrt(2 / len(draws)) / self._longest
        above, below = (
            ndimage.gaussian_filter(each, reach) for each in (np.mean(draws**2, axis=0, dtype=float), local)
        )
        return np.asarray(local * np.divide(above, below, out=np.zeros_like(below), where=below > 0))

    def _measured(self, brightness: Array, faintest: float) -> tuple[Array, Array, Array]:
        """Logarithms of power on the lit pixels: the fine band's there, and both bands' in the surroundings."""
        height = brightness + faintest
        latent, lengths = fft.rfft2(height ** (1 - _GROWTH) / (1 - _GROWTH)), radii(self._shape) / self._longest
        fine, coarse = (
            (height**_GROWTH * fft.irfft2(latent * _band(lengths, centre), self._shape)) ** 2
            for centre in (_FINE, _COARSE)
        )
        envelope = self._smoothed(brightness, 0.15) ** (2 * _GROWTH)
        here = envelope * self._smoothed(fine, _LOCAL) / (self._smoothed(envelope, _LOCAL) + 1e-12 * envelope.max())
        powers = here, self._smoothed(fine, 2 * _LOCAL), self._smoothed(coarse, 2 * _LOCAL)
        first, second, third = (np.log(each[self._lit] + 1e-300) for each in powers)
        return first, second, third

    def _looked_up(self, table: Array) -> Array:
        return np.asarray(np.exp(ndimage.map_coordinates(np.log(table), self._place, order=1, mode="nearest")))

    def _smoothed(self, image: Array, fringes: float) -> Array:
        sigma = fringes / self._longest
        if sigma < 2:
            return np.asarray(ndimage.gaussian_filter(image, sigma))
        passed = np.exp(-2 * (np.pi * sigma * radii(self._shape)) ** 2)
        return np.asarray(fft.irfft2(fft.rfft2(image) * passed, self._shape).clip(0))


def passed_by(beam: Array, shape: tuple[int, ...]) -> Array:
    """The real transform of a Gaussian of unit flux, whose covariance is `beam` pixels²."""
    x, y = fft.fftfreq(shape[0]).astype(np.float32)[:, None], fft.rfftfreq(shape[1]).astype(np.float32)
    xx, xy, yy = (2 * np.pi**2 * beam.ravel()[[0, 1, 3]]).tolist()
    return np.asarray(np.exp(-np.minimum(xx * x * x + 2 * xy * x * y + yy * y * y, 30)))  # subnormal numbers are slow


def power_through(beam: Array, uv: Array) -> Array:
    """The share of a wave's power that passes a Gaussian whose covariance is `beam` pixels²."""
    return np.asarray(np.exp(-4 * np.pi**2 * (uv * (beam @ uv)).sum(axis=0)))


def _band(lengths: Array, centre: float) -> Array:
    return np.asarray(np.exp(-((np.log(np.maximum(lengths, 1e-9) / centre) / _BAND_WIDTH) ** 2) / 2))


def _uv_cells(coverage: Coverage, noise: NoiseSpectrum, longest: float, across: float) -> tuple[Array, Array, float]:
    """Coarse cells of the whole uv plane: their centres (2, n), B in 1 / Jy², and their area."""
    cell = longest / _CELLS
    reach = int(min(_REACH * _CELLS, 0.5 / cell))
    edges = (np.arange(-reach, reach + 2) - 0.5) * cell
    weight, variance = (
        np.histogram2d(coverage.uv[0], coverage.uv[1], [edges, edges], weights=each)[0]
        for each in (coverage.weight, noise.variances(coverage))
    )
    # A source that is few fringes `across` has one visibility over several cells.
    spread = np.clip(1 / (2 * across * cell) + 0.5 - np.hypot(*np.indices((9, 9)) - 4), 0, 1)
    spread[4, 4] = 1
    weight, variance = (
        ndimage.convolve(each + each[::-1, ::-1], spread / (2 * spread.sum()), mode="constant").ravel()
        for each in (weight, variance)
    )
    centres = (np.indices((2 * reach + 1,) * 2).reshape(2, -1) - reach) * cell
    return centres, weight**2 / (variance + 1e-300) / cell**2, cell**2
