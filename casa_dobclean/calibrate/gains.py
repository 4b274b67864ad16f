"""All that station gains need of the data and a model, and the gains themselves."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from casa_dobclean.core.arrays import Array


@dataclass(frozen=True, eq=False)
class GainSums:
    """One entry for each row and hand, summed over the channels that have a model M. In order of window.

    With G = g(first) conj(g(second)), χ² = Σ square - 2 Re(cross conj(G)) + power |G|².
    """

    cross: Array  # Σ w V conj(M)
    power: Array  # Σ w |M|²
    square: Array  # Σ w |V|²
    count: Array  # of the channels
    first: Array  # station
    second: Array
    hand: Array  # 0 or 1
    window: Array
    time: Array  # seconds
    scan: Array
    field: Array

    @classmethod
    def join(cls, pieces: list[GainSums]) -> GainSums:
        pieces = sorted((piece for piece in pieces if len(piece.time)), key=lambda piece: piece.window[0]) or pieces
        names = [field.name for field in dataclasses.fields(cls)]
        return cls(*(np.concatenate([getattr(piece, name) for piece in pieces]) for name in names))


@dataclass(frozen=True, eq=False)
class StationGains:
    """A moment is one time in one window; they are in order of window, then time."""

    window: Array  # [moment]
    time: Array
    phase: Array  # [moment, hand, station] radians
    log_amplitude: Array  # the same
    flagged: Array  # [moment, station]

    def ahead(self, before: StationGains, lead: float) -> StationGains:
        """Carried on by `lead` times the change since `before`."""
        turn = np.exp(1j * (self.phase - before.phase))
        change = np.angle(turn * turn.sum(axis=(1, 2), keepdims=True).conj())  # no data fix what all stations share
        log_amplitude = self.log_amplitude + lead * (self.log_amplitude - before.log_amplitude)
        return dataclasses.replace(self, phase=self.phase + lead * change, log_amplitude=log_amplitude)
