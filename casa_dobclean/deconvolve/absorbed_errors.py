"""Stop a fit to few uv cells that turns calibration errors into emission, which only the visibilities still show."""

from __future__ import annotations

import math

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.problem import Ending, Plane, image_noise
from casa_dobclean.deconvolve.gaussians.fit import Fit, Solution
from casa_dobclean.deconvolve.noise import trust_in
from casa_dobclean.deconvolve.priors import PEDESTAL

_OVERFITTED = 2.0  # errors over the noise that a fit assumed; up to this, hardly any false emission gets in
_LASTING = 0.8  # of the errors at the last pass: emission that the model still lacks falls faster


class AbsorbedErrors(Exception):
    def __init__(self, rms: float, is_certain: bool) -> None:
        """`rms` is in Jy/beam. Unless that `is_certain`, it may be emission that a major cycle will show."""
        self.rms, self.is_certain = rms, is_certain


class ErrorWatch:
    """Its methods raise `AbsorbedErrors`. `amplification` is the image's noise over that of natural weights."""

    def __init__(self, plane: Plane, amplification: float, cells: float) -> None:
        self._plane, self._amplification = plane, amplification
        self._errors = plane.scan_errors if trust_in(cells) < 1 else None
        self._last = math.inf

    def after_a_pass(self, fit: Fit) -> None:
        """Such a fit is slow, so it is stopped as soon as it is plain."""
        if self._errors and len(fit.rows) + len(fit.sketch) >= PEDESTAL.fewest:
            rms, last = self._left_by(fit.model), self._last
            self._last = rms
            if rms > _LASTING * last and rms > _OVERFITTED * self._shown(fit):
                raise AbsorbedErrors(rms, self._errors.is_exact and fit.trusted())

    def at_the_end(self, fit: Solution, model: Array) -> None:
        if not self._errors or fit.stop is Ending.NITER or not model.any():
            return
        is_cut = fit.stop in (Ending.THRESHOLD, Ending.NSIGMA)
        if (rms := self._left_by(model)) > _OVERFITTED * (self._shown(fit) if is_cut else fit.noise_level):
            raise AbsorbedErrors(rms, self._errors.is_exact and fit.stop in (Ending.CONVERGED, Ending.STALLED))

    def _shown(self, fit: Fit | Solution) -> float:
        """Emission that is left jumps between scans too, but it also shows in the image."""
        return max(fit.noise_level, image_noise(fit.residual, self._plane.valid))

    def _left_by(self, model: Array) -> float:
        assert self._errors
        beyond = self._errors.left_by(model)
        return beyond and math.hypot(beyond, self._plane.thermal_noise) * self._amplification
