"""How large the errors are, and so how much chi-squared a new island of emission must save to be believed.

Thermal noise is the least that they can be. Calibration errors add to it, unevenly across the uv plane, so the
rest is measured in the DoB bands. Emission not yet modelled counts as noise too, which makes early passes cautious.

The chi-squared that a Gaussian must save to be believed.

The test has two strengths. Where the model is already about as bright as the Gaussian, it only refines emission
that is believed, and a small saving will do. One that stands alone must reach 5 sigma of all the errors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.deconvolve.gaussians.bands import Band
from casa_dobclean.deconvolve.gaussians.shapes import MOMENTS

_WORST_CALIBRATION = 0.3  # a band's scatter beyond this share of the model's own signal there is emission
_UNEVEN = 2.5  # how much larger a share of the signal errors may be in one band than in the typical one
_CHANCE = 1.2  # a band's scatter over its thermal noise, which its few samples can reach by chance
_ENOUGH_CELLS = 600  # with fewer independent uv cells, the scatter tells errors from emission only in part
_ENOUGH_FOR_ISLANDS = 200  # a false island does more harm than a false detail
_HIDDEN = 0.6  # with few cells the model absorbs errors that the residual would show; allow this much of them
_OVERSTATED = 3.0  # a thermal noise this far above the scatter cannot be right


@dataclass(frozen=True)
class Noise:
    level: float  # Jy/beam: the unit of chi-squared
    least: float  # Jy/beam: what `level` would be with thermal noise alone
    in_bands: Array  # Jy/beam, with the errors that are not white
    weights: Array  # each band's share of the imaging weight
    centres: Array  # (2, bands): a typical uv point of each
    for_details: float  # the share of those errors that counts against a detail of believed emission

    def excess(self, rows: Array) -> Array:
        """The variance that each of `rows` meets, over that of `level`: the bands', in the mix that its shape sees."""
        kx, ky = 2 * np.pi * self.centres
        exponent = rows[:, MOMENTS] @ np.array([kx * kx, 2 * kx * ky, ky * ky])
        share = self.weights * np.exp(exponent.min(axis=1, keepdims=True) - exponent)
        return np.asarray((share @ (self.in_bands / self.level) ** 2) / share.sum(axis=1))


def measure(bands: list[Band], modelled: Array, thermal: float, floor: float, cells: float) -> Noise:
    """`modelled` is the model's rms in each band; `thermal` is the natural-weight noise, or 0 if unknown."""
    scatter = np.array([band.scatter for band in bands])
    weights = np.array([band.filter.weight for band in bands])
    centres = np.array([band.filter.centre for band in bands]).T
    amplification = np.array([band.filter.amplification for band in bands])
    votes = np.sqrt(weights) * np.hypot(*centres)  # long baselines have the most cells and the least emission
    typical = _weighted_median(scatter, votes)
    trust = trust_in(cells)
    if thermal:
        usual = _weighted_median(amplification, votes)
        thermal = min(thermal, _OVERSTATED * typical / usual)
        least = thermal * usual
        level = max(floor, least * (1 + _HIDDEN * (1 - trust) ** 2), typical * math.sqrt(trust))
        white = thermal * amplification
    else:
        least, level = 0.0, max(floor, typical)
        white = np.full(len(bands), typical)
    caution = min(1, cells / _ENOUGH_FOR_ISLANDS)
    excess = caution * np.maximum(scatter**2 - (_CHANCE * white) ** 2, 0)
    # Calibration errors are a similar share of the signal in every band. What stands far above that is emission.
    share = _weighted_median(scatter / np.maximum(modelled, 1e-3 * level), np.sqrt(weights))
    variance = white**2 + np.minimum(excess, (min(_UNEVEN * share, _WORST_CALIBRATION) * modelled) ** 2)
    return Noise(level, least, np.maximum(level, np.sqrt(variance)), weights, centres, trust / caution)


def trust_in(cells: float) -> float:
    """How far the scatter counts as errors: no component can save more than all of a residual with few cells holds."""
    return min(1, cells / _ENOUGH_CELLS)


def _weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values, kind="stable")
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])


TO_JOIN, TO_STAY = 7.0, 4.0  # noise gives one proposal in a hundred 7; less to stay, so as to settle
_TO_JOIN_ALONE, _TO_STAY_ALONE = 25.0, 20.0  # less to stay, so that a marginal island does not come and go
_LENIENCE = 0.65  # the power of the errors beyond white noise that a Gaussian among others must overcome
EMBEDDED = 0.35  # the others' brightness over the Gaussian's own, above which it is among them


def to_join(rows: Array, noise: Noise) -> tuple[Array, Array]:
    """For each of `rows`: among others, and alone."""
    among_others, alone = _errors(rows, noise)
    return TO_JOIN * among_others, _TO_JOIN_ALONE * alone


def to_stay(rows: Array, noise: Noise) -> tuple[Array, Array]:
    among_others, alone = _errors(rows, noise)
    return TO_STAY * among_others, _TO_STAY_ALONE * alone


def _errors(rows: Array, noise: Noise) -> tuple[Array, Array]:
    excess = noise.excess(rows)
    return np.maximum(excess * noise.for_details, 1) ** _LENIENCE, excess


_OF_PEAK = 0.05  # the PSF's error is a worst case; at least this much of it acts as an rms
_PSF_OFFSET = 5e-5, 0.025  # the mean error of a PSF over a wide area: at most, and as a share of its worst
_MUCH_FLUX = 0.02  # of the model's; less cannot run away before the next major cycle


def total_flux(model: Array) -> float:
    return float(np.abs(model).sum(dtype=np.float64))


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
