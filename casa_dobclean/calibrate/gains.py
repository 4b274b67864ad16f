"""All that station gains need of the data and a model, and the gains themselves."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from casa_dobclean.calibrate.intervals import nearest
from casa_dobclean.core.arrays import Array, numbered

SCALES = (0.05, 20.0)  # the most that a window's flux may differ from the model's
ADDITIVE = ("cross", "power", "square", "count", "weight", "data", "model")


def summed(group: Array, values: Array, size: int = 0) -> Array:
    """Real or complex values, added up by their group's number."""
    total: Array = np.bincount(group, values.real, size)
    return total + 1j * np.bincount(group, values.imag, size) if np.iscomplexobj(values) else total


@dataclass(frozen=True, eq=False)
class GainSums:
    """One entry for each row, hand and narrow band, summed over the channels that are imaged, with their model M.

    With G = g(first) conj(g(second)), χ² = Σ square - 2 Re(cross conj(G)) + power |G|².
    """

    cross: Array  # Σ w V conj(M)
    power: Array  # Σ w |M|²
    square: Array  # Σ w |V|²
    count: Array  # of the channels
    weight: Array  # Σ w
    data: Array  # Σ w V, with its phase at the image's centre
    model: Array  # Σ w M, the same
    u: Array  # wavelengths, along the image's axes
    v: Array
    w: Array
    band: Array  # the same number for the same frequencies, in any window
    colour: Array  # the same number for windows that overlap, and so see one flux
    first: Array  # station
    second: Array
    hand: Array  # 0 or 1
    window: Array
    dataset: Array
    time: Array  # seconds
    scan: Array
    field: Array

    def __len__(self) -> int:
        return len(self.time)

    @classmethod
    def join(cls, pieces: list[GainSums]) -> GainSums:
        """In order of data set, then window."""
        pieces = sorted(filter(len, pieces), key=lambda piece: (piece.dataset[0], piece.window[0])) or pieces
        names = [field.name for field in dataclasses.fields(cls)]
        return cls(*(np.concatenate([getattr(piece, name) for piece in pieces]) for name in names))

    def take(self, which: Array | slice) -> GainSums:
        return GainSums(*(getattr(self, field.name)[which] for field in dataclasses.fields(self)))

    def merged(self, group: Array) -> GainSums:
        """One entry for each group, with the labels of its first."""
        totals = {name: summed(group, getattr(self, name)) for name in ADDITIVE}
        share = self.weight.clip(1e-30)
        means = {name: summed(group, share * getattr(self, name)) / summed(group, share) for name in "uvw"}
        return dataclasses.replace(self.take(np.unique(group, return_index=True)[1]), **totals, **means)

    def weighted(self, factor: Array) -> GainSums:
        return dataclasses.replace(self, **{name: getattr(self, name) * factor for name in ADDITIVE if name != "count"})

    def calibrated(self, gain: Array) -> GainSums:
        """Of V / G, with weights w |G|²."""
        power, turn = abs(gain) ** 2, gain.conj()
        scaled = {name: getattr(self, name) * power for name in ("power", "weight", "model")}
        return dataclasses.replace(self, cross=self.cross * turn, data=self.data * turn, **scaled)

    def with_more_sky(self, change: Array) -> GainSums:
        """Of the model M + change."""
        power = self.power + 2 * (self.model * change.conj()).real + self.weight * abs(change) ** 2
        cross, model = self.cross + self.data * change.conj(), self.model + self.weight * change
        return dataclasses.replace(self, cross=cross, power=power.clip(0), model=model)

    def flux_ratios(self, group: Array) -> Array:
        """Of each group's data to its model."""
        return (summed(group, self.cross.real) / summed(group, self.power).clip(1e-30)).clip(*SCALES)

    def at_own_flux(self) -> GainSums:
        """With the model as bright as the data at each frequency and in each hand, which is no matter for gains."""
        group = 2 * self.colour + self.hand
        own = self.flux_ratios(group)[group]
        return dataclasses.replace(self, cross=self.cross * own, power=self.power * own**2, model=self.model * own)

    @property
    def feed(self) -> Array:
        """A number for each data set, window and hand."""
        return (self.dataset * (self.window.max(initial=0) + 1) + self.window) * 2 + self.hand

    @property
    def chi2(self) -> Array:
        """Of each entry as it stands, by its own weights."""
        return (self.square - 2 * self.cross.real + self.power).clip(0)

    @functools.cached_property
    def baseline(self) -> Array:
        return numbered(self.dataset, self.first, self.second)


@dataclass(frozen=True, eq=False)
class StationGains:
    """Of one data set. A moment is one time in one window; they are in order of window, then time."""

    window: Array  # [moment]
    time: Array
    phase: Array  # [moment, hand, station] radians
    log_amplitude: Array  # the same
    flagged: Array  # [moment, station]

    @classmethod
    def unit(cls) -> StationGains:
        """Gains of 1 for any data."""
        return cls(np.zeros(0, int), np.zeros(0), np.zeros((0, 2, 0)), np.zeros((0, 2, 0)), np.zeros((0, 0), bool))

    @classmethod
    def ones(cls, sums: GainSums) -> StationGains:
        """The same, with a moment for each time and window of the sums."""
        one = np.unique(numbered(sums.window, sums.time), return_index=True)[1]
        none = np.zeros((len(one), 2, 0))
        return cls(sums.window[one], sums.time[one], none, none, none[:, 0] > 0)

    def moments(self, window: Array, time: Array) -> Array:
        """The nearest in the same window, as applycal takes it; -1 if the window has none."""
        found = np.full(len(time), -1)
        for number in np.intersect1d(window, self.window):
            start, stop = np.searchsorted(self.window, [number, number + 1])
            found[window == number] = start + nearest(self.time[start:stop], time[window == number])
        return found

    def logs(self, moment: Array, hand: Array | int, station: Array) -> Array:
        """ln(gain); 0 where there is no solution."""
        return self._logs[moment, hand, station.clip(max=self.phase.shape[2])]

    def is_flagged(self, moment: Array, station: Array) -> Array:
        return np.pad(self.flagged, ((0, 1), (0, 1)))[moment, station.clip(max=self.flagged.shape[1])]

    def scaled(self, log_factor: Array | float) -> StationGains:
        """With every visibility's gain multiplied, by one factor or one for each moment."""
        return dataclasses.replace(self, log_amplitude=self.log_amplitude + np.reshape(log_factor, (-1, 1, 1)) / 2)

    @functools.cached_property
    def _logs(self) -> Array:
        return np.pad(self.log_amplitude + 1j * self.phase, ((0, 1), (0, 0), (0, 1)))


def logs_at_both_ends(gains: list[StationGains], sums: GainSums) -> Array:
    """ln(gain) [2, entry] of the first and the second station, from the gains of each data set."""
    logs = np.zeros((2, len(sums)), complex)
    for dataset, own in enumerate(gains):
        here = sums.dataset == dataset
        moment = own.moments(sums.window[here], sums.time[here])
        logs[:, here] = [own.logs(moment, sums.hand[here], station[here]) for station in (sums.first, sums.second)]
    return logs


def product(logs: Array) -> Array:
    """g(first) conj(g(second))"""
    return np.exp(logs[0] + logs[1].conj())
