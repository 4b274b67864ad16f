"""How large the errors are, and so what a Gaussian must save, and what its flux costs.

Thermal noise is the least that they can be. Calibration errors add to it, unevenly across the uv plane, so the
rest is measured in the DoB bands. Emission not yet modelled counts as noise too, which makes early passes cautious.

Imaging weights other than natural ones shrink the chi-squared of the baselines that they weigh down. Thresholds and
prices shrink with it, so that the weighting does not decide how much wide emission the model holds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.deconvolve.flux import total_flux
from casa_dobclean.deconvolve.gaussians.bands import Band
from casa_dobclean.deconvolve.gaussians.shapes import MOMENTS, decay
from casa_dobclean.deconvolve.priors import DIFFUSE, GAUSSIANS, PEDESTAL

_WORST_CALIBRATION = 0.3  # a band's scatter beyond this share of the model's own signal there is emission
_UNEVEN = 2.5  # how much larger a share of the signal errors may be in one band than in the typical one
_CHANCE = 1.2  # a band's scatter over its thermal noise, which its few samples can reach by chance
_ENOUGH_CELLS = 600  # with fewer independent uv cells, the scatter tells errors from emission only in part
_ENOUGH_FOR_ISLANDS = 200  # a false island does more harm than a false detail
_HIDDEN = 0.6  # with few cells the model absorbs errors that the residual would show; allow this much of them
_NEARLY_THERMAL = 1.6  # scatter over thermal noise; the sidelobes of a 12σ point give this much in a snapshot
OVERSTATED = 3.0  # a thermal noise this far above the scatter cannot be right


@dataclass(frozen=True)
class Noise:
    level: float  # Jy/beam: the unit of chi-squared
    least: float  # Jy/beam: what `level` would be with thermal noise alone
    for_details: float  # the share of the errors beyond `level` that counts against a detail of believed emission
    pedestal: float  # Jy/beam: twice the residual that it takes to draw flux into the model, on top of its usual price
    # One value for each band:
    in_bands: Array  # Jy/beam, with the errors that are not white
    thermal: Array  # Jy/beam
    scatter: Array  # Jy/beam, as the residual has it
    emphasis: Array  # its imaging weight over its natural weight, as a share of the long baselines'; at most 1
    weights: Array  # its share of the imaging weight
    centres: Array  # (2, bands): a typical uv point

    def flux_price(self, rows: Array) -> Array:
        """The chi-squared that each of `rows` pays for a flux of `level`."""
        price = float(np.interp((self.least / self.level) ** 2, (0, 1), GAUSSIANS.flux_price))
        return (price + self.pedestal / self.level) * self._met(rows, self.emphasis)

    def diffuse_price(self, noise: float, extrapolation: float) -> float:
        """The same for the diffuse component at that `noise`, in a model of `extrapolation` times its measured flux."""
        price = float(np.interp((self.least / noise) ** 2, (0, 1), DIFFUSE.flux_price))
        price += _pedestal(self.least, extrapolation) / noise
        return price * float(self.emphasis[np.hypot(*self.centres).argmin()])

    def to_join(self, rows: Array) -> tuple[Array, Array]:
        """The chi-squared that each of `rows` must save: as a detail of believed emission, and alone."""
        among_others, alone = self._errors(rows)
        return GAUSSIANS.to_join * among_others, GAUSSIANS.to_join_alone * alone

    def to_stay(self, rows: Array) -> tuple[Array, Array]:
        among_others, alone = self._errors(rows)
        return GAUSSIANS.to_stay * among_others, GAUSSIANS.to_stay_alone * alone

    @property
    def unexplained(self) -> float:
        """Jy²/beam²: the residual's variance beyond what thermal noise gives by chance."""
        return float(np.average(_beyond_chance(self.scatter, self.thermal), weights=self.weights))

    @property
    def is_nearly_thermal(self) -> bool:
        """Whether most baselines show no errors."""
        return self.least > 0 and _weighted_median(self.scatter / self.thermal, self.weights) < _NEARLY_THERMAL

    def variance_met(self, rows: Array) -> Array:
        """Jy²/beam² for each of `rows`, if all the scatter that chance does not explain is errors."""
        return self._met(rows, self.thermal**2 + _beyond_chance(self.scatter, self.thermal))

    def _errors(self, rows: Array) -> tuple[Array, Array]:
        excess, emphasis = self._met(rows, (self.in_bands / self.level) ** 2), self._met(rows, self.emphasis)
        among_others = emphasis * np.maximum(excess / emphasis * self.for_details, 1) ** GAUSSIANS.lenience
        # A band's emphasis is only the mean over its baselines, and a false source does more harm than a false detail.
        return among_others, np.maximum(excess, np.sqrt(emphasis))

    def _met(self, rows: Array, by_band: Array) -> Array:
        """The mean of `by_band`, in the mix that the shape of each of `rows` sees."""
        exponent = 2 * decay(rows[:, MOMENTS], self.centres)
        share = self.weights * np.exp(exponent.min(axis=1, keepdims=True) - exponent)
        return np.asarray(share @ by_band / share.sum(axis=1))


