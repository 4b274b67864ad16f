"""The brightest compact source may vary during the observation. The image then holds its mean, and the steady sky."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.units import LIGHT_SPEED

MOST_KNOTS = 12  # of each data set's light curve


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
