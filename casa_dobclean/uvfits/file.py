"""One UVFITS file: what it holds, and the same observation in the plain form."""

from __future__ import annotations

import dataclasses
import datetime
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.uvfits.groups import AXIS_ORDER, Axis, RecordReader, Records, as_correlations
from casa_dobclean.uvfits.header import Extension, Header, padded, read_extensions, tables_named

ORDINAL_TO_JULIAN = 1721424.5
TIME_ROUNDING = 2.5e-7  # of a time in days, or of one day: two steps of a 32-bit number

LAYOUT_KEYS = re.compile(
    r"(SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|BLOCKED|GROUPS|[PG]COUNT|BSCALE|BZERO|BLANK|EXT(NAME|VER|LEVEL)|TFIELDS"
    r"|(P(TYPE|SCAL|ZERO)|C(TYPE|RVAL|RPIX|DELT|ROTA|UNIT)|T(TYPE|FORM|UNIT|SCAL|ZERO|NULL|DIM))\d+|\dC[A-Z]{3}\d+) *"
)
GAIN_TABLES = ("CL", "SN")  # AIPS leaves these behind when it applies them
COPIED_TABLES = ("BP", "BL", "PD")  # it may copy these, and then notes in the history that it applied them
NEUTRAL_VALUES = {"REAL": 1, "IMAG": 0, "DELAY": 0, "RATE": 0}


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


