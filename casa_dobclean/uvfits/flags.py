"""The flags that AIPS keeps in a table beside the data. CASA's importer skips it."""

from __future__ import annotations

import dataclasses
import datetime
import re

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.uvfits.extensions import Extension
from casa_dobclean.uvfits.random_groups import Records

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
