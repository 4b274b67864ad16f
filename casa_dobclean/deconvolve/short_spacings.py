"""A single dish's map as one more term of the likelihood, which decides the sky's widest scales.

cost(f) = χ²_array(sky + f) + Σ (map / scale - beam ∗ (sky + f))² / noise² + prior(f)

The field f is smooth and has either sign. It lives on a coarse grid that reaches beyond the image, since the dish also
sees what lies there. The array's term holds it to the scales that the baselines miss.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft, ndimage, sparse

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.problem import Plane, robust_rms
from casa_dobclean.deconvolve.solvers import conjugate_gradients

SCALE_SPREAD = 0.1  # how far two telescopes' flux scales usually differ
LEAST_NOISE = 2e-3  # of the map's peak: no dish's beam is known better
# CASA's PSF errs over a wide area by up to 5e-5 of its peak, which looks like a measurement of the zero spacing. The
# array's variance is kept so large that the dish outweighs that tenfold.
FALSE_WEIGHT = 10 * 5e-5
SHORT = 0.002  # of the weight: the share that lies on baselines too short to count on
KERNEL = 0.8  # coarse cells: σ of the Gaussians that carry flux between the grids, which then show no ripple
REACH = 4.0  # σ of the dish's beam
MOST_STEPS, SETTLED = 300, 0.02  # χ² that ten steps must save


class DishTerm:
    def __init__(self, plane: Plane, noise: float, gain: Array, values: Array, places: Array, beam: Array) -> None:
        """The plane's model is the sky times `gain`, which is 0 where it holds none. `noise` is its own, in Jy/beam.

        The map's `values` [x, y] are in Jy/pixel or NaN, at `places` [2, x, y], under a `beam` of that covariance.
        """
        self._plane, self._gain, self._known = plane, gain.astype(np.float32), np.isfinite(values)
        self._sigma, self._shortest = math.sqrt(np.linalg.eigvalsh(beam)[0]), _shortest_baseline(plane)
        self._finest = min(self._sigma, 0.15 / self._shortest)
        self._side = side = max(1.0, min(self._sigma / 2, self._finest) / 1.5)
        points, margin = places[:, self._known], REACH * np.sqrt(np.diag(beam))
        low = np.minimum(points.min(axis=1) - margin, -margin)
        high = np.maximum(points.max(axis=1) + margin, np.add(gain.shape, margin))
        knots = [
            start + side * np.arange(fft.next_fast_len(int((stop - start) / side) + 1))
            for start, stop in zip(low, high, strict=True)
        ]
        self._shape = len(knots[0]), len(knots[1])
        self._along = [
            _bell(each[:, None] - np.arange(n), KERNEL * side) for each, n in zip(knots, gain.shape, strict=True)
        ]
        # The coarse sky is already blurred by the kernel.
        narrowed = beam - min((KERNEL * side) ** 2, self._sigma**2 / 2) * np.eye(2)
        self._view = _beam_matrix((points.T - low) / side, narrowed / side**2, self._shape)
        self._sky = self._coarse(np.divide(plane.model, gain, out=np.zeros(gain.shape), where=gain > 0))
        self._values, self._seen = values[self._known], self._view @ self._sky.ravel()
        self.noise = max(self._scatter(self._values - self._seen), LEAST_NOISE * abs(self._values).max(), 1e-30)
        self.beam_area = 2 * np.pi * math.sqrt(np.linalg.det(beam))
        self._variance = max(noise**2, FALSE_WEIGHT * (self.noise * self.beam_area) ** 2)
        self._frequencies = np.hypot(fft.fftfreq(self._shape[0])[:, None], fft.rfftfreq(self._shape[1])) / side
        self._room, self._kernel = self._prior()

    def scale_sums(self) -> Array:
        """The slope and the curvature of χ² / 2 in the map's scale, from the spacings that both instruments measure."""
        measured = np.clip(self._frequencies / self._shortest - 1, 0, 0.3) / 0.3
        template = self._view @ fft.irfft2(fft.rfft2(self._sky) * measured, self._shape).ravel()
        if np.linalg.norm(template) * SCALE_SPREAD < self.noise:
            return np.zeros(2)
        unmatched = template - self._view @ self._solve(template, 0 * self._plane.residual).ravel()
        return np.array([unmatched @ (self._values - self._seen), unmatched @ template]) / self.noise**2

    def change(self, scale: float) -> tuple[Array, float]:
        """Jy/pixel to add to the model, and the reduced χ² that the map then has."""
        field = self._solve(misfit := self._values / scale - self._seen, self._plane.residual)
        return self._fine(field), float(np.mean((misfit - self._view @ field.ravel()) ** 2) / self.noise**2)

    def _solve(self, misfit: Array, residual: Array) -> Array:
        def smooth(image: Array) -> Array:
            return np.asarray(fft.irfft2(fft.rfft2(image) * self._kernel, self._shape))

        def pull(in_map: Array, dirty: Array) -> Array:
            by_dish = (self._view.T @ in_map).reshape(self._shape) / self.noise**2
            return smooth(self._room * (by_dish + self._side**2 * self._coarse(self._gain * dirty) / self._variance))

        def curvature(white: Array) -> Array:
            field = self._room * smooth(white)
            return white + pull(self._view @ field.ravel(), self._plane.hessian(self._fine(field)))

        def is_settled(falls: list[float]) -> bool:
            return len(falls) > 10 and sum(falls[-10:]) < SETTLED * math.sqrt(len(misfit))

        white = conjugate_gradients(curvature, pull(misfit, residual), MOST_STEPS, is_settled=is_settled)
        return np.asarray(self._room * smooth(white))

    def _prior(self) -> tuple[Array, Array]:
        """The field's rms in each place, and the root of its spectrum: as large as the sky, on each wide scale."""
        weight = self._view.T @ np.ones(len(self._values))
        mapped = (self._view.T @ abs(self._values) / weight.clip(1e-3 * weight.max())).reshape(self._shape)
        modelled = ndimage.gaussian_filter(abs(self._sky), self._finest / self._side)
        sizes = np.geomspace(self._finest, 2 * self._sigma, 2 + int(math.log2(2 * self._sigma / self._finest)))
        power = sum(2 * np.pi * size**2 * np.exp(-2 * (np.pi * size * self._frequencies) ** 2) for size in sizes)
        return mapped + modelled, np.sqrt(power / len(sizes)) / self._side

    def _scatter(self, misfit: Array) -> float:
        """The noise, from the second differences along both axes, in which the beam leaves next to nothing."""
        on_map = np.full(self._known.shape, np.nan)
        on_map[self._known] = misfit
        rough = np.diff(np.diff(on_map, 2, axis=0), 2, axis=1) / 6
        return robust_rms(rough[np.isfinite(rough)])

    def _coarse(self, image: Array) -> Array:
        return np.asarray(self._along[0] @ image @ self._along[1].T)

    def _fine(self, field: Array) -> Array:
        return np.asarray(self._gain * (self._side**2 * self._along[0].T @ field @ self._along[1]), np.float32)


