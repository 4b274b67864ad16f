"""Which Gaussians join the model, and which leave it. Each is judged with all the others free to adjust.

The test has two strengths. Where the model is already about as bright as the Gaussian, it only refines emission
that is believed, and a small saving will do. One that stands alone must reach 5 sigma of all the errors.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from ..problem import Array
from . import prior
from .noise import Noise
from .patch import Patch, solve
from .shapes import CENTRE, FLUX, MOMENTS, company, inside, principal_axes, varied

TO_JOIN = 7.0  # chi-squared
_TO_STAY = 4.0
_TO_JOIN_ALONE = 25.0
_LENIENCE = 0.65  # the power of the errors beyond white noise that a Gaussian among others must overcome
_ALONE_TO_STAY = 0.8  # of what it took to join, so that a marginal island does not come and go
_EMBEDDED = 0.35  # the model's brightness over the Gaussian's own
_WEAKEST = 0.02  # of the best saving in a round; weaker ones may be errors of the linearisation
_DAMPING = (1e-5, 1e-3)
_BENT_ABOVE = 1.5  # axis ratio
_HALF_OFFSET = 0.55  # standard deviations
_TOUCHING = 1.05  # the brightness around a Gaussian, itself included, over its own


@dataclass(frozen=True)
class Admission:
    """Newcomers, and the change in the other rows that makes room for them."""

    rows: Array
    change: Array

    def apply(self, patch: Patch, share: float) -> bool:
        rows, newcomers = patch.rows, self.rows.copy()
        newcomers[:, FLUX] *= share
        if len(rows):
            rows = patch.stepped(share * self.change, partial(solve, patch.linearised().factor(_DAMPING[1])), TO_JOIN)
        return patch.attempt(np.vstack([rows, newcomers]), 0.0) is not None


def admit(patch: Patch, admissions: list[Admission]) -> int:
    """Apply the first of `admissions` that lowers the misfit, and return how many joined."""
    for admission in admissions:
        if any(admission.apply(patch, share) for share in ((1, 0.3, 0.05) if len(admission.rows) == 1 else (1, 0.3))):
            return len(admission.rows)
    return 0


def choose(
    patch: Patch, candidates: Array, neighbours: Array, noise: Noise, positive: bool, most: int
) -> list[Admission]:
    """Up to `most` of `candidates`, then ever fewer. Their flux column holds Σ residual × Gaussian."""
    response = patch.window.response
    unit = response.unit(candidates)
    gram = (unit.view(np.float32) @ unit.view(np.float32).T).astype(float)
    least = 1e-4 * gram.diagonal() + 1e-12  # rounding
    gram.flat[:: len(gram) + 1] += least + patch.window.spill(candidates) / 4
    slope = candidates[:, FLUX] / noise.level
    if len(patch.rows):
        linear = patch.linearised()
        factor = linear.factor(float(np.clip(patch.damping, *_DAMPING)))
        products = response.products(patch.rows, linear.unit, unit) * linear.scale[:, None]
        shared = linalg.solve_triangular(factor, products, lower=True, check_finite=False)
        pending = linalg.solve_triangular(factor, linear.slope, lower=True, check_finite=False)
        gram -= shared.T @ shared
        slope -= shared.T @ pending
    slope -= np.clip(slope, -prior.FAINT / 2, prior.FAINT / 2)
    around = company(candidates, np.vstack([patch.rows, neighbours]), patch.window.beam_variance) / noise.level
    chosen = _one_by_one(gram, slope, least / 2, around / _EMBEDDED, _needed(candidates, noise), positive, most)
    admissions = []
    while chosen:
        fluxes = np.linalg.solve(gram[np.ix_(chosen, chosen)], slope[chosen])
        if positive and fluxes.min() <= 0:
            del chosen[int(fluxes.argmin())]
            continue
        newcomers, change = candidates[chosen], np.zeros(0)
        newcomers[:, FLUX] = fluxes * noise.level
        if len(patch.rows):
            rest = pending - shared[:, chosen] @ fluxes
            change = linalg.solve_triangular(factor, rest, lower=True, trans=1, check_finite=False)
        admissions.append(Admission(newcomers, change))
        chosen = chosen[: (len(chosen) + 1) // 3]
    return admissions


def _needed(rows: Array, noise: Noise) -> tuple[Array, Array]:
    """What each of `rows` must save to join: among others, and alone."""
    excess = noise.excess(rows)
    return TO_JOIN * np.maximum(excess * noise.for_details, 1) ** _LENIENCE, _TO_JOIN_ALONE * excess


def _one_by_one(
    gram: Array,
    slope: Array,
    least: Array,
    embedded_below: Array,
    needs: tuple[Array, Array],
    positive: bool,
    most: int,
) -> list[int]:
    """Forward selection: take the best, project it out of the rest, and look again."""
    chosen: list[int] = []
    columns = np.zeros((0, len(gram)))
    left, spare, best_saving = slope.copy(), gram.diagonal().copy(), 0.0
    while len(chosen) < most:
        flux = left / np.maximum(spare, least)
        saving = flux * left
        needed = np.where(np.abs(flux) < embedded_below, *needs)
        saving[(saving < needed) | (spare < least) | ((flux < 0) & positive)] = 0
        best = int(saving.argmax())
        if saving[best] <= _WEAKEST * best_saving:
            break
        best_saving = max(best_saving, saving[best])
        column = (gram[best] - columns[:, best] @ columns) / np.sqrt(spare[best])
        left -= column * left[best] / np.sqrt(spare[best])
        spare -= column**2
        chosen.append(best)
        columns = np.vstack([columns, column])
    return chosen


def _alone(rows: Array, neighbours: Array, beam_variance: float) -> Array:
    around = company(rows, np.vstack([rows, neighbours]), beam_variance)
    return np.asarray(around < (1 + _EMBEDDED) * np.abs(rows[:, FLUX]))


def prune(patch: Patch, neighbours: Array, noise: Noise) -> bool:
    """Backward elimination of the components that the others can replace, or that noise can explain."""
    rows = patch.rows
    if not len(rows):
        return False
    linear = patch.linearised()
    damping = _DAMPING[0] * linear.curvature.diagonal()
    lower = np.tril(linalg.lapack.dpotri(linear.factor(_DAMPING[0]), lower=True)[0])
    covariance = lower + np.tril(lower, -1).T
    alone = _alone(rows, neighbours, patch.window.beam_variance)
    among_others, by_itself = _needed(rows, noise)
    needed = np.where(alone, _ALONE_TO_STAY * by_itself, _TO_STAY / TO_JOIN * among_others)
    change, kept, free = np.zeros(rows.shape), np.ones(len(rows), bool), np.arange(len(rows))
    stages: list[tuple[Array, Array, Array]] = []
    while free.size:
        blocks = covariance.reshape(*rows.shape, *rows.shape)[free, :, free, :]
        target = -change[free]
        target[:, FLUX] -= rows[free, FLUX]
        pull = np.linalg.solve(blocks, target[..., None])[..., 0]
        steps = np.einsum("ijk,jk->ji", covariance.reshape(-1, *rows.shape)[:, free], pull)
        # Neither the damping nor the limit on a step is a real cost, and for bright components they are large.
        cost = (pull * target).sum(axis=1) - steps**2 @ damping - linear.flux_stiffness[free]
        worth = cost / needed[free]
        worst = int(worth.argmin())
        if worth[worst] > 1:
            break
        kept[free[worst]] = False
        columns = covariance[:, 6 * free[worst] : 6 * free[worst] + 6].copy()
        step = steps[worst].reshape(rows.shape)
        change += step
        covariance -= columns @ np.linalg.solve(blocks[worst], columns.T)
        if not stages:
            stages.append((change.copy(), kept.copy(), covariance.copy()))
        # The linearisation no longer holds for those that have taken over much of the flux.
        free = free[kept[free] & (np.abs(step[free, FLUX]) < 0.3 * np.abs(rows[free, FLUX]))]
    if (~kept).sum() > 1:
        stages.append((change, kept, covariance))
    return any(
        patch.attempt(patch.stepped(change.ravel(), inverse.dot, _TO_STAY, kept), 3 * needed[~kept].sum()) is not None
        for change, kept, inverse in reversed(stages)  # all at once, or else only the weakest
    )


def halved(rows: Array, neighbours: Array, mask: Array, beam_variance: float) -> Array:
    """`rows`, with each long Gaussian among others cut in two that keep its flux, centroid and moments.

    The fewest Gaussians that fit the data draw a curve as a polygon. Refitted, the halves bend to follow it.
    """
    major, minor, _ = principal_axes(rows[:, MOMENTS])
    halves = [varied(rows, offset, 0, 1 - offset**2, 1) for offset in (-_HALF_OFFSET, _HALF_OFFSET)]
    cut = (major > _BENT_ABOVE**2 * minor) & (major > beam_variance / 4)
    cut &= company(rows, np.vstack([rows, neighbours]), beam_variance) > _TOUCHING * np.abs(rows[:, FLUX])
    for half in halves:
        half[:, FLUX] /= 2
        cut &= inside(mask, half[:, CENTRE])
    return np.vstack([rows[~cut], *(half[cut] for half in halves)])
