"""The paper's inner loop: CLEAN with DoB atoms (Eq. 24), and the DoG atoms that then replace them (Eq. 25).

Rings do not overlap in the uv plane, so a component changes only the bands of its own ring (Eq. 31).
A ring is also band-limited, so its bands live on a grid no finer than they need.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from casa_dobclean.core.arrays import Array
from casa_dobclean.dobclean.dictionary import Atom, Dictionary
from casa_dobclean.operators.hessian import Convolver

_GAUSSIAN_REACH = 3.0  # disc radii: beyond this a Gaussian's transform is below 2e-5
_BEAM_PATCH = 128  # samples from the centre within which a component's sidelobes are subtracted
_MOST_CANDIDATES = 2000
_UNMEASURED = 1e-4  # of the best-covered atom's mean weight: less is the PSF's truncation, not data


@dataclass(frozen=True)
class PlacedAtom:
    direction: int  # index into the ring's atoms
    x: int
    y: int
    amplitude: float


class SpectrumCrop:
    """The part of a `Convolver`'s half spectrum that lies within `reach` cycles per pixel along both axes."""

    def __init__(self, convolver: Convolver, reach: float) -> None:
        self.rows = np.flatnonzero(abs(convolver.kx[:, 0]) <= reach)
        self.columns = int(np.count_nonzero(convolver.ky <= reach))
        self.kx, self.ky = convolver.kx[self.rows], convolver.ky[:, : self.columns]

    def of(self, spectrum: Array) -> Array:
        return spectrum[self.rows, : self.columns]


