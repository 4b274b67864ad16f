"""The seam between the imaging loop and the minor cycle.

A scene is a list of planes that see one sky, each through its own response. The loop asks for a step in all of them at
once, and keeps or undoes them together, by their summed misfit. `fit_scene` is a minor cycle. `fit_together` is the
last step of a scene of channels and Stokes planes, once each has converged by itself.
"""

from __future__ import annotations

from collections.abc import Sequence

from casa_dobclean.core.problem import Plane, Settings, State, Step
from casa_dobclean.deconvolve.joint.together import fit_together
from casa_dobclean.deconvolve.minor import minor_cycle
from casa_dobclean.deconvolve.spectra import fit_terms
from casa_dobclean.operators.hessian import Response

__all__ = ["fit_scene", "fit_together"]


def fit_scene(
    planes: Sequence[Plane], settings: Sequence[Settings], states: Sequence[State], terms: Response | None = None
) -> list[Step]:
    """One minor cycle, with a step for each plane. With `terms`, the planes are the Taylor terms of that response."""
    if terms is not None:
        return fit_terms(planes, settings[0], states, terms)
    return [minor_cycle(*each) for each in zip(planes, settings, states, strict=True)]
