"""How far each plane has come, and why it stopped."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field
from typing import Any

from casa_dobclean.deconvolve.problem import State, Stop


class Ending(enum.Enum):
    """Reasons to stop, with tclean's nearest stopcode. A cube reports the first of these that any plane had."""

    USER = 3, "stopped by the user"
    MISFIT = 5, "the misfit would have risen, so the last good model was kept"
    STALLED = 4, "did not converge in 100 major cycles"
    NMAJOR = 9, "reached nmajor"
    NITER = 1, Stop.NITER.value
    THRESHOLD = 2, Stop.THRESHOLD.value
    NSIGMA = 8, Stop.NSIGMA.value
    CONVERGED = 8, Stop.CONVERGED.value
    EMPTY_MASK = 7, Stop.EMPTY_MASK.value
    NO_DATA = 7, "no data fall in the image's channels"

    def __init__(self, code: int, description: str) -> None:
        self.code, self.description = code, description


@dataclass
class Progress:
    state: State = field(default_factory=State)
    iterations: int = 0
    noise: float = 0.0  # Jy/beam
    widths: tuple[float, ...] = ()  # pixels
    retries: int = 0  # after a rise in the misfit
    stop: Ending | None = None
    history: list[dict[str, float]] = field(
        default_factory=list
    )  # after each major cycle: cycle, iterations, peak, flux

    def to_dict(self) -> dict[str, Any]:
        """What a later run needs in order to go on."""
        return {"state": self.state.to_dict(), "iterations": self.iterations, "widths": list(map(float, self.widths))}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Progress:
        return cls(State.from_dict(stored["state"]), stored["iterations"], widths=tuple(stored["widths"]))
