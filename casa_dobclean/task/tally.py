"""The few figures of a finished plane that the end of a run needs, so that a block can take them where it runs."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from casa_dobclean.casa.grid import Index
from casa_dobclean.casa.images import Images
from casa_dobclean.task.job import state_key


@dataclass(frozen=True)
class Tally:
    flux: float  # Jy in the model
    rms: float  # Jy/beam in the residual
    is_empty: bool
    key: str  # under which the plane's components are stored

    @classmethod
    def of(cls, images: Images, index: Index, in_cube: Index) -> Tally:
        model, residual = images.read(".model", index), images.read(".residual", index)
        residual = residual[images.unmasked(".residual", index)]
        rms = math.sqrt(np.mean(residual**2)) if residual.size else 0.0
        return cls(float(model.sum()), rms, not model.any(), state_key(in_cube, model))
