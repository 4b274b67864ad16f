"""Import UVFITS files, after rewriting the kinds that CASA's importer refuses or misreads."""

from __future__ import annotations

import gzip
import shutil
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.casa.tools import casatools, closing, open_table, plain_name, reason
from casa_dobclean.casa.visibilities import redirect_windows
from casa_dobclean.core.arrays import Array
from casa_dobclean.errors import DobcleanError
from casa_dobclean.uvfits.file import UvfitsFile


def import_uvfits(source: str, target: str) -> str:
    """Write the MeasurementSet `target`, using names that start with it for scratch files.

    Returns the Stokes parameters that the file holds, or '' if it holds correlations.
    """
    unzipped, plain = Path(target + ".unzipped"), Path(target + ".plain")
    try:
        path = _unzipped(Path(source), unzipped)
        file = UvfitsFile(path)
        _describe_tables(file, source)
        if not file.is_plain:
            file.write_plain(path := plain)
        with closing(casatools.ms()) as ms, plain_name(path) as name:
            ms.fromfits(target, str(name), antnamescheme="old")
        redirect_windows(target)
        _add_frequency_offsets(target, file.frequency_offsets, source)
    except (ValueError, KeyError, EOFError, RuntimeError, zlib.error, gzip.BadGzipFile) as error:
        cure = "Give a MeasurementSet or a whole UVFITS file"
        raise DobcleanError(f"vis={source!r} cannot be read as UVFITS: {reason(error)}. {cure}") from None
    finally:
        unzipped.unlink(missing_ok=True)
        plain.unlink(missing_ok=True)
    return file.stokes


def _describe_tables(file: UvfitsFile, source: str) -> None:
    if file.flag_version is not None:
        log.info(f"Applying version {file.flag_version} of the flag table (FG) of {source}")
    if kinds := file.unapplied_calibration():
        log.warn(
            "unapplied-tables",
            f"{source} holds calibration tables ({', '.join(kinds)}) that were not applied, so the data may be "
            "uncalibrated; apply them with SPLIT in AIPS and give the result as vis",
        )


def _add_frequency_offsets(vis: str, offsets: dict[int, Array], source: str) -> None:
    """CASA drops them. The first source keeps the file's windows, and each other set of offsets gets its own."""
    if not any(each.any() for each in offsets.values()):
        return
    with (
        open_table(vis, writable=True) as main,
        open_table(f"{vis}/SPECTRAL_WINDOW", writable=True) as windows,
        open_table(f"{vis}/DATA_DESCRIPTION", writable=True) as descriptions,
    ):
        fields, described = main.getcol("FIELD_ID"), main.getcol("DATA_DESC_ID")
        groups: dict[tuple[float, ...], list[int]] = {}
        for field in np.unique(fields).tolist():
            groups.setdefault(tuple(offsets.get(field + 1, np.zeros(1))), []).append(field)
        window_count, description_count = windows.nrows(), descriptions.nrows()
        for _ in range(len(groups) - 1):
            _repeat_rows(windows, window_count)
            _repeat_rows(descriptions, description_count)
        own_windows = descriptions.getcol("SPECTRAL_WINDOW_ID")
        for number, (shifts, members) in enumerate(groups.items()):
            described[np.isin(fields, members)] += number * description_count
            own_windows[number * description_count : (number + 1) * description_count] += number * window_count
            for row, shift in enumerate(np.resize(shifts, window_count), start=number * window_count):
                for name in ("CHAN_FREQ", "REF_FREQUENCY"):
                    windows.putcell(name, row, windows.getcell(name, row) + shift)
        descriptions.putcol("SPECTRAL_WINDOW_ID", own_windows)
        main.putcol("DATA_DESC_ID", described)
    apart = f". They differ, so each set has its own {window_count} spectral windows" * (len(groups) > 1)
    log.info(f"Added the sources' frequency offsets (FREQOFF) of {source}{apart}")


def _repeat_rows(table: Any, count: int) -> None:
    table.addrows(count)
    for name in table.colnames():
        for row in (row for row in range(count) if table.iscelldefined(name, row)):
            table.putcell(name, table.nrows() - count + row, table.getcell(name, row))


def _unzipped(path: Path, scratch: Path) -> Path:
    with path.open("rb") as file:
        if file.read(2) != b"\x1f\x8b":
            return path
    with gzip.open(path) as packed, scratch.open("wb") as unpacked:
        shutil.copyfileobj(packed, unpacked)
    return scratch