class UvfitsFile:
    """Raises ValueError if the file is not whole, or is no UVFITS."""

    def __init__(self, path: Path) -> None:
        self._extensions = read_extensions(path)
        self._records = RecordReader(self._extensions)
        self._antennas = tables_named(self._extensions, "AIPS AN")
        if not self._antennas:
            raise ValueError("it is truncated or has no table of antennas")
        # Each version of the flags starts as a copy of the last, so AIPS applies the highest alone.
        self._flags = tables_named(self._extensions, "AIPS FG")[-1:]

    @property
    def stokes(self) -> str:
        """The Stokes parameters that it holds; empty if it holds correlations."""
        return "".join("IQUV"[code - 1] for code in self._records.polarisations if 1 <= code <= 4)

    @property
    def flag_version(self) -> int | None:
        return self._flags[0].version if self._flags else None

    @property
    def is_plain(self) -> bool:
        """Whether CASA reads it correctly as it is. Each record is checked, as it would be if it were rewritten."""
        is_usual = self._records.is_plain and not self._flags and not self._equinox
        return is_usual and Antennas(self._antennas).are_plain and all(each.has_short_codes for each in self._records)

    @property
    def frequency_offsets(self) -> dict[int, Array]:
        """Hz to add in each IF, by the number of the source."""
        tables = [table for table in tables_named(self._extensions, "AIPS SU")[-1:] if "FREQOFF" in table.columns]
        rows = (zip(table.column("ID. NO.")[:, 0], table.column("FREQOFF"), strict=True) for table in tables)
        return {int(number): np.nan_to_num(offsets) for table in rows for number, offsets in table}

    @property
    def _equinox(self) -> dict[str, float]:
        """The card that CASA needs if B1950 is given as text, for which it would take J2000."""
        header = self._records.header
        is_text = any(card.startswith(("EQUINOX = '", "EPOCH   = '")) for card in header.cards)
        return {"EPOCH": 1950.0} if is_text and "1950" in header.text("EPOCH") + header.text("EQUINOX") else {}

    def unapplied_calibration(self) -> list[str]:
        """The kinds of table, such as CL, whose highest version would change the data."""
        history = " ".join(card for card in self._extensions[0].header.cards if card.startswith("HISTORY"))
        found = []
        for kind in GAIN_TABLES + COPIED_TABLES:
            tables = tables_named(self._extensions, f"AIPS {kind}")
            was_applied = kind in COPIED_TABLES and re.search(rf"{kind}(VER *=| table) *[1-9]", history)
            if tables and not was_applied and not _is_neutral(tables[-1]):
                found.append(kind)
        return found

    def write_plain(self, path: Path) -> None:
        """As 32-bit random groups of correlations, with the flags in the weights and one table of antennas."""
        antennas, day = Antennas(self._antennas), None
        with path.open("wb") as file:
            for records in map(antennas.renumbered, self._flagged_correlations()):
                if day is None:
                    day = float(np.floor(records.parameters["DATE"][0] - 0.5) + 0.5)
                    file.write(self._plain_header(records, day).to_bytes())
                file.write(_groups(records, day).tobytes())
            file.write(bytes(padded(file.tell()) - file.tell()))
            for table in self._extensions[1:]:
                if table is self._antennas[0]:
                    file.write(antennas.to_bytes())
                elif table.name not in ("AIPS AN", "AIPS UV", "AIPS FG"):
                    file.write(table.to_bytes())

    def _flagged_correlations(self) -> Iterator[Records]:
        dates = [self._records.header.text("DATE-OBS"), self._antennas[0].header.text("RDATE")]
        flags = FlagTable(self._flags[0], dates) if self._flags else None
        for records in self._records:
            records = flags.applied(records) if flags else records
            yield as_correlations(records, self._records.polarisations) if self.stokes else records

    def _plain_header(self, records: Records, day: float) -> Header:
        axes = self._plain_axes(records)
        names = [name for name, _ in _parameters(records, day)]
        layout: dict[str, float | str] = {"SIMPLE": True, "BITPIX": -32, "NAXIS": len(axes) + 1, "NAXIS1": 0}
        layout |= {f"NAXIS{number}": axis.length for number, axis in enumerate(axes, start=2)}
        layout |= {"EXTEND": True, "GROUPS": True, "PCOUNT": len(names), "GCOUNT": self._records.count}
        for n, axis in enumerate(axes, start=2):
            layout |= {f"CTYPE{n}": axis.kind, f"CRVAL{n}": axis.value, f"CRPIX{n}": axis.pixel}
            layout |= {f"CDELT{n}": axis.step, f"CROTA{n}": 0.0}
        for n, name in enumerate(names, start=1):
            layout |= {f"PTYPE{n}": name, f"PSCAL{n}": 1.0, f"PZERO{n}": day if n == names.index("DATE") + 1 else 0.0}
        others = [card for card in self._records.header.cards if not LAYOUT_KEYS.fullmatch(card[:8])]
        return Header((*Header(()).updated(layout).cards, *others)).updated(self._equinox)

    def _plain_axes(self, records: Records) -> list[Axis]:
        axes = {axis.kind: axis for axis in self._records.axes if axis.kind}
        axes["COMPLEX"] = dataclasses.replace(axes["COMPLEX"], length=3)
        axes.setdefault("IF", Axis("IF", 1, 1.0, 1.0, 1.0))
        if self.stokes:
            axes["STOKES"] = Axis("STOKES", records.values.shape[-1], -1.0, 1.0, -1.0)
        return [*(axes.pop(kind) for kind in AXIS_ORDER), *axes.values()]


def _parameters(records: Records, day: float) -> list[tuple[str, Array]]:
    """DATE comes in two parts, the second of which holds what 32 bits lose of the first."""
    others = dict(records.parameters)
    time = others.pop("DATE") - day
    rounded = time.astype(np.float32)
    return [*others.items(), ("DATE", rounded), ("DATE", time - rounded)]


def _groups(records: Records, day: float) -> Array:
    data = np.stack([records.values.real, records.values.imag, records.weights], axis=-1)
    columns = [column for _, column in _parameters(records, day)]
    with np.errstate(over="ignore"):
        return np.column_stack([*columns, data.reshape(len(data), -1)]).astype(">f4")


def _is_neutral(table: Extension) -> bool:
    """Whether it is empty or all its gains are 1, as in the first CL table that AIPS makes."""
    columns = {name: NEUTRAL_VALUES[stem] for name in table.columns if (stem := name.rstrip(" 12")) in NEUTRAL_VALUES}
    is_unity = bool(columns) and all((table.column(name) == value).all() for name, value in columns.items())
    return is_unity or not len(table.rows())
