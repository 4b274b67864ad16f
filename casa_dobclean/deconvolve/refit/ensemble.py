"""Several fits for an array with few uv cells, where one unlucky early choice can lead to a false image.

Each fit starts from the dictionary turned by another angle. Those that do about equally well are averaged, which
fits the data no worse and keeps what they agree on.
"""

from __future__ import annotations

import numpy as np

from ..dictionary.atoms import Dictionary, build_dictionary
from ..problem import Stop
from . import prior
from .fit import Solution
from .shapes import FLUX

FEW_CELLS = 120  # independent uv cells: about as many numbers as twenty Gaussians have
_FITS = 4  # their mean halves the error that chance choices leave
_PER_COMPONENT = 10.0  # chi-squared: about what six free numbers take from the noise, and a margin


def turned(dictionary: Dictionary, first_angle: float) -> list[Dictionary]:
    step = np.pi / dictionary.nangles / _FITS
    return [build_dictionary(dictionary.widths, dictionary.nangles, first_angle + i * step) for i in range(1, _FITS)]


def combined(solutions: list[Solution]) -> Solution:
    solutions = [each for each in solutions if each.stop is Stop.CONVERGED]
    noise = min(solution.noise_level for solution in solutions)

    def score(each: Solution) -> float:
        flux = float(np.abs(each.rows[:, FLUX]).sum())
        return -each.saved / noise**2 + prior.FAINT * flux / noise + _PER_COMPONENT * len(each.rows)

    best = min(solutions, key=score)
    good = [each for each in solutions if score(each) <= score(best) + _PER_COMPONENT * len(best.rows)]
    rows = np.vstack([each.rows for each in good])
    rows[:, FLUX] /= len(good)
    residual = np.mean([each.residual for each in good], axis=0)
    return Solution(rows, residual, best.stop, best.added, best.saved, noise)
