"""The sky of the search for useless phases: a log-normal field, and round Gaussians where its pixels do not serve."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage, optimize

from casa_dobclean.core.arrays import Array

WAVES_PER_PIXEL = 0.7  # of the finest that the pixels could hold; the exponential makes finer detail from them
BLUR = 0.5  # a wide pixel is a Gaussian of this σ in its own widths, which hides the lattice to better than 1%
BRIGHTEST = 5.0  # ln(pixel / flux) that a trial step may reach without overflow


@dataclass(frozen=True, eq=False)
class LogNormalField:
    """ln(pixel) = ln(flux × envelope) + Σ parameter × strength × cosine wave. Pixels are indexed [east, north].

    Lengths are in units of 1 / u. Where `reach` is more than even pixels would span, they widen outward as
    x = a sinh(t / a), so that a few of them hold both a core and a long jet. `size` and `scale` are measured in t.
    """

    parameters: Array
    pixels: int
    cell: float  # at the centre
    reach: float  # from the centre to the edge
    flux: float  # Jy, with all parameters 0
    size: float  # the envelope's σ
    contrast: float = 1.5  # the rms of the field
    scale: float = 0.5  # the length below which the waves weaken
    slope: float = 2.5  # the power of the wave number with which they do

    @classmethod
    def drawn(cls, seed: int, pixels: int, cell: float, reach: float, flux: float, size: float) -> LogNormalField:
        """The envelope, a little ruffled: a symmetric sky has no slope toward either of two mirror images."""
        parameters = 0.3 * np.random.default_rng(seed).normal(size=_waves(pixels)[1].sum())
        return cls(parameters, pixels, cell, reach, flux, size)

    def moved(self, step: Array) -> LogNormalField:
        return dataclasses.replace(self, parameters=self.parameters + step)

    def mirrored(self) -> LogNormalField:
        """Turned by 180°, which keeps every amplitude and reverses every closure phase."""
        signs = (-1) ** np.add(*np.nonzero(_waves(self.pixels)[1]))
        return dataclasses.replace(self, parameters=self.parameters * signs)

    def recast(self, **changes: float) -> LogNormalField:
        """As nearly as can be the same sky, with another prior or other pixels."""
        other = dataclasses.replace(self, **changes)  # type: ignore[arg-type]
        places = np.interp(other.axis, self.axis, np.arange(self.pixels))
        logs = np.log(self.image / self._area + 1e-300)
        logs = ndimage.map_coordinates(logs, np.meshgrid(places, places, indexing="ij"), mode="nearest")
        basis, used = _waves(other.pixels)
        waves = basis.T @ (logs + np.log(other._area / other.flux) - other._envelope) @ basis / other.pixels**2
        return dataclasses.replace(other, parameters=waves[used] / other._strength)

    @functools.cached_property
    def axis(self) -> Array:
        return self._bend * np.sinh((np.arange(self.pixels) - (self.pixels - 1) / 2) * self.cell / self._bend)

    @functools.cached_property
    def image(self) -> Array:
        """Jy in each pixel."""
        basis, used = _waves(self.pixels)
        waves = np.zeros(used.shape)
        waves[used] = self.parameters * self._strength
        return self.flux * np.exp((self._envelope + basis @ waves @ basis.T).clip(-40, BRIGHTEST))

    def fringes(self, u: Array) -> Array:
        """The transform of each pixel along one axis: [point, pixel]."""
        blur = BLUR**2 * (self._widths**2 - self.cell**2)
        phase = (2 * np.pi * np.outer(u, self.axis)).astype(np.float32)
        taper = np.exp(np.outer(u**2, -2 * np.pi**2 * blur).clip(-20).astype(np.float32))
        return taper * np.cos(phase) + 1j * (taper * np.sin(phase))

    def visibilities(self, u: Array, v: Array) -> Array:
        """V = Σ pixel × exp(2πi (u east + v north)), in Jy."""
        return np.einsum("px,px->p", self.fringes(u) @ self.image, self.fringes(v))

    def transform(self, u: Array, v: Array) -> Array:
        """The same at every pair of the two: [u, v]."""
        return self.fringes(u) @ self.image @ self.fringes(v).T

    def derivatives(self, u: Array, v: Array) -> Array:
        """Of the visibilities: [point, parameter]."""
        basis, used = _waves(self.pixels)
        rows = (self.image.T[:, :, None] * basis[:, None, :]).reshape(self.pixels, -1).astype(np.float32)
        north = self.fringes(v)
        summed: Array = np.empty((len(u), rows.shape[1]), np.complex64)  # over north: [point, east, north wave]
        summed.real, summed.imag = north.real.copy() @ rows, north.imag.copy() @ rows
        summed = summed.reshape(len(u), self.pixels, -1)
        summed *= self.fringes(u)[:, :, None]
        waves = (basis.T.astype(np.float32) @ summed.view(np.float32)).view(np.complex64)
        return waves.reshape(len(u), -1).take(np.flatnonzero(used), axis=1) * self._strength.astype(np.float32)

    @functools.cached_property
    def _bend(self) -> float:
        half = self.pixels * self.cell / 2
        return half / _steepness(self.reach / half)

    @functools.cached_property
    def _widths(self) -> Array:
        return self.cell * np.hypot(1, self.axis / self._bend)

    @property
    def _area(self) -> Array:
        return np.outer(self._widths, self._widths)

    @functools.cached_property
    def _envelope(self) -> Array:
        """Round on the sky, with a Gaussian's share of the flux within each radius in t."""
        radius = np.hypot(self.axis[:, None], self.axis).clip(1e-6 * self.cell)
        t = self._bend * np.arcsinh(radius / self._bend)
        spreading = radius / t * np.hypot(1, radius / self._bend)
        return -((t / self.size) ** 2) / 2 + np.log(self._area / spreading / (2 * np.pi * self.size**2))

    @functools.cached_property
    def _strength(self) -> Array:
        number = np.hypot(*np.nonzero(_waves(self.pixels)[1])) * np.pi / (self.pixels * self.cell)
        strength = (1 + (number * self.scale) ** 2) ** (-self.slope / 2)
        return self.contrast * strength / np.linalg.norm(strength)


