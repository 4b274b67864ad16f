"""The joint fit of a group of Gaussians to one cutout of the residual, by Levenberg-Marquardt steps.

Where the data do not decide, the prior prefers Gaussians that are wide, round and faint.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from casa_dobclean.core.arrays import Array
from casa_dobclean.deconvolve.gaussians.instrument import Cutout
from casa_dobclean.deconvolve.gaussians.shapes import CENTRE, FLUX, MOMENTS, XX, XY, YY, X, Y, inside, moved, overlap
from casa_dobclean.deconvolve.gaussians.stamps import gradient
from casa_dobclean.deconvolve.noise import Noise
from casa_dobclean.deconvolve.priors import GAUSSIANS

FLUX_STIFFNESS = 1.0  # the chi-squared that a step pays for removing a component's whole flux


def _determinant_and_elongation(rows: Array) -> tuple[Array, Array]:
    determinant = rows[:, XX] * rows[:, YY] - rows[:, XY] ** 2
    return determinant, (rows[:, XX] + rows[:, YY]) / np.sqrt(determinant)


def widening(rows: Array, beam_variance: float) -> Array:
    """The weight of the prior's wish for width, for each of `rows`."""
    others = overlap(rows, rows, beam_variance) / np.abs(rows[:, FLUX]) - 1
    return np.asarray(
        np.interp(others, (0, GAUSSIANS.among_others), (GAUSSIANS.wide_alone, GAUSSIANS.wide_among_others))
    )


def prior_cost(rows: Array, wide: Array, price: Array) -> float:
    """`price` is in chi-squared for each Jy."""
    determinant, elongation = _determinant_and_elongation(rows)
    return float(np.sum(-wide * np.log(determinant) + GAUSSIANS.round * elongation + price * np.abs(rows[:, FLUX])))


def prior_slope_and_curvature(
    rows: Array, wide: Array, price: Array, beam_variance: float, stiffness: Array
) -> tuple[Array, Array]:
    """Half the first derivative (n, 6) of `cost`, and a positive stand-in (n, 6, 6) for half its second.

    `stiffness` is more chi-squared that each row pays for a change as large as itself.
    """
    determinant, elongation = _determinant_and_elongation(rows)
    a, b, c = rows[:, YY] / determinant, -rows[:, XY] / determinant, rows[:, XX] / determinant
    barrier = wide + GAUSSIANS.round * elongation / 2
    slope = np.zeros(rows.shape)
    slope[:, FLUX] = price * np.sign(rows[:, FLUX])
    slope[:, MOMENTS] = -barrier[:, None] * np.column_stack([a, 2 * b, c])
    slope[:, [XX, YY]] += (GAUSSIANS.round / np.sqrt(determinant))[:, None]

    curvature = np.zeros((len(rows), 6, 6))
    log_determinant = [
        [a * a, 2 * a * b, b * b],
        [2 * a * b, 2 * (a * c + b * b), 2 * b * c],
        [b * b, 2 * b * c, c * c],
    ]
    curvature[:, MOMENTS, MOMENTS] = np.moveaxis(np.array(log_determinant) * (barrier + stiffness) / 2, -1, 0)
    # The cost has no curvature in position or flux. These terms keep a step within a component's own scale.
    xx, yy = rows[:, XX] + beam_variance / 4, rows[:, YY] + beam_variance / 4
    inverse = (2 + stiffness) / (xx * yy - rows[:, XY] ** 2)
    curvature[:, X, X], curvature[:, Y, Y] = yy * inverse, xx * inverse
    curvature[:, X, Y] = curvature[:, Y, X] = -rows[:, XY] * inverse
    curvature[:, FLUX, FLUX] = (FLUX_STIFFNESS + stiffness / 4) / rows[:, FLUX] ** 2
    return slope / 2, curvature


FIRST_DAMPING = 1e-3  # of the curvature's diagonal: Marquardt's usual start
_LEAST_DAMPING = 2e-6  # the rounding of a single-precision Gram matrix
_MOST_DAMPING = 1e2  # steps are then too short to matter
_CORRECTIONS = 2  # of a step's curve; each costs a prediction, and a third seldom helps
_ENOUGH = 2.0  # a step that saves less chi-squared ends a refinement
_DIMINISHING = 0.02  # and so does one that adds this little to what the patch has saved


@dataclass(frozen=True)
class Linearised:
    """chi-squared + prior ≈ now − 2 slope·δ + δ·curvature·δ, for a change δ of the flattened rows."""

    unit: Array  # visibilities of the Gaussians at unit flux
    scale: Array  # turns derivatives of `unit` into derivatives of the model, over the noise
    curvature: Array
    slope: Array
    wide: Array  # the prior's weights, which hold for the length of a step
    price: Array
    flux_stiffness: Array  # the chi-squared that the curvature charges, beyond the data's, for removing each row

    def factor(self, damping: float, frozen: Array | None = None) -> Array:
        """The lower Cholesky factor of the damped curvature, made too stiff to move the `frozen` entries."""
        while True:
            damped = self.curvature.copy()
            damped.flat[:: len(damped) + 1] *= 1 + damping + (0 if frozen is None else 1e9 * frozen)
            try:
                return np.asarray(linalg.cholesky(damped.T, lower=True, overwrite_a=True, check_finite=False))
            except linalg.LinAlgError:
                if damping > _MOST_DAMPING:
                    raise
                damping *= 10


def solve(factor: Array, right: Array) -> Array:
    return np.asarray(linalg.cho_solve((factor, True), right, check_finite=False))


