"""A few thousand weighted uv points that stand in for the PSF wherever only the fit's curvature is wanted.

The misfit and its slope always come from the residual image, so an error here costs steps, not accuracy.

A Gaussian's V = flux × exp(−2π² kᵀΣk − 2πi k·centre). Each derivative is V times a monomial in k, so none is
stored. With the root of the weights folded in, the real dot product of two vectors is Σ G_i × (PSF ∗ G_j).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.deconvolve.gaussians.shapes import CENTRE, FLUX, MOMENTS, decay, nearest_four, principal_axes
from casa_dobclean.dobclean.dictionary import NYQUIST

_GRID = 512  # uv cells along each axis; imaging weights vary more slowly than that
_SMOOTHING = 1.2  # uv cells, for a PSF as large as the grid: enough to hide where its edge is cut
_FINER_WITHIN = 4  # cells of the origin, where a wide Gaussian's visibility changes fastest


@dataclass(frozen=True)
class Coverage:
    uv: Array  # (2, n) cycles per pixel, folded to one half plane
    weight: Array  # (n,) summing to 1
    variance: Array  # (n,) each point's part in the image's noise variance; sums to 1 for natural weights

    @classmethod
    def of(cls, psf: Array, uv: Array, natural: Array | None) -> Coverage:
        """The samples `uv`, with the imaging weights that made `psf`."""
        natural = np.ones(uv.shape[1]) if natural is None else natural.astype(float)
        gridded = (np.abs(uv).max(axis=0) <= NYQUIST) & (natural > 0)
        uv = uv[:, gridded] * np.where(uv[1, gridded] < 0, -1.0, 1.0)
        if not uv.any():
            return cls(uv[:, :0], natural[:0], natural[:0])
        natural = natural[gridded] / natural[gridded].sum()
        weight = natural * _imaging_over_natural(psf, uv, natural)
        used = weight > 0
        weight = weight[used] / weight[used].sum()
        return cls(uv[:, used], weight, weight**2 / natural[used])

    def binned(self, cell: Array) -> Coverage:
        """One point at the centroid of each uv `cell` (2,). Cells shrink towards the origin, for wide Gaussians."""
        scaled = self.uv / cell[:, None]
        scaled *= np.sqrt(1 + _FINER_WITHIN / (np.hypot(*scaled) + 1e-3))
        column, row = np.floor(scaled).astype(np.int64)
        index = np.unique(column * (row.max() + 1) + row, return_inverse=True)[1]
        weight = np.bincount(index, self.weight)
        uv = np.array([np.bincount(index, self.weight * axis) / weight for axis in self.uv])
        outwards = np.argsort(np.hypot(*uv), kind="stable")
        return Coverage(uv[:, outwards], weight[outwards], np.bincount(index, self.variance)[outwards])

    @property
    def amplification(self) -> float:
        """The image's noise over that of natural weights."""
        return float(np.sqrt(self.variance.sum()))

    @property
    def beam_variance(self) -> float:
        """σ² in pixels² of a round Gaussian with the curvature of the PSF's peak."""
        return float(1 / (2 * np.pi**2 * (self.weight @ (self.uv**2).sum(axis=0))))


