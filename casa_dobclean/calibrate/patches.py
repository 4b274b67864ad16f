"""A model image as a few patches, each of which may brighten, move and change its shape."""

from __future__ import annotations

import heapq
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from casa_dobclean.core.arrays import Array

FINEST = 0.15  # σ in fringes of the longest baseline: a narrower patch has no structure to split
FAINTEST = 1e-5  # of the brightest pixel
UNBOUND = 30.0  # times a patch's own prior: that on the flux and the place of the whole sky
SHAPES = 6  # of each patch: its flux, two shifts and three second moments


def pixels_of(model: Array, cell: tuple[float, float]) -> tuple[Array, Array]:
    """The absolute flux of those that count, and their places [east or north, pixel] from the image's centre."""
    size = abs(model)
    x, y = np.nonzero(size > FAINTEST * size.max())
    return size[x, y], np.array([(model.shape[0] // 2 - x) * cell[0], (y - model.shape[1] // 2) * cell[1]])


@dataclass(frozen=True, eq=False)
class Patches:
    flux: Array  # [patch] Jy, absolute
    centre: Array  # [patch, 2] radians east and north
    covariance: Array  # [patch, 2, 2]
    fringe: float  # radians: the wavelength over the longest baseline
    peak: float  # Jy, within half a fringe of the brightest pixel
    peak_centre: Array  # radians east and north
    has_w: bool = False  # whether the measurement equation has the w term
    # If that has primary beams: their centres [dataset, field, 2], and their width at half power, in radians.
    pointings: Array | None = None
    beam_width: float = 0.0

    @classmethod
    def of(cls, flux: Array, places: Array, fringe: float, most: int) -> Patches:
        """From `pixels_of`. The patch that a Gaussian draws worst is halved across its length, again and again."""

        def described(pixels: Array) -> tuple[float, int, Array, float, Array, Array]:
            own, total = places[:, pixels], flux[pixels].sum()
            centre = own @ flux[pixels] / total
            offsets = own - centre[:, None]
            covariance = (offsets * flux[pixels]) @ offsets.T / total
            length = np.sqrt(np.trace(covariance)) / fringe
            return -total * length * (length > FINEST), int(pixels[0]), pixels, total, centre, covariance

        patches = [described(np.arange(len(flux)))] if len(flux) else []
        while 0 < len(patches) < most and patches[0][0] < 0:
            _, _, pixels, _, centre, covariance = heapq.heappop(patches)
            side = np.linalg.eigh(covariance)[1][:, 1] @ (places[:, pixels] - centre[:, None]) > 0
            for half in (pixels[side], pixels[~side]):
                heapq.heappush(patches, described(half))
        fluxes, centres, covariances = (np.array([patch[column] for patch in patches]) for column in (3, 4, 5))
        near = flux * (np.hypot(*(places - places[:, [flux.argmax()]])) < fringe / 2) if len(flux) else flux
        peak = float(near.sum())
        return cls(
            fluxes, centres.reshape(-1, 2), covariances.reshape(-1, 2, 2), fringe, peak, places @ near / (peak or 1)
        )

    def core(self) -> Patches:
        """A point of 1 Jy at the peak."""
        return replace(self, flux=np.ones(1), centre=self.peak_centre[None], covariance=np.zeros((1, 2, 2)))

    def directions(self) -> Array:
        """[3, patch] turns of phase for one wavelength of u, v and w."""
        east, north = self.centre.T
        return np.array([east, north, np.sqrt(1 - self.has_w * (east**2 + north**2)) - 1])

    def beams(self, dataset: Array | int, field: Array) -> Array:
        """[point, patch], or 1."""
        if self.pointings is None:
            return np.ones((len(field), 1))
        squares = np.sum((self.pointings[:, :, None] - self.centre) ** 2, axis=-1)
        return np.asarray(0.5 ** (4 * squares / self.beam_width**2))[dataset, field]

    def __len__(self) -> int:
        return len(self.flux)

    def visibilities(self, u: Array, v: Array, w: Array, dataset: Array, field: Array) -> Array:
        """[point, patch] in single precision."""
        spread = self.covariance
        phase = (2 * np.pi * np.stack([u, v, w], axis=1) @ self.directions()).astype(np.float32)
        moments = -2 * np.pi**2 * np.array([spread[:, 0, 0], 2 * spread[:, 0, 1], spread[:, 1, 1]])
        size = np.exp((np.stack([u * u, u * v, v * v], axis=1) @ moments).clip(-20).astype(np.float32))
        size *= self.flux.astype(np.float32) * self.beams(dataset, field).astype(np.float32)
        values = np.empty(size.shape, np.complex64)
        values.real, values.imag = size * np.cos(phase), size * np.sin(phase)
        return values

    def derivatives(self, visibilities: Array, u: Array, v: Array, parts: Array) -> None:
        """Fill `parts` [real or imaginary, shape × patch, point], for changes as large as each patch itself."""
        a, b = (axis.T @ np.array([u, v]) for axis in self.axes())
        real, imaginary = (np.ascontiguousarray(part.T, float) for part in (visibilities.real, visibilities.imag))
        for number, shape in enumerate((1.0, a, b, a * a / 2, a * b, b * b / 2)):
            own, is_shift = parts[:, number * len(self) : (number + 1) * len(self)], number in (1, 2)
            np.multiply(-imaginary if is_shift else real, shape, out=own[0])
            np.multiply(real if is_shift else imaginary, shape, out=own[1])

    def change(self, visibilities: Array, u: Array, v: Array, amounts: Array) -> Array:
        """The same as `derivatives` @ amounts."""
        (ax, ay), (bx, by) = self.axes()
        flux, a, b, aa, ab, bb = amounts.reshape(SHAPES, -1)
        unit = 1 / self.fringe  # so that single precision holds the products
        terms = [
            flux, 1j * unit * (a * ax + b * bx), 1j * unit * (a * ay + b * by),
            unit**2 * (aa * ax**2 / 2 + ab * ax * bx + bb * bx**2 / 2),
            unit**2 * (aa * ax * ay + ab * (ax * by + ay * bx) + bb * bx * by),
            unit**2 * (aa * ay**2 / 2 + ab * ay * by + bb * by**2 / 2),
        ]  # fmt: skip
        u, v = u / unit, v / unit
        return np.einsum("nk,kn->n", visibilities @ np.array(terms, np.complex64).T, [u**0, u, v, u * u, u * v, v * v])

    def axes(self) -> Array:
        """[axis, east or north, patch]: 2π σ along each principal axis. A point may move as far as the finest patch."""
        variances, directions = np.linalg.eigh(self.covariance + (FINEST * self.fringe) ** 2 * np.eye(2))
        return np.asarray(2 * np.pi * (directions * np.sqrt(variances)[:, None, :]).transpose(2, 1, 0))


@dataclass(frozen=True, eq=False)
class PatchErrors:
    """What fitting the gains leaves open of the sky: its covariance with them free, less that with them known."""

    patches: Patches
    known: Array  # half the curvature of χ² in the amounts of `Patches.derivatives`
    free: Array  # the same with the drifts fitted, and then in the stations' lasting levels as well
    levels: Array  # their priors' widths

    def draws(self, prior: float, count: int, has_position: bool) -> Array:
        """D [patch, 6, draw]: changes to flux, and to centre and covariance times flux. D Dᵀ is their covariance.

        Each patch may change by a `prior` share of itself. The flux scale is left out, and so is a shift of the whole
        sky, unless that `has_position`.
        """
        patches, sky = self.patches, len(self.known)
        axes = patches.axes() / (2 * np.pi)
        moves = np.zeros((SHAPES, len(patches), 3))
        moves[0, :, 0] = 1
        moves[1:3, :, 1:] = (FINEST * patches.fringe * axes / (axes**2).sum(axis=1, keepdims=True)).transpose(0, 2, 1)
        whole = moves.reshape(sky, 3)
        precision = np.linalg.inv(prior**2 * (np.eye(sky) + UNBOUND**2 * whole @ whole.T))
        free = np.linalg.inv(self.free + linalg.block_diag(precision, np.diag(self.levels**-2.0)))[:sky, :sky]
        weights, left_out = np.tile(patches.flux, SHAPES)[:, None], whole[:, :1] if has_position else whole
        relative = np.eye(sky) - left_out @ np.linalg.pinv(weights * left_out) * weights.T
        values, vectors = linalg.eigh(relative @ (free - np.linalg.inv(self.known + precision)) @ relative.T)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (sky, count)) / np.sqrt(count)
        flux, a, b, aa, ab, bb = (vectors * np.sqrt(values.clip(0)) @ signs).reshape(SHAPES, len(patches), count)
        (ax, ay), (bx, by) = axes[..., None]
        changes = [
            flux, a * ax + b * bx, a * ay + b * by,
            -(aa * ax**2 + 2 * ab * ax * bx + bb * bx**2),
            -(aa * ax * ay + ab * (ax * by + ay * bx) + bb * bx * by),
            -(aa * ay**2 + 2 * ab * ay * by + bb * by**2),
        ]  # fmt: skip
        return np.asarray(np.stack(changes, axis=1) * patches.flux[:, None, None])