class Patch:
    """Gaussians `rows` and the residual that they leave in a window. Every method keeps the two in step."""

    def __init__(self, cutout: Cutout, rows: Array, residual: Array, noise: Noise, damping: float) -> None:
        self.cutout, self.rows, self.noise, self.damping = cutout, rows, noise.level, min(damping, FIRST_DAMPING)
        self._flux_price = noise.flux_price
        self.gained = 0.0  # the fall in chi-squared so far
        self._residual = residual[cutout.canvas.box]
        self._stamps = cutout.canvas.stamps(rows)
        self._linearised: Linearised | None = None

    @cached_property
    def _model(self) -> Array:
        return self.cutout.canvas.paint(self._stamps, self.rows[:, FLUX])

    def linearised(self) -> Linearised:
        if self._linearised is None:
            rows, response, beam_variance = self.rows, self.cutout.response, self.cutout.beam_variance
            unit = response.unit(rows)
            scale = np.repeat(rows[:, FLUX] / self.noise, 6)
            scale[FLUX::6] = 1 / self.noise
            curvature = response.products(rows, unit) * scale
            curvature *= scale[:, None]
            wide, price = widening(rows, beam_variance), self._flux_price(rows) / self.noise
            cut = self.cutout.spill(rows) * (rows[:, FLUX] / self.noise) ** 2
            prior_slope, prior_curvature = prior_slope_and_curvature(rows, wide, price, beam_variance, cut)
            each = np.arange(len(rows))
            curvature.reshape(len(rows), 6, len(rows), 6)[each, :, each, :] += prior_curvature
            slope = gradient(self._stamps, rows, self._residual) / self.noise**2 - prior_slope
            flux_stiffness = prior_curvature[:, FLUX, FLUX] * rows[:, FLUX] ** 2
            self._linearised = Linearised(unit, scale, curvature, slope.ravel(), wide, price, flux_stiffness)
        return self._linearised

    def attempt(self, rows: Array, allowance: float) -> float | None:
        """Move to `rows` if chi-squared rises by less than `allowance`, and return its fall."""
        stamps = self.cutout.canvas.stamps(rows)
        model = self.cutout.canvas.paint(stamps, rows[:, FLUX])
        change = model - self._model
        residual = self._residual - self.cutout.dirty(change)
        fall = misfit_fall(self._residual, residual, change, self.noise)
        if not fall > -allowance:
            return None
        self.rows, self._residual, self._stamps, self._model, self._linearised = rows, residual, stamps, model, None
        self.gained += fall
        return fall

    def refine(self, steps: int, since: float = 0.0) -> None:
        """Ends early when a step adds little to what the patch has saved since `gained` stood at `since`."""
        for _ in range(steps if len(self.rows) else 0):
            if self._step() < max(_ENOUGH, _DIMINISHING * (self.gained - since)) or not self.cutout.holds(self.rows):
                return

    def _step(self) -> float:
        """One step that lowers chi-squared plus prior, and by how much."""
        linear = self.linearised()
        before = prior_cost(self.rows, linear.wide, linear.price)
        while self.damping < _MOST_DAMPING:
            factor, change = self._direction(linear)
            promised = float(2 * linear.slope @ change - change @ linear.curvature @ change)
            if promised < _ENOUGH / 4:
                break
            rows = self.stepped(change, partial(solve, factor), promised / 10)
            saved = before - prior_cost(rows, linear.wide, linear.price)
            fall = self.attempt(rows, saved)
            if fall is not None:
                kept = (fall + saved) / promised
                self.damping = max(_LEAST_DAMPING, self.damping * (0.2 if kept > 0.6 else 1 if kept > 0.25 else 3))
                return fall + saved
            self.damping *= 8
        self.damping = min(self.damping, FIRST_DAMPING)
        return 0.0

    def _direction(self, linear: Linearised) -> tuple[Array, Array]:
        """The factor and the step, solved again with centres held still if they would leave the mask."""
        factor = linear.factor(self.damping)
        change = solve(factor, linear.slope)
        frozen = np.zeros(self.rows.shape, bool)
        frozen[~inside(self.cutout.mask, (self.rows + change.reshape(frozen.shape))[:, CENTRE]), CENTRE] = True
        if frozen.any():
            factor = linear.factor(self.damping, frozen.ravel())
            change = solve(factor, linear.slope)
        return factor, change

    def stepped(
        self, change: Array, inverse: Callable[[Array], Array], slack: float, kept: Array | None = None
    ) -> Array:
        """The `kept` rows after `change`, bent back to within `slack` of the visibilities that it aimed at.

        Overlapping Gaussians trade off along narrow, curved valleys, which a straight step soon leaves.
        `inverse` applies the inverse of the curvature.
        """
        linear, response = self.linearised(), self.cutout.response
        along = (change * linear.scale).reshape(self.rows.shape)
        along[:, FLUX] += self.rows[:, FLUX] / self.noise
        aim = response.forward(linear.unit, along)
        best, least_miss = self.rows, np.inf
        for _ in range(1 + _CORRECTIONS):
            rows = moved(self.rows, change, self.cutout.mask, kept is not None)[slice(None) if kept is None else kept]
            miss = aim - response.total(rows, self.noise)
            if (size := np.vdot(miss, miss).real) >= least_miss:
                break
            best, least_miss = rows, size
            if size < slack:
                break
            change = change + inverse(response.adjoint(linear.unit, miss).ravel() * linear.scale)
        return best


def misfit_fall(before: Array, after: Array, change: Array, noise: float) -> float:
    """The exact fall in chi-squared when adding `change` to the model takes the residual from `before` to `after`."""
    total = before + after
    total /= np.float32(noise)
    total *= change
    return float(total.sum(dtype=np.float64)) / noise
