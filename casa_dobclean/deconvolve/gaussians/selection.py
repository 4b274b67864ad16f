"""Forward selection and backward elimination. Each Gaussian is judged with all the others free to adjust."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from casa_dobclean.core.arrays import Array
from casa_dobclean.deconvolve.gaussians.patch import Patch, solve
from casa_dobclean.deconvolve.gaussians.shapes import FLUX, overlap
from casa_dobclean.deconvolve.noise import Noise
from casa_dobclean.deconvolve.priors import GAUSSIANS

_WEAKEST = 0.02  # of the best saving in a round; weaker ones may be errors of the linearisation
# The range of it: above single precision's rounding, and too low to hide what others can absorb.
_JOINING_DAMPING = (1e-5, 1e-3)


@dataclass(frozen=True)
class Admission:
    """Newcomers, and the change in the other rows that makes room for them."""

    rows: Array
    change: Array

    def apply(self, patch: Patch, share: float) -> bool:
        rows, newcomers = patch.rows, self.rows.copy()
        newcomers[:, FLUX] *= share
        if len(rows):
            rows = patch.stepped(
                share * self.change, partial(solve, patch.linearised().factor(_JOINING_DAMPING[1])), GAUSSIANS.to_join
            )
        return patch.attempt(np.vstack([rows, newcomers]), 0.0) is not None


def admit(patch: Patch, admissions: list[Admission]) -> int:
    """Apply the first of `admissions` that lowers the misfit, and return how many joined."""
    for admission in admissions:
        if any(admission.apply(patch, share) for share in ((1, 0.3, 0.05) if len(admission.rows) == 1 else (1, 0.3))):
            return len(admission.rows)
    return 0


def choose(
    patch: Patch, candidates: Array, neighbours: Array, noise: Noise, signs: Array, most: int
) -> list[Admission]:
    """Up to `most` of `candidates`, then ever fewer. Their flux column holds Σ residual × Gaussian."""
    if not len(candidates):
        return []
    response = patch.cutout.response
    unit = response.unit(candidates)
    gram = (unit.view(np.float32) @ unit.view(np.float32).T).astype(float)
    least = 1e-4 * gram.diagonal() + 1e-12  # rounding
    gram.flat[:: len(gram) + 1] += least + patch.cutout.spill(candidates) / 4
    slope = candidates[:, FLUX] / noise.level
    if len(patch.rows):
        linear = patch.linearised()
        factor = linear.factor(float(np.clip(patch.damping, *_JOINING_DAMPING)))
        products = response.products(patch.rows, linear.unit, unit) * linear.scale[:, None]
        shared = linalg.solve_triangular(factor, products, lower=True, check_finite=False)
        pending = linalg.solve_triangular(factor, linear.slope, lower=True, check_finite=False)
        gram -= shared.T @ shared
        slope -= shared.T @ pending
    price = noise.flux_price(candidates)
    slope -= np.clip(slope, -price / 2, price / 2)
    around = overlap(candidates, np.vstack([patch.rows, neighbours]), patch.cutout.beam_variance) / noise.level
    chosen = _one_by_one(gram, slope, least / 2, around / GAUSSIANS.embedded, noise.to_join(candidates), signs, most)
    admissions = []
    while chosen:
        fluxes = np.linalg.solve(gram[np.ix_(chosen, chosen)], slope[chosen])
        if (signed := np.where(signs[chosen], fluxes * signs[chosen], np.abs(fluxes))).min() <= 0:
            del chosen[int(signed.argmin())]
            continue
        newcomers, change = candidates[chosen], np.zeros(0)
        newcomers[:, FLUX] = fluxes * noise.level
        if len(patch.rows):
            rest = pending - shared[:, chosen] @ fluxes
            change = linalg.solve_triangular(factor, rest, lower=True, trans=1, check_finite=False)
        admissions.append(Admission(newcomers, change))
        chosen = chosen[: (len(chosen) + 1) // 3]
    return admissions


def _one_by_one(
    gram: Array,
    slope: Array,
    least: Array,
    embedded_below: Array,
    needs: tuple[Array, Array],
    signs: Array,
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
        saving[(saving < needed) | (spare < least) | (flux * signs < 0)] = 0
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


_LEAVING_DAMPING = 1e-5  # of the curvature's diagonal: just above single precision's rounding


def prune(patch: Patch, neighbours: Array, noise: Noise) -> bool:
    """Backward elimination of the components that the others can replace, or that noise can explain."""
    rows = patch.rows
    if not len(rows):
        return False
    linear = patch.linearised()
    damping = _LEAVING_DAMPING * linear.curvature.diagonal()
    lower = np.tril(linalg.lapack.dpotri(linear.factor(_LEAVING_DAMPING), lower=True)[0])
    covariance = lower + np.tril(lower, -1).T
    around = overlap(rows, np.vstack([rows, neighbours]), patch.cutout.beam_variance)
    needed = np.where(around >= (1 + GAUSSIANS.embedded) * np.abs(rows[:, FLUX]), *noise.to_stay(rows))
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
    for change, kept, inverse in reversed(stages):  # all at once, or else only the weakest
        fewer = patch.stepped(change.ravel(), inverse.dot, GAUSSIANS.to_stay, kept)
        if patch.attempt(fewer, 3 * needed[~kept].sum()) is not None:
            return True
    return False
