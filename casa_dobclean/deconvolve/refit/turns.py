"""Gaussians and the smooth field take turns, each on what the other leaves."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from casa_dobclean.core.arrays import Array

from ..problem import Settings, Stop
from .field.cooling import Smoothed, fit_field
from .fit import Fit, Solution, is_significant
from .instrument import Instrument
from .outline import outline
from .patch import misfit_fall
from .reach import Reach
from .richness import are_points, in_intricate_islands, stand_on
from .ringing import drawn
from .shapes import FLUX

_ROUNDS = 3  # of the field between two passes: it grows slowly into empty sky, where the bands find emission at once
_PASSES = 1, 2  # of the Gaussians, while the field cools and once it has settled
_MOST_TURNS = 16  # the deepest skies settle in half as many
_ANCHORED_ROUNDS = 20  # at most; it takes about ten to cool from an outline to the noise
_AS_GOOD = 3.0  # chi-squared for each Gaussian, whose six numbers take about twice that from the noise
_NOT_EMISSION = 0.5  # the share of the scatter that counts as errors; a correction adds no source, so it can be bold
_UNEXPLAINED = 1.2  # the residual's scatter over its thermal noise, beyond what chance gives


class Turns:
    """The model is `fit.rows` plus `pixels` [x, y] in Jy/pixel. `sketch` is the Gaussians that the field replaced."""

    def __init__(
        self, fit: Fit, instrument: Instrument, reach: Reach, settings: Settings, pixels: Array | None, sketch: Array
    ) -> None:
        self._fit, self._instrument, self._reach, self._settings = fit, instrument, reach, settings
        self.pixels, fit.sketch = pixels, sketch

    @property
    def sketch(self) -> Array:
        return self._fit.sketch

    def run(self, finished: bool) -> Solution:
        fit = self._fit
        solution = fit.solution(None) if len(self.sketch) else fit.run(finished)
        if not (fit.is_rich or len(self.sketch)):
            return solution
        field, best = None, -math.inf
        for _ in range(_MOST_TURNS):
            field = self._hand_over(field)
            saved = fit.saved
            if fit.is_deep_enough(fit.residual) or (field.is_settled and not fit.trusted()):
                return replace(fit.solution(fit.limit()), freedom=field.freedom)
            solution = fit.run(finished=False, passes=_PASSES[field.is_settled])
            if solution.stop in (Stop.NITER, Stop.THRESHOLD, Stop.NSIGMA):
                break
            by_gaussians, by_both = (
                is_significant((fit.saved - since) / field.noise**2, len(fit.rows), field.freedom)
                for since in (saved, best)  # the field may undo what the Gaussians did, turn after turn
            )
            best = max(best, fit.saved)
            if not by_both or (field.is_settled and not by_gaussians):
                if not fit.trusted():
                    return replace(fit.solution(None), freedom=field.freedom)
                is_stuck = solution.stop is Stop.STALLED and fit.excess(fit.residual) > _UNEXPLAINED
                solution = replace(solution, stop=Stop.STALLED if is_stuck else Stop.CONVERGED)
                break
        else:
            solution = replace(solution, stop=Stop.STALLED if fit.trusted() else None)
        return replace(solution, freedom=field.freedom if field else 0.0)

    def trim(self) -> bool:
        """Take from a start model what the data contradict, and say whether there was any."""
        assert self.pixels is not None
        fit, start = self._fit, self.pixels
        field = self._solved(start, fit.residual, None, _ANCHORED_ROUNDS, anchored=True)
        trimmed = np.minimum(field.sky, start) if self._settings.positive else field.sky
        if not self._pays(field, start, fit.residual):
            return False
        fit.take(fit.rows, fit.residual - self._instrument.dirty(trimmed - start), trimmed - start)
        self.pixels = trimmed
        return True

    def drop(self) -> None:
        """Give up a start model."""
        assert self.pixels is not None
        self._fit.take(self._fit.rows, self._fit.residual + self._instrument.dirty(self.pixels), -self.pixels)
        self.pixels = None

    def flux(self, solution: Solution) -> float:
        return float(solution.rows[:, FLUX].sum() + (0 if self.pixels is None else self.pixels.sum()))

    def from_outline(self, solution: Solution) -> Solution | None:
        """For an intricate source and few uv cells: the field nearest to its outline, if that fits as well.

        So few data let single Gaussians stray far from the source, where the outline gives the field little room.
        """
        rows, instrument = solution.rows, self._instrument
        rich = self._can_dissolve(rows) & in_intricate_islands(rows, instrument.beam_variance)
        if not (self._settings.positive and rich.any()) or self.pixels is not None:
            return None
        sky = self._resolved(rows)
        plain = outline(sky, 1 / instrument.longest) * instrument.mask
        residual = solution.residual - instrument.dirty(plain - sky)
        field = self._solved(plain, residual, None, _ANCHORED_ROUNDS, anchored=True, is_rough=True)
        fall = misfit_fall(solution.residual, field.residual, field.sky - sky, solution.noise_level)
        return _corrected(solution, field, sky) if fall > -_AS_GOOD * len(rows) else None

    def touched_up(self, solution: Solution) -> Solution:
        """If a few Gaussians have ended above the noise: with the field's correction, where that is worth having."""
        if (
            len(self.sketch)
            or solution.stop is not Stop.CONVERGED
            or self._fit.excess(solution.residual) < _UNEXPLAINED
        ):
            return solution
        sky = self._resolved(solution.rows)
        field = self._solved(sky, solution.residual, None, _ANCHORED_ROUNDS, anchored=True, is_bold=True)
        return _corrected(solution, field, sky) if self._pays(field, sky, solution.residual) else solution

    def _hand_over(self, last: Smoothed | None) -> Smoothed:
        """Turn the resolved Gaussians of rich islands into pixels, and solve for those."""
        fit, instrument = self._fit, self._instrument
        allowed = self._can_dissolve(fit.rows)
        rich = allowed & in_intricate_islands(fit.rows, instrument.beam_variance)
        dissolving = rich | (allowed & stand_on(fit.rows, self._with_pixels(fit.rows[rich]), instrument))
        gone = fit.rows[dissolving]
        sky, before = self._with_pixels(gone), instrument.draw(gone) + (0 if self.pixels is None else self.pixels)
        field = self._solved(sky, fit.residual - instrument.dirty(sky - before), last, _ROUNDS)
        fit.take(fit.rows[~dissolving], field.residual, field.sky - before)
        fit.noise_level = field.noise
        self.pixels, fit.sketch = field.sky, np.vstack([self.sketch, gone])
        return field

    def _can_dissolve(self, rows: Array) -> Array:
        has_the_sign = (rows[:, FLUX] > 0) | (not self._settings.positive)
        return np.asarray(has_the_sign & self._reach.kept(rows))

    def _resolved(self, rows: Array) -> Array:
        return self._with_pixels(rows[self._can_dissolve(rows) & ~are_points(rows, self._instrument.beam_variance)])

    def _with_pixels(self, rows: Array) -> Array:
        sky = drawn(rows, self._instrument, self._settings.positive, math.inf)
        return sky if self.pixels is None else np.asarray(sky + self.pixels, np.float32)

    def _solved(
        self,
        sky: Array,
        residual: Array,
        last: Smoothed | None,
        rounds: int,
        anchored: bool = False,
        is_bold: bool = False,
        is_rough: bool = False,
    ) -> Smoothed:
        fit = self._fit
        share, floor = (_NOT_EMISSION, 0.0) if is_bold else (1.0, fit.scan_errors)
        return fit_field(
            sky,
            residual,
            self._instrument,
            anchored=anchored,
            positive=self._settings.positive,
            last=last,
            rounds=rounds,
            is_resumed=len(self.sketch) > 0,
            is_rough=is_rough,
            least_noise=fit.least_noise,
            noise_of=lambda left: max(fit.errors_of(left, share), floor),
            is_deep_enough=fit.is_deep_enough,
        )

    @staticmethod
    def _pays(field: Smoothed, sky: Array, residual: Array) -> bool:
        fall = misfit_fall(residual, field.residual, field.sky - sky, field.noise)
        return is_significant(fall - field.freedom)  # each number that it decides would save 1 of mere noise


def _corrected(solution: Solution, field: Smoothed, sky: Array) -> Solution:
    change = field.sky - sky
    saved = solution.saved + misfit_fall(solution.residual, field.residual, change, field.noise) * field.noise**2
    return replace(solution, residual=field.residual, saved=saved, freedom=field.freedom, correction=change)
