"""Which Gaussians join the model, and which leave it. Each is judged with all others free to adjust."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..problem import Array
from .patch import Patch
from .shapes import FLUX, overlaps, self_overlaps
from .tune import T


def embedding(rows, fluxes, model, blur):
    """How bright `model` is where each of `rows` lies, relative to that row itself."""
    return overlaps(rows, model, blur) @ np.abs(model[:, FLUX]) / (np.abs(fluxes) * self_overlaps(rows, blur) + 1e-300)


def admit(patch: Patch, candidates: Array, others, model, positive: bool, most: int) -> int:
    noise = patch.noise
    if not len(candidates): return 0
    strict = model.strict(candidates)
    everything = np.vstack([patch.rows, others])
    unit = patch.response.unit(candidates).reshape(len(candidates), -1)
    slope = np.array([stamp.dot(patch.residual) for stamp in patch.canvas.stamps(candidates)]) / noise
    own = (unit @ unit.T).astype(float)
    gram = own.copy()
    gram.flat[:: len(gram) + 1] *= 1 + 1e-4
    if len(patch.rows):
        linear = patch.linearised()
        factor = linear.factor(min(max(patch.damping, 1e-5), T.get("ad", 1e-3)))
        shared = linalg.solve_triangular(factor, (linear.jacobian @ unit.T) * linear.scale[:, None], lower=True, check_finite=False)
        pending = linalg.solve_triangular(factor, linear.slope, lower=True, check_finite=False)
        gram -= shared.T @ shared
        slope -= shared.T @ pending
    slope -= T["l1"] / 2 * np.sign(slope)
    company = overlaps(candidates, everything, patch.beam_variance/4) @ np.abs(everything[:, FLUX]) / self_overlaps(candidates, patch.beam_variance/4) / noise
    chosen, columns = [], []
    left, spare = slope.copy(), gram.diagonal().copy()
    floor = 1e-5 * own.diagonal() + 1e-12
    best_gain = 0.0
    while len(chosen) < most:
        flux = left / np.maximum(spare, floor)
        gain = flux * left
        needed = np.where(company > T["inside"] * np.abs(flux), T["add"], np.maximum(T["add"], strict))
        gain[(gain < needed) | (spare < floor) | ((flux < 0) & positive)] = 0
        gain[chosen] = 0
        best = int(gain.argmax())
        if gain[best] <= T["frac"] * best_gain:
            break
        best_gain = max(best_gain, gain[best])
        column = gram[best] - sum((c * c[best] for c in columns), np.zeros(len(gram)))
        column /= np.sqrt(spare[best])
        left -= column * left[best] / np.sqrt(spare[best])
        spare -= column**2
        chosen.append(best)
        columns.append(column)
    while chosen:
        fluxes = np.linalg.solve(gram[np.ix_(chosen, chosen)], slope[chosen])
        if not positive or fluxes.min() > 0:
            break
        del chosen[int(fluxes.argmin())]
    if not chosen:
        return 0
    new = candidates[chosen]
    for share in (1.0, 0.4, 0.1):
        new[:, FLUX] = share * fluxes * noise
        old = patch.rows
        if len(old):
            change = linalg.solve_triangular(factor, share * (pending - shared[:, chosen] @ fluxes), lower=True, trans=1, check_finite=False)
            old = patch.moved(old, change)
        if patch.attempt(np.vstack([old, new]), 0.0) is not None:
            if T["v"] > 1: print("   admitted", len(chosen), share, best_gain)
            return len(chosen)
    return 0


def prune(patch: Patch, others, model) -> int:
    rows = patch.rows
    if not len(rows):
        return 0
    linear = patch.linearised()
    factor = linear.factor(1e-5)
    covariance = linalg.lapack.dpotri(factor, lower=True)[0]
    covariance = np.tril(covariance) + np.tril(covariance, -1).T
    blur = patch.beam_variance / 4
    everything = np.vstack([rows, others])
    near = overlaps(rows, everything, blur) * np.abs(everything[:, FLUX])
    alone = near.sum(axis=1) < (1 + T["inside"]) * near.diagonal()
    needed = np.where(alone, np.maximum(T["drop"], 0.8 * model.strict(rows)), T["drop"])
    count = len(rows)
    index = np.arange(count)
    change = np.zeros(rows.size)
    kept = np.ones(count, bool)
    allowance = 0.0
    touched = np.zeros(count, bool)
    while True:
        blocks = covariance.reshape(count, 6, count, 6)[index, :, index, :][kept & ~touched]
        if not len(blocks):
            break
        free = index[kept & ~touched]
        target = -change.reshape(count, 6)[free]
        target[:, FLUX] -= rows[free, FLUX]
        pull = np.linalg.solve(blocks, target[..., None])[..., 0]
        cost = (pull * target).sum(axis=1) - T["ridge"]
        best = int((cost / needed[free]).argmin())
        if cost[best] > needed[free[best]]:
            break
        gone = free[best]
        columns = covariance[:, 6 * gone : 6 * gone + 6].copy()
        step = columns @ pull[best]
        change += step
        touched |= np.abs(step[::6]) > 0.3 * np.abs(rows[:, FLUX])
        covariance -= columns @ np.linalg.solve(blocks[best], columns.T)
        kept[gone] = False
        allowance += needed[gone]
    if kept.all():
        return 0
    done = patch.attempt(patch.moved(rows[kept], change.reshape(count, 6)[kept]), 3 * allowance)
    if T["v"] > 1: print("   prune", (~kept).sum(), done)
    return 0 if done is None else int((~kept).sum())
