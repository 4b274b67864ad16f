"""The random groups of a UVFITS file, and the correlations that they hold."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.uvfits.header import Extension, scaled, tables_named


def as_correlations(records: Records, codes: list[int]) -> Records:
    """RR, LL = I ± V and, if the file has Q and U, RL, LR = Q ± iU. `codes` are 1 to 4 for I, Q, U and V.

    A flag on Q or U flags RL and LR. A flag on V leaves I in RR alone, so that no image takes the zero for a value.
    """
    if 1 not in codes or not set(codes) <= {1, 2, 3, 4}:
        raise ValueError("its STOKES axis holds Stokes parameters without I")
    weight = {code: records.weights[..., place] for place, code in enumerate(codes)}
    value = {code: np.where(weight[code] > 0, records.values[..., place], 0) for place, code in enumerate(codes)}
    lacks_v = weight[4] <= 0 if 4 in codes else False
    values: list[Array] = [value[1] + value.get(4, 0), value[1] - value.get(4, 0)]
    weights = [np.where(lacks_v, weight[1], weight[1] / 2), np.where(lacks_v, -abs(weight[1]), weight[1] / 2)]
    if 2 in codes and 3 in codes:
        has_both = (weight[2] > 0) & (weight[3] > 0)
        linear = np.divide(weight[2] * weight[3], weight[2] + weight[3], out=-abs(weight[1]) / 2, where=has_both)
        values += [value[2] + 1j * value[3], value[2] - 1j * value[3]]
        weights += [linear, linear]
    return Records(records.parameters, np.stack(values, axis=-1), np.stack(weights, axis=-1))


NUMBER_TYPES = {8: "u1", 16: ">i2", 32: ">i4", -32: ">f4", -64: ">f8"}
BATCH_VALUES = 2**21  # bounds the memory
AXIS_ORDER = ("COMPLEX", "STOKES", "FREQ", "IF")  # the fastest first
COMPRESSED_BLANK = -32767
WIDE_BASELINES = 2**16  # from here up, a baseline's code has room for 2047 antennas and not 255


@dataclass(frozen=True)
class Axis:
    kind: str
    length: int
    value: float
    pixel: float
    step: float


@dataclass(frozen=True, eq=False)
class Records:
    """Some consecutive records."""

    parameters: dict[str, Array]  # each [record]; ANTENNA1, ANTENNA2, SUBARRAY and one DATE are always there
    values: Array  # [record, IF, channel, polarisation], Jy
    weights: Array  # the same; a sample is flagged unless its weight is above zero
    has_short_codes: bool = True  # whether BASELINE was 256 × first + second antenna, which is all that CASA decodes


class RecordReader:
    """Raises ValueError if the file holds no visibilities."""

    def __init__(self, extensions: list[Extension]) -> None:
        tables = tables_named(extensions, "AIPS UV")
        self.is_table = bool(tables)
        self._parts = tables or extensions[:1]
        self.header = self._parts[0].header
        self.count = sum(map(self._length, self._parts))
        if not self.count or not (self.is_table or self.header.text("GROUPS") == "T"):
            raise ValueError("it holds no visibilities (for FITS-IDI, run importfitsidi first)")
        self.axes = self._table_axes() if self.is_table else self._group_axes()
        for kind in AXIS_ORDER[:3]:
            if self.axis(kind) is None:
                raise ValueError(f"it has no {kind} axis")
        for axis in self.axes:
            if axis.length > 1 and axis.kind not in AXIS_ORDER:
                raise ValueError(f"its {axis.kind or 'unnamed'} axis has more than one pixel")

    def axis(self, kind: str) -> Axis | None:
        return next((axis for axis in self.axes if axis.kind == kind), None)

    @property
    def polarisations(self) -> list[int]:
        """AIPS's codes: 1 to 4 for I, Q, U and V, and negative for correlations."""
        axis = self.axis("STOKES")
        assert axis is not None
        return [round(axis.value + (place + 1 - axis.pixel) * axis.step) for place in range(axis.length)]

    @property
    def is_plain(self) -> bool:
        """Whether the records are 32-bit random groups of weighted correlations, on the usual axes."""
        long = [axis.kind for axis in self.axes if axis.length > 1]
        is_usual = long == [kind for kind in AXIS_ORDER if kind in long] and self.axes[0].length == 3
        is_float = not self.is_table and self.header.number("BITPIX") == -32
        is_named = all(self.header.text(f"CTYPE{n}") == axis.kind for n, axis in enumerate(self.axes, start=2))
        return is_float and is_usual and is_named and self.polarisations[0] < 0 and "BASELINE" in self._group_names()

    def __iter__(self) -> Iterator[Records]:
        batch = max(1, BATCH_VALUES // math.prod(axis.length for axis in self.axes))
        for part in self._parts:
            for first in range(0, self._length(part), batch):
                read = self._from_table if self.is_table else self._from_groups
                yield self._records(*read(part, slice(first, first + batch)))

    def _length(self, part: Extension) -> int:
        return int(part.header.number("NAXIS2" if self.is_table else "GCOUNT", 0))

    def _group_axes(self) -> list[Axis]:
        numbers = range(2, int(self.header.number("NAXIS")) + 1)
        keys = ("CTYPE", "CRVAL", "CRPIX", "CDELT")
        return [self._axis(int(self.header.number(f"NAXIS{n}")), *(f"{key}{n}" for key in keys)) for n in numbers]

    def _table_axes(self) -> list[Axis]:
        column = self._parts[0].columns.get("VISIBILITIES")
        lengths = enumerate(map(int, re.findall(r"\d+", self.header.text(f"TDIM{column}"))), start=1)
        keys = ("CTYP", "CRVL", "CRPX", "CDLT")
        return [self._axis(length, *(f"{n}{key}{column}" for key in keys)) for n, length in lengths]

    def _axis(self, length: int, kind: str, *keys: str) -> Axis:
        return Axis(
            self.header.text(kind).upper().partition("-")[0], length, *(self.header.number(key, 1.0) for key in keys)
        )

    def _group_names(self) -> list[str]:
        return [self.header.text(f"PTYPE{n + 1}").upper() for n in range(int(self.header.number("PCOUNT")))]

    def _from_groups(self, part: Extension, rows: slice) -> tuple[list[tuple[str, Array]], Array]:
        names, header = self._group_names(), self.header
        shape = self.count, len(names) + math.prod(axis.length for axis in self.axes)
        stored = np.array(
            np.memmap(part.path, NUMBER_TYPES[int(header.number("BITPIX"))], "r", part.start, shape)[rows]
        )
        columns = [
            (name, scaled(stored[:, n], header, f"PSCAL{n + 1}", f"PZERO{n + 1}")) for n, name in enumerate(names)
        ]
        return columns, scaled(stored[:, len(names) :], header, "BSCALE", "BZERO", "BLANK")

    def _from_table(self, part: Extension, rows: slice) -> tuple[list[tuple[str, Array]], Array]:
        columns = [(name, part.column(name, rows)[:, 0]) for name in part.columns if name != "VISIBILITIES"]
        return columns, part.column("VISIBILITIES", rows)

    def _records(self, columns: list[tuple[str, Array]], flat: Array) -> Records:
        parameters: dict[str, Array] = {}
        for name, column in columns:  # parameters of one name add up, which gives DATE its precision
            parameters[name.strip("_")] = parameters.get(name.strip("_"), 0) + column
        if "DATE" not in parameters or not parameters.keys() & {"BASELINE", "ANTENNA1"}:
            raise ValueError("its records lack DATE or BASELINE")
        has_short_codes = bool(np.max(parameters.get("BASELINE", 0)) < WIDE_BASELINES)
        if "BASELINE" in parameters:
            parameters = _stations(parameters.pop("BASELINE")) | parameters
        parameters.setdefault("SUBARRAY", np.ones(len(flat)))
        data = self._in_order(flat)
        if data.shape[-1] > 2:
            weights = data[..., 2]
        else:
            weights = np.ones(data.shape[:-1]) * np.reshape(parameters.pop("WEIGHT", 1), (-1, 1, 1, 1))
            if "SCALE" in parameters:  # compressed: integers with one weight and one scale for the record
                data[data == COMPRESSED_BLANK] = np.nan
                data *= parameters.pop("SCALE").reshape(-1, 1, 1, 1, 1)
        is_sound = np.isfinite(data[..., :2]).all(axis=-1) & np.isfinite(weights)
        real, imaginary = (np.where(is_sound, data[..., part], 0) for part in (0, 1))
        return Records(parameters, real + 1j * imaginary, np.where(is_sound, weights, 0), has_short_codes)

    def _in_order(self, flat: Array) -> Array:
        """[record, IF, channel, polarisation, complex]"""
        stored = [axis for axis in reversed(self.axes) if axis.kind in AXIS_ORDER]
        stored += [] if self.axis("IF") else [Axis("IF", 1, 1, 1, 1)]
        kinds = [axis.kind for axis in stored]
        data = flat.reshape(-1, *(axis.length for axis in stored))
        return data.transpose(0, *(1 + kinds.index(kind) for kind in reversed(AXIS_ORDER)))


def _stations(baseline: Array) -> dict[str, Array]:
    """From 256 × first antenna + second antenna + (subarray - 1) / 100."""
    code = np.floor(baseline + 0.005)
    first, second = np.where(code < WIDE_BASELINES, np.divmod(code, 256), np.divmod(code - WIDE_BASELINES, 2048))
    return {"ANTENNA1": first, "ANTENNA2": second, "SUBARRAY": np.round(100 * (baseline - code)) + 1}
