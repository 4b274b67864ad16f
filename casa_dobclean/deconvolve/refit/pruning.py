"""Which components leave the model. Each is judged with all the others free to adjust."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from casa_dobclean.core.arrays import Array

from . import thresholds
from .noise import Noise
from .patch import Patch
from .shapes import FLUX, company

_DAMPING = 1e-5  # of the curvature's diagonal: just above single precision's rounding


def prune(patch: Patch, neighbours: Array, noise: Noise) -> bool:
    """Backward elimination of the components that the others can replace, or that noise can explain."""
    rows = patch.rows
    if not len(rows):
        return False
    linear = patch.linearised()
    damping = _DAMPING * linear.curvature.diagonal()
    lower = np.tril(linalg.lapack.dpotri(linear.factor(_DAMPING), lower=True)[0])
    covariance = lower + np.tril(lower, -1).T
    around = company(rows, np.vstack([rows, neighbours]), patch.cutout.beam_variance)
    needed = np.where(around >= (1 + thresholds.EMBEDDED) * np.abs(rows[:, FLUX]), *thresholds.to_stay(rows, noise))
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
        fewer = patch.stepped(change.ravel(), inverse.dot, thresholds.TO_STAY, kept)
        if patch.attempt(fewer, 3 * needed[~kept].sum()) is not None:
            return True
    return False