@functools.cache
def _steepness(stretch: float) -> float:
    """The k for which sinh(k) / k = stretch; next to 0 for even pixels."""
    return optimize.brentq(lambda k: np.sinh(k) / k - stretch, 1e-3, 30) if stretch > 1.001 else 1e-3


@functools.cache
def _waves(pixels: int) -> tuple[Array, Array]:
    """Cosines of rms 1 [pixel, wave], and which of their products are used."""
    number = np.arange(round(WAVES_PER_PIXEL * pixels))
    basis = np.cos(np.pi * np.outer(np.arange(pixels) + 0.5, number) / pixels) * np.where(number, np.sqrt(2), 1)
    return basis, np.hypot(number[:, None], number) < len(number)


@dataclass(frozen=True, eq=False)
class StartingModel:
    """Every parameter has a normal prior of width 1. Lengths are in units of 1 / u, and fluxes in Jy."""

    glow: LogNormalField
    found: Array = field(default_factory=lambda: np.zeros((0, 4)))  # [knot]: ln(flux), east, north, ln(σ)
    offsets: Array = field(default_factory=lambda: np.zeros((0, 4)))  # from those: the knots' parameters

    @property
    def parameters(self) -> Array:
        return np.r_[self.glow.parameters, self.offsets.ravel()]

    @property
    def knots(self) -> Array:
        return self.found + self.offsets

    @property
    def flux(self) -> float:
        return float(self.glow.image.sum() + np.exp(self.knots[:, 0]).sum())

    def moved(self, step: Array) -> StartingModel:
        count = len(self.glow.parameters)
        offsets = (self.offsets + step[count:].reshape(-1, 4)).clip(-10, 10)
        return StartingModel(self.glow.moved(step[:count]), self.found, offsets)

    def mirrored(self) -> StartingModel:
        signs = np.array([1, -1, -1, 1])
        return StartingModel(self.glow.mirrored(), self.found * signs, self.offsets * signs)

    def recast(self, **changes: float) -> StartingModel:
        return dataclasses.replace(self, glow=self.glow.recast(**changes))

    def with_knot(self, flux: float, east: float, north: float, width: float) -> StartingModel:
        found = np.vstack([self.found, [np.log(flux), east, north, np.log(width)]])
        return StartingModel(self.glow, found, np.vstack([self.offsets, np.zeros(4)]))

    def visibilities(self, u: Array, v: Array) -> Array:
        """V = ∫ brightness × exp(2πi (u east + v north))."""
        return self.glow.visibilities(u, v) + self._each_knot(u, v).sum(axis=1)

    def transform(self, u: Array, v: Array) -> Array:
        """The same at every pair of the two: [u, v]."""
        east, north = self._each_knot(u, 0 * u), self._each_knot(0 * v, v)
        return self.glow.transform(u, v) + (east * np.exp(-self.knots[:, 0])) @ north.T

    def derivatives(self, u: Array, v: Array) -> Array:
        """Of the visibilities: [point, parameter]."""
        glow = self.glow.derivatives(u, v)
        if not len(self.found):
            return glow
        each, u, v = self._each_knot(u, v), u[:, None], v[:, None]
        widening = -4 * np.pi**2 * (u**2 + v**2) * np.exp(2 * self.knots[:, 3])
        knots = np.stack([each, 2j * np.pi * u * each, 2j * np.pi * v * each, widening * each], axis=2)
        return np.concatenate([glow, knots.reshape(len(u), -1)], axis=1, dtype=glow.dtype)

    def _each_knot(self, u: Array, v: Array) -> Array:
        log_flux, east, north, log_width = self.knots.T
        taper = np.outer(u**2 + v**2, -2 * np.pi**2 * np.exp(2 * log_width)).clip(-40)
        return np.exp(log_flux + taper + 2j * np.pi * (np.outer(u, east) + np.outer(v, north)))