def _imaging_over_natural(psf: Array, uv: Array, natural: Array) -> Array:
    """At each sample, the PSF's spectrum over the samples' own density, both equally smoothed."""
    sizes = [min(_GRID, n - n % 2) for n in psf.shape]
    smoothing = [_SMOOTHING * _GRID / size for size in sizes]
    lags = [np.arange(size) - size // 2 for size in sizes]
    # Sharing a sample between the nearest cells adds 1/6 of a cell² to the density's smoothing.
    x, y = (np.exp(-2 * np.pi**2 * (s**2 + 1 / 6) * (lag / _GRID) ** 2) for s, lag in zip(smoothing, lags, strict=True))
    tapered, density = np.zeros((2, _GRID, _GRID))
    tapered[np.ix_(*lags)] = psf[np.ix_(psf.shape[0] // 2 + lags[0], psf.shape[1] // 2 + lags[1])] * np.outer(x, y)
    imaging = fft.fft2(tapered).real / tapered.size
    cells = [(x % _GRID, y % _GRID, share) for x, y, share in nearest_four(*(uv * _GRID))]
    for x, y, share in cells:
        np.add.at(density, (x, y), share * natural / 2)
        np.add.at(density, (-x, -y), share * natural / 2)
    density = ndimage.gaussian_filter(density, smoothing, mode="wrap")
    above, below = (sum(share * grid[x, y] for x, y, share in cells) for grid in (imaging, density))
    return np.asarray(np.maximum(above, 0) / np.maximum(below, 1e-30))


_CHUNK = 512  # points at a time, to stay in cache
_LOWEST_EXPONENT = -18.0  # products of two such values stay clear of subnormal numbers, which are slow
_NEGLIGIBLE_EXPONENT = 10.0  # a visibility of 5e-5 adds nothing to the curvature


class GaussianVisibilities:
    """`coverage` must be sorted by uv radius. Phases about a nearby `centre` keep their digits."""

    def __init__(self, coverage: Coverage, centre: Array) -> None:
        kx, ky = 2 * np.pi * coverage.uv
        self._centre = centre
        self._linear = np.array([kx, ky], np.float32)
        self._quadratic = -decay(np.eye(3), coverage.uv).astype(np.float32)
        self._monomials = np.array([np.ones_like(kx), 1j * kx, 1j * ky, *self._quadratic], np.complex64)
        self._root_weight = np.sqrt(coverage.weight).astype(np.float32)
        self._chunks = [(slice(i, i + _CHUNK), (kx[i] ** 2 + ky[i] ** 2) / 2) for i in range(0, kx.size, _CHUNK)]

    def unit(self, rows: Array) -> Array:
        """(len(rows), points), complex: the weighted visibilities for unit flux."""
        moments, centres = rows[:, MOMENTS].astype(np.float32), (rows[:, CENTRE] - self._centre).astype(np.float32)
        out = np.empty((len(rows), self._root_weight.size), np.complex64)
        for chunk, _ in self._chunks:
            amplitude, phase = moments @ self._quadratic[:, chunk], centres @ self._linear[:, chunk]
            np.exp(np.maximum(amplitude, _LOWEST_EXPONENT, out=amplitude), out=amplitude)
            amplitude *= self._root_weight[chunk]
            np.multiply(np.cos(phase), amplitude, out=out.real[:, chunk])
            np.multiply(np.sin(phase, out=phase), amplitude, out=out.imag[:, chunk])
        return out

    def total(self, rows: Array, flux_unit: float) -> Array:
        fluxes = (rows[:, FLUX] / flux_unit).astype(np.float32)
        return np.asarray(fluxes @ self.unit(rows).view(np.float32)).view(np.complex64)

    def forward(self, unit: Array, change: Array) -> Array:
        """The visibilities of `change` (n, 6) along the derivatives of `unit`."""
        sums = (change.T.astype(np.float32) @ unit.view(np.float32)).view(np.complex64)
        return np.asarray((sums * self._monomials).sum(axis=0))

    def adjoint(self, unit: Array, visibilities: Array) -> Array:
        """(n, 6): the product of `visibilities` with each derivative of `unit`."""
        return np.asarray(unit.view(np.float32) @ (visibilities * self._monomials.conj()).view(np.float32).T)

    def products(self, rows: Array, unit: Array, others: Array | None = None) -> Array:
        """Each derivative of `unit` times each vector of `others`, or times each derivative if there are none."""
        # A wide Gaussian vanishes on long baselines. With the narrow ones first, each chunk needs only a corner.
        narrowest = principal_axes(rows[:, MOMENTS])[1]
        order = np.argsort(narrowest, kind="stable")
        out = np.zeros((rows.size, rows.size if others is None else len(others)), np.float32)
        for chunk, shortest in self._chunks:
            seen = order[narrowest[order] * shortest < _NEGLIGIBLE_EXPONENT]
            if not seen.size:
                break
            derivatives = (
                (unit[seen, None, chunk] * self._monomials[:, chunk]).view(np.float32).reshape(6 * seen.size, -1)
            )
            block = derivatives @ (derivatives if others is None else others[:, chunk].view(np.float32)).T
            out[: block.shape[0], : block.shape[1]] += block
        back = (6 * np.argsort(order)[:, None] + np.arange(6)).ravel()
        return out[back] if others is not None else out[back].take(back, axis=1)
