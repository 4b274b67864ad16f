"""How a plane's cycles went, and why they ended."""

from __future__ import annotations

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from casa_dobclean.core.arrays import Index


class Ending(enum.Enum):
    """Reasons to stop, with tclean's nearest stopcode. A cube reports the first of these that any plane had."""

    USER = 3, "stopped by the user"
    MISFIT = 5, "the misfit would have risen, so the last good model was kept"
    STALLED = 4, "the cycles stopped making progress, or reached their limit"
    UNEXPLAINED = 4, "the fit stalled at a residual that the noise does not explain"
    NMAJOR = 9, "reached nmajor"
    NITER = 1, "reached niter"
    THRESHOLD = 2, "the peak residual is below threshold"
    NSIGMA = 8, "the peak residual is below nsigma times the noise"
    DYNAMIC_RANGE = 8, "reached the dynamic range that the data allow"
    CONVERGED = 8, "no significant emission is left"
    EMPTY_MASK = 7, "the mask is empty"
    NO_DATA = 7, "no data fall in the image's channels"

    def __init__(self, code: int, description: str) -> None:
        self.code, self.description = code, description


@dataclass(frozen=True)
class Cycle:
    """How things stood after one major cycle."""

    cycle: int  # its number
    iterations: int  # components added so far
    peak: float  # Jy/beam in the residual
    flux: float  # Jy in the model
    peak_in_mask: float = 0.0  # Jy/beam
    mask_pixels: int = 0


def merged_history(histories: Mapping[Index, Sequence[Cycle]]) -> list[Cycle]:
    """Of all planes together. The flux is that of the first Stokes plane."""
    merged = []
    for number in sorted({entry.cycle for history in histories.values() for entry in history}):
        latest = {index: _latest(history, number) for index, history in histories.items() if history}
        iterations = sum(entry.iterations for entry in latest.values())
        flux = sum(entry.flux for index, entry in latest.items() if index[0] == 0)
        merged.append(Cycle(number, iterations, max(entry.peak for entry in latest.values()), flux))
    return merged


def _latest(history: Sequence[Cycle], number: int) -> Cycle:
    return next((entry for entry in reversed(history) if entry.cycle <= number), history[0])
