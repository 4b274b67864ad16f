"""The switch of dictionaries: how far to step along the DoG atoms that the DoB loop found.

The paper adds them as they are, which overshoots: a DoG atom reaches outside its ring. Here the step comes from a
line search. Adding d to the model lowers the weighted misfit by 2 <d, r> − <d, B * d>, in (Jy/beam)², for a
residual r and a beam B.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import lsq_linear

from casa_dobclean.core.arrays import Array

from ..convolve import Convolver

_LONGEST_STEP = 2.0  # times the amplitudes that the DoB loop found
_RIDGE = 1e-4
_FLUX_COST = 0.3  # of the residual's rms: keeps out the wide pedestal that no baseline sees
_TRIM = 2.0


class Descent:
    """A model and its residual, changed only by steps that lower the misfit."""

    def __init__(
        self,
        model: Array,
        residual: Array,
        valid: Array,
        convolver: Convolver,
        positive: bool,
        response: Callable[[Array], Array] | None = None,
    ) -> None:
        self.model, self.residual = model.astype(float), residual.astype(float)
        self._valid, self._convolver, self._positive = valid, convolver, positive
        self._dirty = response or convolver
        self._last_step = np.zeros(model.shape, np.float32)
        # Each column of a half spectrum but the first also stands for its conjugate.
        counted = np.where(convolver.ky > 0, 2, 1) * convolver.transfer.clip(0) / math.prod(convolver.grid)
        self._root_weight = np.sqrt(counted).astype(np.float32)

    def advance(self, proposals: Sequence[Array]) -> float:
        """Step along the best mix of `proposals`, one image per ring, and return the fall in the misfit."""
        rms = float(np.std(self.residual[self._valid]))
        directions = [direction for direction in self._directions(proposals, rms) if direction.any()]
        if not directions:
            return 0.0
        step = self._mix(directions, _FLUX_COST * rms * self._positive)
        if self._positive:
            step = np.maximum(step, -self.model.clip(0))  # the projection to positive flux
        return self._line_search(step)

    def _directions(self, proposals: Sequence[Array], rms: float) -> list[Array]:
        moves = [proposal * self._valid for proposal in proposals]
        if not self._positive:
            return [*moves, *(-move for move in moves), self._last_step]
        # Projecting after the search would undo it, so each proposal is projected first. What reshapes the flux
        # that is there, and what adds flux beyond it, get separate step lengths.
        held = (self.model.clip(0) * self._valid).astype(np.float32)
        reshaping = [move.clip(-held, held) for move in (*moves, self._last_step)]
        adding = [(move - held).clip(0) for move in moves]
        faint = np.minimum(held, np.float32(_TRIM * rms / self._convolver.transfer.max()))
        return [*reshaping, *adding, -faint, held, -held]

    def _mix(self, directions: Sequence[Array], flux_cost: float) -> Array:
        """The sum of `directions`, with lengths from 0 to `_LONGEST_STEP`, that lowers the misfit most."""
        spectra = np.empty((len(directions), *self._root_weight.shape), np.complex64)
        for spectrum, direction in zip(spectra, directions, strict=True):
            spectrum[:] = self._convolver.spectrum(direction / abs(direction).max()) * self._root_weight
        flat = spectra.reshape(len(directions), -1).view(np.float32)
        gram = (flat @ flat.T).astype(float)
        norms = np.sqrt(np.diag(gram)).clip(1e-30)
        sizes = norms * [float(abs(direction).max()) for direction in directions]
        slopes = np.array([np.vdot(direction, self.residual - flux_cost) for direction in directions]) / sizes
        scale = float(abs(slopes).max()) or 1.0  # the solver's tolerance is absolute
        lower = np.linalg.cholesky(gram / np.outer(norms, norms) + _RIDGE * np.eye(len(gram)))
        bounds = (0, _LONGEST_STEP * sizes / scale)
        lengths = lsq_linear(lower.T, np.linalg.solve(lower, slopes / scale), bounds, "bvls").x * scale / sizes
        return np.asarray(sum(length * direction for length, direction in zip(lengths, directions, strict=True)))

    def _line_search(self, step: Array) -> float:
        response = self._dirty(step) * self._valid
        slope, curvature = float(np.vdot(step, self.residual)), float(np.vdot(step, response))
        if slope <= 0 or curvature <= 0:
            self._last_step[:] = 0
            return 0.0
        length = slope / curvature
        if self._positive:
            length = min(length, 1.0)  # a longer step could make flux negative
        self.model += length * step
        self.residual -= length * response
        self._last_step = (length * step).astype(np.float32)
        return length * (2 * slope - length * curvature)
