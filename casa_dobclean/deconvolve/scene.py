"""The seam between the imaging loop and the minor cycle.

A scene is a list of planes that see one sky, each through its own response. The loop asks for a step in all of them at
once, and keeps or undoes them together, by their summed misfit.
"""

from __future__ import annotations

from collections.abc import Sequence

from .minor import minor_cycle
from .problem import Plane, Settings, State, Step


def fit_scene(planes: Sequence[Plane], settings: Sequence[Settings], states: Sequence[State]) -> list[Step]:
    """One minor cycle, with a step for each plane."""
    return [minor_cycle(*each) for each in zip(planes, settings, states, strict=True)]