class Ring:
    """The atoms of one radial scale."""

    def __init__(self, atoms: Sequence[Atom], convolver: Convolver, mask: Array, samples_per_fringe: float = 4) -> None:
        self.atoms, self._full = atoms, convolver.grid
        reach = max(atom.reach for atom in atoms)
        self._window, self._wide = SpectrumCrop(convolver, reach), SpectrumCrop(convolver, _GAUSSIAN_REACH * reach)
        self._grid = [_samples_needed(side, samples_per_fringe * reach) for side in self._full]
        self._rows = np.rint(self._window.kx[:, 0] * self._full[0]).astype(int) % self._grid[0]
        self._x, self._y = (
            np.rint(np.arange(0, side - 0.5, full / coarse)).astype(int)
            for side, full, coarse in zip(convolver.shape, self._full, self._grid, strict=True)
        )
        self._allowed, self._centres = self._nearest_in(mask)
        self._dob = np.array([atom.dob_spectrum(self._window.kx, self._window.ky) for atom in atoms], np.float32)
        self._dog: dict[int, Array] = {}
        transfer = np.maximum(self._window.of(convolver.transfer), 0)
        self._beams = np.array([self._patches(dob * transfer) for dob in self._dob])
        self._centre = np.array(self._beams.shape[2:]) // 2
        self.response = np.einsum("ii->i", self._beams[:, :, self._centre[0], self._centre[1]]).clip(0)  # <Φ, B * Φ>
        self.norm = np.sqrt(self._sample(self._dob**2)[:, 0, 0].clip(0))  # ‖Φ‖
        self.measured = self.response > 0

    def _nearest_in(self, mask: Array) -> tuple[Array, Array]:
        """For each sample: whether it stands for any pixel of the mask, and the nearest such pixel."""
        centres = np.array(np.meshgrid(self._x, self._y, indexing="ij"), np.int32)
        allowed = mask[centres[0], centres[1]]
        if allowed.size < mask.size and not mask.all():
            # A mask smaller than the spacing of the samples must still be able to hold a wide component.
            pixels = np.array(np.nonzero(mask))
            spacing = np.divide(self._full, self._grid)[:, None]
            nearest = np.minimum(np.rint(pixels / spacing).astype(int), np.array(allowed.shape)[:, None] - 1)
            far_to_near = np.argsort(-np.hypot(*(pixels - nearest * spacing)), kind="stable")
            i, j = nearest[:, far_to_near]
            centres[:, i, j], allowed[i, j] = pixels[:, far_to_near], True
        return allowed, centres

    def _sample(self, spectra: Array, rows: int | None = None) -> Array:
        """The first `rows` of the images of windowed `spectra` (n, kx, ky), on this ring's periodic grid."""
        padded = np.zeros((len(spectra), self._grid[0], spectra.shape[2]), np.complex64)
        padded[:, self._rows] = spectra * (math.prod(self._grid) / math.prod(self._full))
        return np.asarray(fft.irfft(fft.ifft(padded, axis=1, overwrite_x=True)[:, :rows], self._grid[1], axis=2))

    def _patches(self, dirty_atom: Array) -> Array:
        """What a unit component adds to each band around it: the paper's B_ij."""
        x, y = (np.arange(-half, half + 1) for half in np.minimum([self._x.size - 1, self._y.size - 1], _BEAM_PATCH))
        return self._sample(self._dob * dirty_atom)[:, x[:, None], y]

    def bands(self, spectrum: Array) -> Array:
        """Φ * residual for each atom, given the residual's spectrum; zero where no component may be centred."""
        return self._sample(self._dob * self._window.of(spectrum), self._x.size)[:, :, : self._y.size] * self._allowed

    @property
    def noise(self) -> Array:
        """Each band's rms for unit image noise and natural weights; infinite for an atom that no data reach."""
        return np.where(self.measured, np.sqrt(self.response), np.inf)

    @property
    def weight(self) -> Array:
        """The selection rule's factor for each band, 1 / (√<Φ, B * Φ> ‖Φ‖).

        Eq. 21 has ‖Φ * B‖ and convolves the band with the beam again. That squares the visibility weights: the
        same rule for uniform weights, but slow to reach the long baselines with natural ones.
        """
        return 1 / (self.noise * np.where(self.measured, self.norm, 1))

    def clean(self, bands: Array, floors: Array, gain: float, most: int) -> list[PlacedAtom]:
        """Take up to `most` components, best first, until each band's peaks are below its entry of `floors`."""
        weight = self.weight
        band, i, j = np.nonzero(abs(bands) > floors[:, None, None])
        best = np.argsort(-abs(bands[band, i, j]) * weight[band], kind="stable")[:_MOST_CANDIDATES]
        band, i, j = band[best], i[best], j[best]
        values, floors, weight = bands[band, i, j], floors[band], weight[band]
        found: dict[int, float] = {}
        for _ in range(math.ceil(most / gain) if band.size else 0):
            scores = np.where(abs(values) > floors, abs(values) * weight, 0)
            pick = int(scores.argmax())
            if not scores[pick] or (len(found) == most and pick not in found):
                break
            amplitude = gain * float(values[pick] / self.response[band[pick]])
            found[pick] = found.get(pick, 0.0) + amplitude
            di, dj = i - i[pick], j - j[pick]
            near = (abs(di) <= self._centre[0]) & (abs(dj) <= self._centre[1])
            beams = self._beams[band[pick]]
            values[near] -= amplitude * beams[band[near], di[near] + self._centre[0], dj[near] + self._centre[1]]
        x, y = self._centres[:, i, j]
        return [PlacedAtom(int(band[k]), int(x[k]), int(y[k]), amplitude) for k, amplitude in found.items()]

    def add_dog(self, components: Sequence[PlacedAtom], spectrum: Array) -> None:
        """Add to `spectrum` the DoG atoms that stand in for `components`."""
        wide = self._wide
        for direction in sorted({component.direction for component in components}):
            if direction not in self._dog:
                self._dog[direction] = self.atoms[direction].dog_spectrum(wide.kx, wide.ky).astype(np.float32)
            x, y, amplitude = np.array([(c.x, c.y, c.amplitude) for c in components if c.direction == direction]).T
            along_x = (amplitude * np.exp(-2j * np.pi * wide.kx * x)).astype(np.complex64)
            along_y = np.exp(-2j * np.pi * y[:, None] * wide.ky).astype(np.complex64)
            spectrum[wide.rows, : wide.columns] += self._dog[direction] * (along_x @ along_y)


def _samples_needed(side: int, per_pixel: float) -> int:
    samples = fft.next_fast_len(max(16, math.ceil(per_pixel * side)), real=True)
    return int(samples) if samples < 0.7 * side else side


def build_rings(dictionary: Dictionary, convolver: Convolver, mask: Array) -> list[Ring]:
    by_scale = itertools.groupby(dictionary.atoms, lambda atom: atom.scale)
    rings = [Ring(list(atoms), convolver, mask) for _, atoms in by_scale]
    mean_weights = [ring.response / np.maximum(ring.norm**2, 1e-30) for ring in rings]
    best = max(weights.max() for weights in mean_weights)
    for ring, weights in zip(rings, mean_weights, strict=True):
        ring.measured = weights > _UNMEASURED * best
    return rings
