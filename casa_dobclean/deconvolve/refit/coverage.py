"""A few thousand weighted uv points that stand in for the PSF wherever only the fit's curvature is wanted.

The misfit and its slope always come from the residual image, so an error here costs steps, not accuracy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ..problem import Array
from ..widths import NYQUIST
from .shapes import FLUX, XX, XY, YY, X, Y

_LARGEST_GRID = 512
_SMOOTHING = 1.2  # uv cells
_LOWEST_EXPONENT = -18.0  # products of two such values stay clear of subnormal numbers


@dataclass(frozen=True)
class Coverage:
    uv: Array  # (2, n) cycles per pixel, folded to one half plane
    weight: Array  # (n,) summing to 1

    @classmethod
    def of(cls, psf: Array, uv: Array, natural: Array | None) -> Coverage:
        """The samples `uv`, with the imaging weights that made `psf`."""
        gridded = np.abs(uv).max(axis=0) <= NYQUIST
        weight = np.ones(uv.shape[1]) if natural is None else natural / natural.max()
        uv, weight = uv[:, gridded] * np.where(uv[1, gridded] < 0, -1, 1), weight[gridded]
        weight = weight * _imaging_over_natural(psf, uv, weight)
        return cls(uv[:, weight > 0], weight[weight > 0] / weight.sum())

    def binned(self, cell: Array) -> Coverage:
        """One point at the centroid of each uv `cell` (2,). Cells shrink towards the origin, for wide Gaussians."""
        scaled = self.uv / cell[:, None]
        scaled *= np.sqrt(1 + 8 / (np.hypot(*scaled) + 1e-3))
        column, row = np.floor(scaled).astype(np.int64)
        index = np.unique(column * (row.max() + 1) + row, return_inverse=True)[1]
        weight = np.bincount(index, self.weight)
        return Coverage(np.array([np.bincount(index, self.weight * axis) / weight for axis in self.uv]), weight)

    @property
    def beam_variance(self) -> float:
        """σ² in pixels² of a round Gaussian with the curvature of the PSF's peak."""
        return float(1 / (2 * np.pi**2 * (self.weight @ (self.uv**2).sum(axis=0))))


def _imaging_over_natural(psf: Array, uv: Array, natural: Array) -> Array:
    """At each sample, the PSF's spectrum over the samples' own density, both equally smoothed."""
    shape = tuple(min(_LARGEST_GRID, n - n % 2) for n in psf.shape)
    crop = psf[tuple(slice(n // 2 - m // 2, n // 2 + m // 2) for n, m in zip(psf.shape, shape, strict=True))]
    # Rounding to the nearest cell adds 1/12 of a cell² to the density's smoothing.
    taper_x, taper_y = (np.exp(-2 * np.pi**2 * (_SMOOTHING**2 + 1 / 12) * fft.fftfreq(m) ** 2) for m in shape)
    imaging = fft.fft2(fft.ifftshift(crop) * np.outer(taper_x, taper_y)).real / crop.size
    x, y = (np.rint(axis * m).astype(int) % m for axis, m in zip(uv, shape, strict=True))
    density = np.zeros(shape)
    np.add.at(density, (x, y), natural)
    np.add.at(density, (-x, -y), natural)
    density = ndimage.gaussian_filter(density / density.sum(), _SMOOTHING, mode="wrap")
    return np.asarray(np.maximum(imaging[x, y], 0) / np.maximum(density[x, y], 1e-30))


class Response:
    """Weighted visibilities of Gaussians, as real vectors whose dot products are Σ G_i × (PSF ∗ G_j)."""

    def __init__(self, coverage: Coverage, centre: Array) -> None:
        kx, ky = 2 * np.pi * coverage.uv
        self._centre = centre  # phases about a nearby point keep their digits in single precision
        self._linear = np.array([kx, ky], np.float32)
        self._quadratic = np.array([-kx * kx / 2, -kx * ky, -ky * ky / 2], np.float32)
        self._root_weight = np.sqrt(coverage.weight).astype(np.float32)
        self.size = 2 * kx.size

    def unit(self, rows: Array) -> Array:
        """(len(rows), 2, points): cosine and sine parts, for unit flux."""
        amplitude = rows[:, [XX, XY, YY]].astype(np.float32) @ self._quadratic
        np.exp(np.maximum(amplitude, _LOWEST_EXPONENT, out=amplitude), out=amplitude)
        amplitude *= self._root_weight
        phase = (rows[:, [X, Y]] - self._centre).astype(np.float32) @ self._linear
        out = np.empty((len(rows), 2, phase.shape[1]), np.float32)
        np.multiply(np.cos(phase), amplitude, out=out[:, 0])
        np.multiply(np.sin(phase, out=phase), amplitude, out=out[:, 1])
        return out

    def total(self, rows: Array) -> Array:
        return np.asarray(rows[:, FLUX].astype(np.float32) @ self.unit(rows).reshape(len(rows), self.size))

    def jacobian(self, rows: Array) -> Array:
        """(6 len(rows), size): the derivatives of each unit-flux Gaussian by flux, x, y, xx, xy and yy."""
        unit = self.unit(rows)
        out = np.empty((len(rows), 6, *unit.shape[1:]), np.float32)
        out[:, 0] = unit
        np.multiply(unit[:, None, 1], -self._linear, out=out[:, 1:3, 0])
        np.multiply(unit[:, None, 0], self._linear, out=out[:, 1:3, 1])
        np.multiply(unit[:, None], self._quadratic[:, None], out=out[:, 3:])
        return out.reshape(6 * len(rows), self.size)