def flux_scale(sums: Array) -> tuple[float, float]:
    """The map's over the array's, and its error, from the total of `scale_sums`."""
    curvature = max(sums[1], 0) + SCALE_SPREAD**-2
    return float(np.clip(1 + sums[0] / curvature, 0.3, 3)), float(curvature**-0.5)


def _shortest_baseline(plane: Plane) -> float:
    """Cycles per pixel."""
    lengths = np.hypot(*plane.uv)
    order, weight = np.argsort(lengths), np.ones(len(lengths)) if plane.uv_weight is None else plane.uv_weight
    shortest = lengths[order[np.searchsorted(weight[order].cumsum(), SHORT * weight.sum())]]
    return max(float(shortest), 0.5 / max(plane.model.shape))


def _bell(offsets: Array, sigma: float) -> Array:
    return np.asarray(np.exp(-0.5 * np.minimum((offsets / sigma) ** 2, 100)) / (sigma * math.sqrt(2 * np.pi)))


def _beam_matrix(points: Array, covariance: Array, shape: tuple[int, int]) -> sparse.csr_matrix:
    """[point, cell]: the mean under a Gaussian about each of `points` (n, 2)."""
    x, y = (np.arange(-reach, reach + 1) for reach in np.ceil(REACH * np.sqrt(np.diag(covariance))).astype(int))
    cells = np.rint(points).astype(int)[:, None] + np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)
    offsets = cells - points[:, None]
    shares = np.exp(-0.5 * ((offsets @ np.linalg.inv(covariance)) * offsets).sum(axis=-1))
    shares /= shares.sum(axis=1, keepdims=True)
    columns = np.ravel_multi_index(tuple(cells.reshape(-1, 2).T), shape, mode="clip")
    rows = np.repeat(np.arange(len(points)), shares.shape[1])
    return sparse.csr_matrix((shares.ravel(), (rows, columns)), (len(points), math.prod(shape)))
