"""Import UVFITS files, after rewriting the kinds that CASA's importer refuses or misreads."""

from __future__ import annotations

import gzip
import shutil
import zlib
from pathlib import Path

from casa_dobclean.casa import log
from casa_dobclean.casa.tools import casatools, closing, plain_name, reason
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


def _unzipped(path: Path, scratch: Path) -> Path:
    with path.open("rb") as file:
        if file.read(2) != b"\x1f\x8b":
            return path
    with gzip.open(path) as packed, scratch.open("wb") as unpacked:
        shutil.copyfileobj(packed, unpacked)
    return scratch
