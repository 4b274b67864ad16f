"""A calibration: the gains of every data set, the rows that are weighed down, and a source that varies."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from casa_dobclean.calibrate.gains import GainSums, StationGains
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.units import LIGHT_SPEED

MOST_KNOTS = 12  # of each data set's light curve

STATIONS = 2**16  # more than any array has
SECOND_HANDS = "LY"


@dataclass(frozen=True, eq=False)
class Variation:
    """Of one data set. The default is a steady sky."""

    times: Array = field(default_factory=lambda: np.zeros(0))  # seconds: the knots of its light curve
    flux: Array = field(default_factory=lambda: np.zeros(0))  # Jy more than the model has, at each
    turns: Array = field(default_factory=lambda: np.zeros((0, 3)))  # [field, 3] of its phase, for one wavelength of uvw
    beams: Array = field(default_factory=lambda: np.zeros(0))  # [field] the primary beam there

    def at(self, time: Array) -> Array:
        return np.interp(time, self.times, self.flux) if len(self.times) else np.zeros(len(time))

    def visibilities(self, time: Array, fields: Array, uvw: Array, frequencies: Array) -> Array:
        """[channel, row], for `uvw` [3, row] in metres."""
        fields = fields.clip(max=len(self.beams) - 1)  # one without good data has no place here
        delay = np.einsum("rk,kr->r", self.turns[fields], uvw) / LIGHT_SPEED
        return self.at(time) * self.beams[fields] * np.exp(2j * np.pi * np.outer(frequencies, delay))


def knots_of(time: Array, dataset: Array) -> tuple[Array, Array, Array]:
    """The knots' times and data sets, and the share [knot, point] that each has in each point."""
    times, owners, shares = [], [], []
    for number in np.unique(dataset):
        own = np.unique(time[dataset == number])
        knots = own[np.unique(np.linspace(0, len(own) - 1, MOST_KNOTS).round().astype(int))]
        shares += [np.interp(time, knots, unit) * (dataset == number) for unit in np.eye(len(knots))]
        times.append(knots)
        owners.append(np.full(len(knots), number))
    return np.concatenate(times), np.concatenate(owners), np.array(shares)


def hands_of(correlation: str) -> tuple[int, int]:
    """Of the feeds at a baseline's two ends."""
    return int(correlation[0] in SECOND_HANDS), int(correlation[-1] in SECOND_HANDS)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Of one data set."""

    gains: StationGains = dataclasses.field(default_factory=StationGains.unit)
    rows: Array = dataclasses.field(default_factory=lambda: np.zeros(0, int))  # sorted keys of those weighed down
    factors: Array = dataclasses.field(default_factory=lambda: np.zeros(0))  # for their weights
    variation: Variation = dataclasses.field(default_factory=Variation)  # is taken out of the calibrated data

    @classmethod
    def of(cls, gains: StationGains, sums: GainSums, factors: Array, variation: Variation) -> Calibration:
        low = factors < 1
        keys = _keys(gains.moments(sums.window[low], sums.time[low]), sums.first[low], sums.second[low])
        order = np.lexsort((factors[low], keys))
        rows, lowest = np.unique(keys[order], return_index=True)
        return cls(gains, rows, factors[low][order][lowest], variation)

    def on_rows(
        self, correlations: tuple[str, ...], window: int, time: Array, first: Array, second: Array
    ) -> tuple[Array, Array]:
        """The gains [correlation, row] that the data are divided by, and a further factor for each row's weight."""
        own = self.gains
        moment = own.moments(np.full(len(time), window), time)
        logs = [own.logs(moment, a, first) + own.logs(moment, b, second).conj() for a, b in map(hands_of, correlations)]
        return np.exp(logs), self.weights(moment, first, second)

    def weights(self, moment: Array, first: Array, second: Array) -> Array:
        keys = _keys(moment, first, second)
        place = np.searchsorted(self.rows, keys)
        factors = np.where(np.append(self.rows, -1)[place] == keys, np.append(self.factors, 1)[place], 1)
        return factors * ~(self.gains.is_flagged(moment, first) | self.gains.is_flagged(moment, second))

    def lightest(self, count: int) -> tuple[Array, Array]:
        """The places and the factors of the rows that keep the least of their weight."""
        places = np.argsort(self.factors)[:count]
        return places, self.factors[places]

    def row(self, place: int) -> tuple[int, float, int, int]:
        """Its window, time and two stations."""
        moment, pair = divmod(int(self.rows[place]), STATIONS**2)
        return int(self.gains.window[moment]), float(self.gains.time[moment]), *divmod(pair, STATIONS)

    def scaled(self, log_factor: float) -> Calibration:
        variation = dataclasses.replace(self.variation, flux=self.variation.flux * math.exp(-log_factor))
        return dataclasses.replace(self, gains=self.gains.scaled(log_factor), variation=variation)


def weights_on(calibrations: list[Calibration], sums: GainSums) -> Array:
    """The factor for each entry's weight."""
    factors = np.ones(len(sums))
    for dataset, own in enumerate(calibrations):
        here = sums.dataset == dataset
        moment = own.gains.moments(sums.window[here], sums.time[here])
        factors[here] = own.weights(moment, sums.first[here], sums.second[here])
    return factors


def _keys(moment: Array, first: Array, second: Array) -> Array:
    return (moment.astype(np.int64) * STATIONS + first) * STATIONS + second
