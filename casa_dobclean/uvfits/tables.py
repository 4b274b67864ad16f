"""What a UVFITS file's tables say of its data: the flags and the subarrays."""

from __future__ import annotations

import dataclasses
import datetime
import re

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.uvfits.groups import Records
from casa_dobclean.uvfits.header import Extension, padded

ORDINAL_TO_JULIAN = 1721424.5
TIME_ROUNDING = 2.5e-7  # of a time in days, or of one day: two steps of a 32-bit number


class FlagTable:
    """An AIPS FG table. A zero in any of its columns means all."""

    def __init__(self, table: Extension, dates: list[str]) -> None:
        """Times count from the start of the first of `dates` that can be read."""
        start, end = table.column("TIME RANGE" if "TIME RANGE" in table.columns else "TIMERANG").T
        always, day = (start == 0) & (end == 0), _julian_day(dates)
        self._start = np.where(always, -np.inf, day + start - TIME_ROUNDING * abs(start).clip(1))
        self._end = np.where(always, np.inf, day + end + TIME_ROUNDING * abs(end).clip(1))
        self._antennas, self._ifs, self._channels = (table.column(n).astype(int) for n in ("ANTS", "IFS", "CHANS"))
        self._polarisations = table.column("PFLAGS").astype(bool)
        names = {"SOURCE": "SOURCE", "SUBARRAY": "SUBARRAY", "FREQSEL": "FREQ ID"}
        self._numbers = {key: table.column(name)[:, 0] for key, name in names.items() if name in table.columns}

    def applied(self, records: Records) -> Records:
        order = np.argsort(records.parameters["DATE"], kind="stable")
        time = records.parameters["DATE"][order]
        first, stop = np.searchsorted(time, self._start), np.searchsorted(time, self._end, "right")
        flagged: Array = np.zeros(records.weights.shape, bool)
        for entry in np.flatnonzero(stop > first).tolist():
            rows = self._matching(entry, order[first[entry] : stop[entry]], records.parameters)
            polarisations = self._polarisations[entry][: flagged.shape[-1]]
            flagged[rows, _span(self._ifs[entry]), _span(self._channels[entry])] |= polarisations
        return dataclasses.replace(records, weights=np.where(flagged, -abs(records.weights), records.weights))

    def _matching(self, entry: int, rows: Array, parameters: dict[str, Array]) -> Array:
        for name, numbers in self._numbers.items():
            if numbers[entry] > 0 and name in parameters:
                rows = rows[parameters[name][rows].round() == numbers[entry]]
        first, second = parameters["ANTENNA1"][rows], parameters["ANTENNA2"][rows]
        one, other = self._antennas[entry]
        forwards = ((first == one) | (one <= 0)) & ((second == other) | (other <= 0))
        backwards = ((second == one) | (one <= 0)) & ((first == other) | (other <= 0))
        return rows[forwards | backwards]


def _span(ends: Array) -> slice:
    return slice(max(ends[0], 1) - 1, ends[1] if ends[1] > 0 else None)


def _julian_day(dates: list[str]) -> float:
    for text in dates:
        if found := re.match(r"(\d{4})-?(\d\d)-?(\d\d)", text):
            return datetime.date(*map(int, found.groups())).toordinal() + ORDINAL_TO_JULIAN
        if found := re.match(r"(\d\d)/(\d\d)/(\d\d)", text):  # the form that FITS used until 1999
            return datetime.date(1900 + int(found[3]), int(found[2]), int(found[1])).toordinal() + ORDINAL_TO_JULIAN
    raise ValueError("it has a flag table, but no DATE-OBS from which the table's times count")


class Antennas:
    """The stations of the AIPS AN tables, told apart by name. Those of the first subarray keep their numbers."""

    def __init__(self, tables: list[Extension]) -> None:
        self._first, self._rows = tables[0], [np.array(tables[0].rows())]
        self._count = len(tables)
        known = dict(_stations(tables[0]))
        self._changes: list[tuple[int, int, int]] = []  # subarray, its own number, the common number
        for table in tables[1:]:
            for row, (name, number) in enumerate(_stations(table)):
                if name not in known:
                    known[name] = max(known.values(), default=0) + 1
                    self._add(table, row, known[name])
                self._changes += [(table.version, number, known[name])] * (number != known[name])
        # CASA's exporter counts from 0 if the antennas' names do, and its importer then fails.
        self._shift = int(min(known.values(), default=1) == 0)
        for rows in self._rows:
            rows[str(self._first.columns["NOSTA"])] += self._shift

    @property
    def are_plain(self) -> bool:
        return self._count == 1 and not self._shift

    def renumbered(self, records: Records) -> Records:
        old = records.parameters
        new = {name: old[name].copy() for name in ("ANTENNA1", "ANTENNA2")}
        for subarray, own, common in self._changes:
            for name, numbers in new.items():
                numbers[(old["SUBARRAY"] == subarray) & (old[name] == own)] = common
        return dataclasses.replace(records, parameters=old | {name: new[name] + self._shift for name in new})

    def to_bytes(self) -> bytes:
        data = b"".join(rows.tobytes() for rows in self._rows)
        header = self._first.header.updated({"NAXIS2": sum(map(len, self._rows))})
        return header.to_bytes() + data.ljust(padded(len(data)), b"\0")

    def _add(self, table: Extension, row: int, number: int) -> None:
        new, old = np.zeros(1, self._rows[0].dtype), table.rows()[row]
        for name, place in self._first.columns.items():
            if name in table.columns and old[str(table.columns[name])].shape == new[str(place)][0].shape:
                new[str(place)] = old[str(table.columns[name])]
        new[str(self._first.columns["NOSTA"])] = number
        self._rows.append(new)


def _stations(table: Extension) -> list[tuple[bytes, int]]:
    names = (letters.tobytes().strip(b" \0") for letters in table.column("ANNAME"))
    return list(zip(names, table.column("NOSTA")[:, 0].astype(int).tolist(), strict=True))