def measure(
    bands: list[Band], modelled: Array, extrapolation: float, thermal: float, floor: float, cells: float, is_bold: bool
) -> Noise:
    """`modelled` is the model's rms in each band; `thermal` is the natural-weight noise, or 0 if unknown.

    If it `is_bold`, only errors that show on most baselines count, and the rest is taken for emission.
    """
    scatter = np.array([band.scatter for band in bands])
    weights = np.array([band.filter.weight for band in bands])
    centres = np.array([band.filter.centre for band in bands]).T
    amplification = np.array([band.filter.amplification for band in bands])
    votes = np.sqrt(weights) * np.hypot(*centres)  # long baselines have the most cells and the least emission
    typical, usual = _weighted_median(scatter, votes), _weighted_median(amplification, votes)
    trust = trust_in(cells)
    if thermal:
        thermal = min(thermal, OVERSTATED * typical / usual)
        least = thermal * usual
        hidden = 0.0 if is_bold else _HIDDEN * (1 - trust) ** 2
        level, white = max(floor, least * (1 + hidden), typical * math.sqrt(trust)), thermal * amplification
    else:
        least, level = 0.0, max(floor, typical)
        white = np.full(len(bands), typical)
    emphasis = np.minimum(amplification / usual, 1) ** 2
    caution = min(1, cells / _ENOUGH_FOR_ISLANDS)
    excess = caution * _beyond_chance(scatter, white) * (not is_bold)
    # Calibration errors are a similar share of the signal in every band. What stands far above that is emission.
    share = _weighted_median(scatter / np.maximum(modelled, 1e-3 * level), np.sqrt(weights))
    variance = white**2 + np.minimum(excess, (min(_UNEVEN * share, _WORST_CALIBRATION) * modelled) ** 2)
    in_bands = np.sqrt(np.maximum(np.maximum(level**2 * emphasis, floor**2), variance))
    return Noise(
        level,
        least,
        trust / caution,
        _pedestal(least, extrapolation),
        in_bands,
        white,
        scatter,
        emphasis,
        weights,
        centres,
    )


def _beyond_chance(scatter: Array, thermal: Array) -> Array:
    return np.asarray(np.maximum(scatter**2 - (_CHANCE * thermal) ** 2, 0))


def _pedestal(thermal: float, extrapolation: float) -> float:
    """It follows the thermal noise and not the residual, or the emission that it holds back would raise it."""
    return PEDESTAL.price * max(extrapolation - PEDESTAL.free, 0) * thermal


def trust_in(cells: float) -> float:
    """How far the scatter counts as errors: no component can save more than all of a residual with few cells holds."""
    return min(1, cells / _ENOUGH_CELLS)


def _weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values, kind="stable")
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])


_OF_PEAK = 0.05  # the PSF's error is a worst case; at least this much of it acts as an rms
_PSF_OFFSET = 5e-5, 0.025  # the mean error of a PSF over a wide area: at most, and as a share of its worst
_MUCH_FLUX = 0.02  # of the model's; less cannot run away before the next major cycle


def lasting_error(dirty: Array, psf_error: float) -> float:
    """The rms error, in Jy/beam, of a `dirty` image that was made with the PSF."""
    return psf_error * _OF_PEAK * float(np.abs(dirty).max())


@dataclass(frozen=True)
class PsfError:
    first_residual: Array  # as the major cycle left it
    first_flux: float
    psf_error: float
    cells: float  # independent ones in the uv plane

    def rms(self, residual: Array) -> float:
        subtracted = residual - self.first_residual
        peak, rms = float(np.abs(subtracted).max()), float(subtracted.std(dtype=np.float64))
        # With few cells, errors outside the PSF's range are easily mistaken for emission that the array cannot see.
        return self.psf_error * max(_OF_PEAK * peak, rms / math.sqrt(trust_in(self.cells)))

    def explains(self, model: Array, change: Array, dirty_change: Array, saved: float) -> bool:
        """Whether `change` adds flux that the array hardly sees, and `saved` no more misfit than PSF errors could.

        Such flux feeds on its own errors, without end. A major cycle clears them, and real emission then comes back.
        """
        before = total_flux(model)
        added = total_flux(model + change) - before
        if added <= _MUCH_FLUX * before:
            return False
        seen = float((dirty_change * change).sum(dtype=np.float64))
        offset = min(_PSF_OFFSET[0], _PSF_OFFSET[1] * self.psf_error)
        return seen <= 0 or saved < 2 * offset * added * (before - self.first_flux)
