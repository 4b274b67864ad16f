"""Tables in ECSV, written by hand: astropy is slow to import, and not every CASA has it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

Column = tuple[str, str, str]  # name, unit, datatype


def write_ecsv(
    path: str, columns: Sequence[Column], rows: Iterable[Iterable[object]], version: int, frame: str
) -> None:
    header = ["%ECSV 1.0", "---", "datatype:"]
    header += [f"- {{name: {name}, {f'unit: {unit}, ' * bool(unit)}datatype: {kind}}}" for name, unit, kind in columns]
    header += [f"meta: {{format_version: {version}, frame: {frame}}}", "schema: astropy-2.0"]
    with Path(path).open("w") as file:
        file.writelines(f"# {line}\n" for line in header)
        print(*(name for name, _, _ in columns), file=file)
        for row in rows:
            print(*row, file=file)
