"""Which proposals join the model. Each is judged with all the components free to adjust."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from casa_dobclean.core.arrays import Array

from . import prior, thresholds
from .noise import Noise
from .patch import Patch, solve
from .shapes import FLUX, company

_WEAKEST = 0.02  # of the best saving in a round; weaker ones may be errors of the linearisation
# The range of it: above single precision's rounding, and too low to hide what others can absorb.
_DAMPING = (1e-5, 1e-3)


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
                share * self.change, partial(solve, patch.linearised().factor(_DAMPING[1])), thresholds.TO_JOIN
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
        factor = linear.factor(float(np.clip(patch.damping, *_DAMPING)))
        products = response.products(patch.rows, linear.unit, unit) * linear.scale[:, None]
        shared = linalg.solve_triangular(factor, products, lower=True, check_finite=False)
        pending = linalg.solve_triangular(factor, linear.slope, lower=True, check_finite=False)
        gram -= shared.T @ shared
        slope -= shared.T @ pending
    slope -= np.clip(slope, -prior.FAINT / 2, prior.FAINT / 2)
    around = company(candidates, np.vstack([patch.rows, neighbours]), patch.cutout.beam_variance) / noise.level
    chosen = _one_by_one(
        gram, slope, least / 2, around / thresholds.EMBEDDED, thresholds.to_join(candidates, noise), signs, most
    )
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
