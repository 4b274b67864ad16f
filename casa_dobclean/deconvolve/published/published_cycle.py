"""DoB-CLEAN as Müller & Lobanov (2023) describe it: the minor cycle of `refit=False`.

Each pass decomposes the residual afresh, cleans the bands with DoB atoms, and switches those to DoG atoms.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from casa_dobclean.core.arrays import Array

from ..convolve import Convolver
from ..dictionary.atoms import Dictionary
from ..problem import Plane, Settings, State, Step, Stop
from ..statistics import image_noise, robust_rms
from .rings import PlacedAtom, Ring, build_rings
from .switch import Descent

_DEPTH = 0.5  # a pass cleans down to this fraction of the best score
_CLEAREST = 0.7  # and takes any peak within this fraction of the best signal-to-noise ratio
_FAINTEST = 1.5  # band noises
_MOST_PER_RING = 20
_MOST_PASSES = 25  # between major cycles
_SIGNIFICANT = 5.0  # band noises
_FIRST_MARGIN = 1.2
_WORTHWHILE = 1.0  # units of chi-squared that a pass must gain, on average
_MEMORY = 0.6  # of that running average
_WORST_WEIGHTING = 4.0  # band noise over its value for natural weights
_DYNAMIC_RANGE = 1e5


def published_cycle(plane: Plane, settings: Settings, state: State, dictionary: Dictionary) -> Step:
    """Clean `plane` as deep as its PSF can be trusted."""
    convolver = Convolver(plane.psf, plane.residual.shape)
    mask = plane.mask & plane.valid
    rings = build_rings(dictionary, convolver, mask)
    descent = Descent(plane.model, plane.residual, plane.valid, convolver, settings.positive, plane.response)
    first_peak = _peak(plane.residual, mask)
    dirty_peak, recent_gain = state.dirty_peak or first_peak, state.recent_gain
    floor = max(plane.thermal_noise, dirty_peak / _DYNAMIC_RANGE)
    iterations, changed = 0, False
    stop = _limit_reached(plane.residual, plane, settings)
    for _ in range(0 if stop else _MOST_PASSES):
        spectrum = convolver.spectrum(descent.residual)
        bands = [ring.bands(spectrum) for ring in rings]
        if not _holds_emission(rings, bands, floor, plane.thermal_noise, first=not descent.model.any()):
            stop = Stop.CONVERGED
            break
        found = select(rings, bands, floor, settings.gain, settings.niter - iterations)
        fall = descent.advance([_dog_image(ring, parts, convolver) for ring, parts in found.items()])
        changed |= fall > 0
        iterations += sum(map(len, found.values())) if fall else 0
        gained = fall / max(floor, image_noise(descent.residual, plane.valid)) ** 2
        recent_gain = (
            _MEMORY * min(math.inf if recent_gain is None else recent_gain, 100 * _WORTHWHILE) + (1 - _MEMORY) * gained
        )
        if iterations >= settings.niter or recent_gain < _WORTHWHILE:
            stop = Stop.NITER if iterations >= settings.niter else Stop.CONVERGED
            break
        too_deep = _peak(descent.residual, mask) < settings.psf_error * first_peak
        if too_deep or _limit_reached(descent.residual, plane, settings):
            break  # the next call judges the limit on the major cycle's residual
    if stop is Stop.CONVERGED:
        recent_gain = None  # a later call has another mask or model, and starts its own average
    noise = max(plane.thermal_noise, image_noise(descent.residual, plane.valid))
    state = State(dirty_peak=dirty_peak, recent_gain=recent_gain)
    return Step(descent.model, state, changed, stop, iterations, noise, dictionary.widths)


def select(
    rings: Sequence[Ring], bands: Sequence[Array], noise: float, gain: float, most: float
) -> dict[Ring, list[PlacedAtom]]:
    """One pass of the inner loop: at most `most` components, ring by ring in the order of the selection rule.

    The rule favours wide atoms, and the projection keeps giving those new work. So that fine rings are not starved,
    a pass also takes the peaks that stand highest above their band's noise.
    """
    peaks = [abs(band).max(axis=(1, 2)) for band in bands]
    ratios = [peak / ring.noise for ring, peak in zip(rings, peaks, strict=True)]
    scores = [
        float((peak * ring.weight)[ratio > 2 * _FAINTEST * noise].max(initial=0))
        for ring, peak, ratio in zip(rings, peaks, ratios, strict=True)
    ]
    clearest = _CLEAREST * max(ratio.max() for ratio in ratios)
    found = {}
    for index in np.argsort(scores)[::-1]:
        ring = rings[index]
        floors = np.minimum(_DEPTH * max(scores) * ring.norm, clearest).clip(_FAINTEST * noise)
        if components := ring.clean(bands[index], floors * ring.noise, gain, int(min(most, _MOST_PER_RING))):
            found[ring] = components
            most -= len(components)
    return found


def _peak(residual: Array, mask: Array) -> float:
    return float(abs(residual[mask]).max(initial=0))


def _limit_reached(residual: Array, plane: Plane, settings: Settings) -> Stop | None:
    peak = _peak(residual, plane.mask & plane.valid)
    if settings.niter < 1:
        return Stop.NITER
    if peak < settings.threshold:
        return Stop.THRESHOLD
    if settings.nsigma and peak < settings.nsigma * image_noise(residual, plane.valid):
        return Stop.NSIGMA
    return None if peak else Stop.CONVERGED


def _holds_emission(rings: Sequence[Ring], bands: Sequence[Array], floor: float, thermal: float, first: bool) -> bool:
    """Whether any band has a significant peak. An empty model needs firmer evidence, so that noise leaves it empty."""
    for ring, band in zip(rings, bands, strict=True):
        noise = floor * ring.noise
        if first:
            # Weights other than natural ones raise a band's noise, and its own scatter shows by how much.
            ceiling = _WORST_WEIGHTING * noise if thermal else np.inf
            scatter = [robust_rms(image[image != 0]) for image in band]
            noise = _FIRST_MARGIN * np.clip(scatter, noise, ceiling)
        if (abs(band).max(axis=(1, 2)) > _SIGNIFICANT * noise).any():
            return True
    return False


def _dog_image(ring: Ring, components: Sequence[PlacedAtom], convolver: Convolver) -> Array:
    spectrum = np.zeros(convolver.transfer.shape, np.complex64)
    ring.add_dog(components, spectrum)
    return convolver.image(spectrum)
