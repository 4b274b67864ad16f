"""The one table of visibilities: as read, as sampled beside a model, and as averaged for a fit."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_dobclean.core.arrays import Array, numbered


@dataclass(frozen=True, eq=False)
class Visibilities:
    """Cross-correlations of one Stokes parameter, with an entry for each baseline, time and channel.

    The sky adds flux × exp(2πi (u east + v north)) to each.
    """

    u: Array  # wavelengths east, north and towards the phase centre
    v: Array
    w: Array
    vis: Array  # Jy
    model: Array  # Jy; NaN if the image does not predict it
    weight: Array
    frequency: Array  # Hz
    time: Array  # seconds
    first: Array  # stations: places in `stations`, or without those the data set's own numbers
    second: Array
    scan: Array  # a run of time in which the gains do not jump
    field: Array
    window: Array  # points of different windows never share gains
    dataset: Array  # position in the parameter `vis`
    stations: Sequence[str] = ()
    variance: float = 1.0  # measured, of a real or imaginary part of weight 1

    @classmethod
    def of(cls, u: Array, **others: Any) -> Visibilities:
        """Columns that are left out hold zeros, which take no memory."""
        columns: dict[str, Any] = dict.fromkeys(COLUMNS, np.broadcast_to(0, len(u)))
        columns.update(others, u=u)
        return cls(**columns)

    @classmethod
    def join(cls, pieces: Sequence[Visibilities]) -> Visibilities:
        return pieces[0].replace(**{name: _joined([getattr(piece, name) for piece in pieces]) for name in COLUMNS})

    def take(self, which: Array) -> Visibilities:
        u = self.u[which]
        held = {name: column[which] for name in COLUMNS[1:] if not _is_left_out(column := getattr(self, name))}
        return self.of(u, stations=self.stations, variance=self.variance, **held)

    def replace(self, **changes: Any) -> Visibilities:
        return dataclasses.replace(self, **changes)

    def __len__(self) -> int:
        return len(self.u)

    @property
    def uvw(self) -> Array:
        return np.array([self.u, self.v, self.w])

    @property
    def distance(self) -> Array:
        return np.hypot(self.u, self.v)

    @property
    def has_model(self) -> bool:
        return bool(np.isfinite(self.model).any())

    @functools.cached_property
    def channel(self) -> Array:
        """Equal for points of one frequency and one field."""
        return numbered(self.dataset, self.field, self.window, self.frequency)


COLUMNS = [field.name for field in dataclasses.fields(Visibilities) if field.default is dataclasses.MISSING]


def _is_left_out(column: Array) -> bool:
    return column.strides == (0,) and not column[:1].any()


def _joined(columns: list[Array]) -> Array:
    if all(map(_is_left_out, columns)):
        return np.broadcast_to(0, sum(map(len, columns)))
    return np.concatenate(columns)
