"""A second opinion on a few compact components, from a fit that has no local minima.

A sparse array sees a point much as it sees a row of points one fringe apart, and small steps cannot get from one to
the other. The best non-negative pixels can be found from anywhere, and show which it is.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from casa_dobclean.core.arrays import Array

from ..problem import no_components
from .instrument import Instrument
from .noise import Noise
from .patch import Patch
from .pixels import psf_between
from .pruning import prune
from .shapes import CENTRE, FLUX, MOMENTS, inside, principal_axes
from .thresholds import to_join

_MOST_COMPONENTS = 16  # with more, the pixels' fit is slow and its clumps run together
_CONFUSING = 0.2  # the PSF's highest sidelobe, below which aliases fit too badly to trap the passes
_REFITS, _STEPS = 3, 4  # what three passes would do
_REACH = 2.5  # fringes around each component: the two nearest aliases on each side
_MOST_PIXELS = 40_000  # keeps each round to a few milliseconds
_MOST_ROUNDS = 100  # each adds one pixel, and a point needs about four
_RIDGE = 1e-6  # the rounding of a single-precision PSF
_LOWEST_PEAK = 0.01  # times the noise: aliases leave very little in the residual
_CLUMP = 0.35  # fringes: pixels as close as this are one source to the array
_LEAST_WIDTH = 0.02  # fringes, so that a lone pixel has a shape to refit
_FAINTEST = 5.0  # times the noise, as for any source that stands alone


def proposal(rows: Array, residual: Array, instrument: Instrument, noise: Noise) -> Array | None:
    """`rows`, with the compact ones replaced by the clumps of the pixels that fit best in their place."""
    compact = principal_axes(rows[:, MOMENTS])[1] < instrument.beam_variance  # a thin streak may be false too
    if (
        len(rows) > _MOST_COMPONENTS
        or not compact.any()
        or (rows[:, FLUX] < 0).any()
        or instrument.sidelobe < _CONFUSING
    ):
        return None
    pixels = _pixels_near(rows[compact], instrument)
    dirty = (residual + instrument.dirty(instrument.draw(rows[compact])))[tuple(pixels.T)]
    chosen, fluxes = best_pixels(pixels, dirty / noise.level, instrument.psf)
    clumps = _clumps(pixels[chosen], fluxes * noise.level, 1 / instrument.longest)
    clumps = clumps[(clumps[:, FLUX] > _FAINTEST * noise.level) & inside(instrument.mask, clumps[:, CENTRE])]
    return np.vstack([rows[~compact], clumps]) if 0 < len(clumps) <= 2 * _MOST_COMPONENTS else None


def is_better(patch: Patch, rows: Array, noise: Noise) -> bool:
    """Move `patch` to `rows` and refit it. It must save what a new island would, and as much for each further row."""
    count = len(patch.rows)
    patch.attempt(rows, np.inf)
    for _ in range(_REFITS):
        patch.refine(_STEPS, since=patch.gained)
        prune(patch, no_components(), noise)
    needed = to_join(rows, noise)[1].mean() * (1 + max(len(patch.rows) - count, 0))
    return bool(patch.gained > needed)


def best_pixels(pixels: Array, dirty: Array, psf: Array) -> tuple[Array, Array]:
    """Which of `pixels` (n, 2) hold flux in the non-negative least-squares fit, and how much. The noise is 1."""
    from scipy.optimize import nnls  # slow to import, and most images never come here

    chosen, fluxes, responses = np.zeros(0, int), np.zeros(0), np.zeros((0, len(pixels)))
    for _ in range(_MOST_ROUNDS if len(pixels) else 0):
        left = dirty - fluxes @ responses
        best = int(left.argmax())
        if left[best] < _LOWEST_PEAK or best in chosen:
            break
        trial = np.append(chosen, best)
        responses = np.vstack([responses, psf_between(psf, pixels.T, pixels[[best]].T).T])
        values, vectors = linalg.eigh(responses[:, trial], check_finite=False)
        roots = np.sqrt(np.maximum(values, _RIDGE))  # a gridded PSF is not quite positive definite
        fluxes = nnls(roots[:, None] * vectors.T, dirty[trial] @ vectors / roots, maxiter=100 * len(trial))[0]
        chosen, responses, fluxes = trial[fluxes > 0], responses[fluxes > 0], fluxes[fluxes > 0]
    return chosen, fluxes


def _pixels_near(rows: Array, instrument: Instrument) -> Array:
    """Every pixel of the mask within reach of `rows`, or every few if they are too many."""
    reach = min(_REACH / instrument.longest, max(instrument.shape))
    area = min(len(rows) * np.pi * reach**2, instrument.mask.size)
    step = int(np.ceil(np.sqrt(area / _MOST_PIXELS)))
    around = np.argwhere(np.ones((2 * int(reach / step) + 1,) * 2)) - int(reach / step)
    around = around[np.hypot(*around.T) * step <= reach]
    pixels = step * (np.rint(rows[:, None, CENTRE] / step).astype(int) + around).reshape(-1, 2)
    flat = np.unique(np.ravel_multi_index(tuple(pixels[inside(instrument.mask, pixels)].T), instrument.shape))
    return np.column_stack(np.unravel_index(flat, instrument.shape))


def _clumps(pixels: Array, fluxes: Array, fringe: float) -> Array:
    """One Gaussian for the brightest pixel and its neighbours, then for the brightest of the rest, and so on."""
    rows = [no_components()]
    while len(pixels):
        near = np.hypot(*(pixels - pixels[fluxes.argmax()]).T) <= max(_CLUMP * fringe, 1.5)
        centre = np.average(pixels[near], axis=0, weights=fluxes[near])
        spread = np.cov(pixels[near].T, aweights=fluxes[near], ddof=0) + (_LEAST_WIDTH * fringe) ** 2 * np.eye(2)
        rows.append(np.array([[fluxes[near].sum(), *centre, *spread[np.triu_indices(2)]]]))
        pixels, fluxes = pixels[~near], fluxes[~near]
    return np.vstack(rows)
