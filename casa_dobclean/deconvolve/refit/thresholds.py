"""The chi-squared that a Gaussian must save to be believed.

The test has two strengths. Where the model is already about as bright as the Gaussian, it only refines emission
that is believed, and a small saving will do. One that stands alone must reach 5 sigma of all the errors.
"""

from __future__ import annotations

import numpy as np

from casa_dobclean.core.arrays import Array

from .noise import Noise

TO_JOIN, TO_STAY = 7.0, 4.0  # noise gives one proposal in a hundred 7; less to stay, so as to settle
_TO_JOIN_ALONE, _TO_STAY_ALONE = 25.0, 20.0  # less to stay, so that a marginal island does not come and go
_LENIENCE = 0.65  # the power of the errors beyond white noise that a Gaussian among others must overcome
EMBEDDED = 0.35  # the others' brightness over the Gaussian's own, above which it is among them


def to_join(rows: Array, noise: Noise) -> tuple[Array, Array]:
    """For each of `rows`: among others, and alone."""
    among_others, alone = _errors(rows, noise)
    return TO_JOIN * among_others, _TO_JOIN_ALONE * alone


def to_stay(rows: Array, noise: Noise) -> tuple[Array, Array]:
    among_others, alone = _errors(rows, noise)
    return TO_STAY * among_others, _TO_STAY_ALONE * alone


def _errors(rows: Array, noise: Noise) -> tuple[Array, Array]:
    excess = noise.excess(rows)
    return np.maximum(excess * noise.for_details, 1) ** _LENIENCE, excess
