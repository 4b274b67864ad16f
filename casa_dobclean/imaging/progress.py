"""How far each plane has come, and why it stopped."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from casa_dobclean.core.endings import Cycle, Ending
from casa_dobclean.deconvolve import State


@dataclass
class Progress:
    state: State = field(default_factory=State)
    iterations: int = 0
    noise: float = 0.0  # Jy/beam
    widths: tuple[float, ...] = ()  # pixels
    retries: int = 0  # after a rise in the misfit
    stop: Ending | None = None
    history: tuple[Cycle, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """What a later run needs in order to go on."""
        return {"state": self.state.to_dict(), "iterations": self.iterations, "widths": list(map(float, self.widths))}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Progress:
        return cls(State.from_dict(stored["state"]), stored["iterations"], widths=tuple(stored["widths"]))
