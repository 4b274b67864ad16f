"""One table of antennas for all subarrays. Each numbers its antennas in its own way, and CASA reads only the first."""

from __future__ import annotations

import dataclasses

import numpy as np

from casa_dobclean.uvfits.extensions import Extension
from casa_dobclean.uvfits.header import padded
from casa_dobclean.uvfits.random_groups import Records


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
