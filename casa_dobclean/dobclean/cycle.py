"""DoB-CLEAN as published: the minor cycle of `refit=False`.

Each pass decomposes the residual afresh, cleans the bands with DoB atoms (Eq. 21), and switches those to DoG atoms
(Eqs. 24 and 25), whose dirty image leaves the next residual (Eq. 26).

The paper adds the DoG atoms as they are, which overshoots: they reach outside their rings. Here the step comes from a
line search. Adding d to the model lowers the weighted misfit by 2 <d, r> − <d, B * d>, in (Jy/beam)², for a residual r
and a beam B.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import lsq_linear

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.problem import Ending, Plane, Settings, State, Step, image_noise, limit_reached, robust_rms
from casa_dobclean.dobclean.dictionary import Dictionary
from casa_dobclean.dobclean.selection import PlacedAtom, Ring, build_rings
from casa_dobclean.operators.hessian import Convolver

_LONGEST_STEP = 2.0  # times the amplitudes that the DoB loop found
_RIDGE = 1e-4
_FLUX_COST = 0.3  # of the residual's rms: keeps out the wide pedestal that no baseline sees
_TRIM = 2.0


class Descent:
    """A model and its residual, changed only by steps that lower the misfit."""

    def __init__(self, plane: Plane, convolver: Convolver, positive: bool) -> None:
        self.model, self.residual = plane.model.astype(float), plane.residual.astype(float)
        self._valid, self._dirty, self._convolver, self._positive = plane.valid, plane.hessian, convolver, positive
        self._last_step = np.zeros(plane.model.shape, np.float32)
        # Each column of a half spectrum but the first also stands for its conjugate.
        counted = np.where(convolver.ky > 0, 2, 1) * convolver.transfer.clip(0) / math.prod(convolver.grid)
        self._root_weight = np.sqrt(counted).astype(np.float32)

    def advance(self, proposals: Sequence[Array]) -> float:
        """Step along the best mix of `proposals`, one image per ring, and return the fall in the misfit."""
        rms = float(np.std(self.residual[self._valid]))
        directions = [direction for direction in self._directions(proposals, rms) if direction.any()]
        if not directions:
            return 0.0
        step = self._mix(directions, _FLUX_COST * rms * self._positive)
        if self._positive:
            step = np.maximum(step, -self.model.clip(0))  # the projection to positive flux
        return self._line_search(step)

    def _directions(self, proposals: Sequence[Array], rms: float) -> list[Array]:
        moves = [proposal * self._valid for proposal in proposals]
        if not self._positive:
            return [*moves, *(-move for move in moves), self._last_step]
        # Projecting after the search would undo it, so each proposal is projected first. What reshapes the flux
        # that is there, and what adds flux beyond it, get separate step lengths.
        held = (self.model.clip(0) * self._valid).astype(np.float32)
        reshaping = [move.clip(-held, held) for move in (*moves, self._last_step)]
        adding = [(move - held).clip(0) for move in moves]
        faint = np.minimum(held, np.float32(_TRIM * rms / self._convolver.transfer.max()))
        return [*reshaping, *adding, -faint, held, -held]

    def _mix(self, directions: Sequence[Array], flux_cost: float) -> Array:
        """The sum of `directions`, with lengths from 0 to `_LONGEST_STEP`, that lowers the misfit most."""
        spectra = np.empty((len(directions), *self._root_weight.shape), np.complex64)
        for spectrum, direction in zip(spectra, directions, strict=True):
            spectrum[:] = self._convolver.spectrum(direction / abs(direction).max()) * self._root_weight
        flat = spectra.reshape(len(directions), -1).view(np.float32)
        gram = (flat @ flat.T).astype(float)
        norms = np.sqrt(np.diag(gram)).clip(1e-30)
        sizes = norms * [float(abs(direction).max()) for direction in directions]
        slopes = np.array([np.vdot(direction, self.residual - flux_cost) for direction in directions]) / sizes
        scale = float(abs(slopes).max()) or 1.0  # the solver's tolerance is absolute
        lower = np.linalg.cholesky(gram / np.outer(norms, norms) + _RIDGE * np.eye(len(gram)))
        bounds = (0, _LONGEST_STEP * sizes / scale)
        lengths = lsq_linear(lower.T, np.linalg.solve(lower, slopes / scale), bounds, "bvls").x * scale / sizes
        return np.asarray(sum(length * direction for length, direction in zip(lengths, directions, strict=True)))

    def _line_search(self, step: Array) -> float:
        response = self._dirty(step) * self._valid
        slope, curvature = float(np.vdot(step, self.residual)), float(np.vdot(step, response))
        if slope <= 0 or curvature <= 0:
            self._last_step[:] = 0
            return 0.0
        length = slope / curvature
        if self._positive:
            length = min(length, 1.0)  # a longer step could make flux negative
        self.model += length * step
        self.residual -= length * response
        self._last_step = (length * step).astype(np.float32)
        return length * (2 * slope - length * curvature)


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
    descent = Descent(plane, convolver, settings.positive)
    first_peak = _peak(plane.residual, mask)
    dirty_peak, recent_gain = state.dirty_peak or first_peak, state.recent_gain
    floor = max(plane.thermal_noise, dirty_peak / _DYNAMIC_RANGE)
    iterations, changed = 0, False
    stop = _limit_reached(plane.residual, plane, settings)
    for _ in range(0 if stop else _MOST_PASSES):
        spectrum = convolver.spectrum(descent.residual)
        bands = [ring.bands(spectrum) for ring in rings]
        if not _holds_emission(rings, bands, floor, plane.thermal_noise, first=not descent.model.any()):
            stop = Ending.CONVERGED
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
            stop = Ending.NITER if iterations >= settings.niter else Ending.CONVERGED
            break
        too_deep = _peak(descent.residual, mask) < settings.psf_error * first_peak
        if too_deep or _limit_reached(descent.residual, plane, settings):
            break  # the next call judges the limit on the major cycle's residual
    if stop is Ending.CONVERGED:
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


def _limit_reached(residual: Array, plane: Plane, settings: Settings) -> Ending | None:
    if settings.niter < 1:
        return Ending.NITER
    return limit_reached(residual, plane, settings) or (None if residual[plane.mask].any() else Ending.CONVERGED)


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
