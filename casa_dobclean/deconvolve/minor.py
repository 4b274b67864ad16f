"""One minor cycle on one plane, by the method that the settings ask for."""

from __future__ import annotations

from casa_dobclean.core.endings import Ending
from casa_dobclean.core.problem import Plane, Settings, State, Step, image_noise
from casa_dobclean.deconvolve.refit import refit_cycle
from casa_dobclean.dobclean.cycle import published_cycle
from casa_dobclean.dobclean.dictionary import build_dictionary, widths_from_gaps


def minor_cycle(plane: Plane, settings: Settings, state: State) -> Step:
    widths = settings.widths or widths_from_gaps(plane.uv, plane.residual.shape, settings.nangles)
    dictionary = build_dictionary(widths, settings.nangles, plane.beam_angle)
    stop = _reason_not_to_start(plane)
    if stop:
        return Step(plane.model, state, False, stop, 0, image_noise(plane.residual, plane.valid), dictionary.widths)
    return (refit_cycle if settings.refit else published_cycle)(plane, settings, state, dictionary)


def _reason_not_to_start(plane: Plane) -> Ending | None:
    if not (plane.mask & plane.valid).any():
        return Ending.EMPTY_MASK
    if not (plane.uv.size and plane.psf.any() and plane.residual.any()):
        return Ending.CONVERGED
    return None
