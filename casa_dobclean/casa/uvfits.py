"""Import UVFITS files, after rewriting the kinds that CASA's reader cannot take."""

from __future__ import annotations

import gzip
import math
import shutil
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from casa_dobclean.casa.aliases import plain_name
from casa_dobclean.casa.fits_header import BLOCK, Header
from casa_dobclean.casa.tools import casatools, closing, reason
from casa_dobclean.core.arrays import Array
from casa_dobclean.errors import DobcleanError

NUMBER_TYPES = {16: ">i2", 32: ">i4", -32: ">f4", -64: ">f8"}
BATCH_VALUES = 2**21
# Rows are RR, LL, RL and LR; columns are I, Q, U and V.
CIRCULAR_FROM_STOKES = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1j, 0], [0, 1, -1j, 0]])


def import_uvfits(source: str, target: str) -> None:
    """Write the MeasurementSet `target`, using names that start with it for scratch files."""
    plain, rewritten = Path(target + ".unzipped"), Path(target + ".rewritten")
    try:
        path = _unzipped(Path(source), plain)
        groups = _checked(path)
        if groups.header.number("BITPIX") != -32 or groups.holds_stokes:
            path = _rewrite(groups, path, rewritten)
        with closing(casatools.ms()) as ms, plain_name(path) as name:
            ms.fromfits(target, str(name), antnamescheme="old")
    except (ValueError, KeyError, EOFError, RuntimeError, zlib.error, gzip.BadGzipFile) as error:
        cure = "Give a MeasurementSet or a whole UVFITS file"
        raise DobcleanError(f"vis={source!r} cannot be read as UVFITS: {reason(error)}. {cure}") from None
    finally:
        plain.unlink(missing_ok=True)
        rewritten.unlink(missing_ok=True)


@dataclass(frozen=True)
class _Groups:
    """The layout of a file's random groups."""

    header: Header

    @property
    def axes(self) -> list[int]:
        """FITS numbers of the data's axes, the slowest first."""
        return list(range(int(self.header.number("NAXIS")), 1, -1))

    @property
    def shape(self) -> list[int]:
        return [int(self.header.number(f"NAXIS{axis}")) for axis in self.axes]

    @property
    def stokes_axis(self) -> int:
        for axis in self.axes:
            if self.header.text(f"CTYPE{axis}").upper() == "STOKES":
                return axis
        raise ValueError("it has no STOKES axis")

    @property
    def stokes_codes(self) -> list[int]:
        value, pixel, step = (self.header.number(f"{key}{self.stokes_axis}", 1) for key in ("CRVAL", "CRPIX", "CDELT"))
        count = int(self.header.number(f"NAXIS{self.stokes_axis}"))
        return [round(value + (place + 1 - pixel) * step) for place in range(count)]

    @property
    def holds_stokes(self) -> bool:
        return self.stokes_codes[0] > 0


def _unzipped(path: Path, scratch: Path) -> Path:
    with path.open("rb") as file:
        if file.read(2) != b"\x1f\x8b":
            return path
    with gzip.open(path) as packed, scratch.open("wb") as unpacked:
        shutil.copyfileobj(packed, unpacked)
    return scratch


def _checked(path: Path) -> _Groups:
    """CASA's reader can take the process down on a file that is cut short, so walk it first."""
    size, headers = path.stat().st_size, []
    with path.open("rb") as file:
        if file.read(6) != b"SIMPLE":
            raise ValueError("it is not a FITS file")
        file.seek(0)
        while file.read(8)[:6] in (b"SIMPLE", b"XTENSI"):
            file.seek(-8, 1)
            headers.append(Header.read(file))
            if file.tell() + headers[-1].data_bytes > size:
                raise ValueError("it is truncated")
            file.seek(_padded(headers[-1].data_bytes), 1)
    if headers[0].text("GROUPS") != "T" or not headers[0].number("GCOUNT", 0):
        raise ValueError("it holds no visibilities in random groups (for FITS-IDI, run importfitsidi first)")
    if not any(header.text("EXTNAME") == "AIPS AN" for header in headers):
        raise ValueError("it is truncated or has no table of antennas")
    return _Groups(headers[0])


def _rewrite(groups: _Groups, source: Path, target: Path) -> Path:
    """Write the same observation with 32-bit values and circular correlations."""
    old = groups.header
    count, length = int(old.number("GCOUNT")), int(old.number("PCOUNT")) + math.prod(groups.shape)
    kind = np.dtype(NUMBER_TYPES[int(old.number("BITPIX"))])
    batch = max(1, BATCH_VALUES // length)
    with source.open("rb") as reader, target.open("wb") as writer:
        Header.read(reader)
        start, zeros = reader.tell(), None
        for first in range(0, count, batch):
            raw = np.frombuffer(reader.read(min(batch, count - first) * length * kind.itemsize), kind)
            parameters, data = _decoded(groups, raw.reshape(-1, length).astype(float))
            if zeros is None:
                zeros = _date_zeros(old, parameters)
                writer.write(_new_header(groups, zeros, data).to_bytes())
            with np.errstate(over="ignore"):
                writer.write(np.hstack([parameters - zeros, data.reshape(len(data), -1)]).astype(">f4").tobytes())
        _copy_tables(reader, start + _padded(old.data_bytes), writer)
    return target


def _decoded(groups: _Groups, raw: Array) -> tuple[Array, Array]:
    header, count = groups.header, int(groups.header.number("PCOUNT"))
    scales = [header.number(f"PSCAL{n}", 1) for n in range(1, count + 1)]
    parameters = raw[:, :count] * scales + [header.number(f"PZERO{n}", 0) for n in range(1, count + 1)]
    data = (raw[:, count:] * header.number("BSCALE", 1) + header.number("BZERO", 0)).reshape(-1, *groups.shape)
    return parameters, _circular(groups, data) if groups.holds_stokes else data


def _circular(groups: _Groups, data: Array) -> Array:
    """RR and LL, with RL and LR if there is linear polarisation, from Stokes parameters."""
    axis, codes = 1 + groups.axes.index(groups.stokes_axis), groups.stokes_codes
    if codes[0] != 1 or not set(codes) <= {1, 2, 3, 4}:
        raise ValueError("its STOKES axis does not start with I")
    stokes = np.moveaxis(data, axis, -1)
    weight = stokes[..., 2, :] if groups.shape[-1] > 2 else np.ones_like(stokes[..., 0, :])
    values = stokes[..., 0, :] + 1j * np.nan_to_num(stokes[..., 1, :])
    values[..., 1:] = np.where((weight > 0) & np.isfinite(values), values, 0)[..., 1:]
    mixing = CIRCULAR_FROM_STOKES[: 4 if {2, 3} & set(codes) else 2, np.array(codes) - 1]
    with np.errstate(invalid="ignore"):
        hands = values @ mixing.T
    weights = np.broadcast_to(weight[..., :1] / 2, hands.shape)
    return np.moveaxis(np.stack([hands.real, hands.imag, weights][: groups.shape[-1]], axis=-2), -1, axis)


def _date_zeros(header: Header, parameters: Array) -> Array:
    """Offsets that leave each DATE small enough to keep its precision in 32 bits."""
    dates = [header.text(f"PTYPE{n + 1}").strip("_") == "DATE" for n in range(parameters.shape[1])]
    return np.where(dates & (abs(parameters[0]) > 1000), np.floor(parameters[0] - 0.5) + 0.5, 0.0)


def _new_header(groups: _Groups, zeros: Array, data: Array) -> Header:
    changes: dict[str, float] = {"BITPIX": -32, "BSCALE": 1.0, "BZERO": 0.0}
    for number, zero in enumerate(zeros, start=1):
        changes |= {f"PSCAL{number}": 1.0, f"PZERO{number}": float(zero)}
    if groups.holds_stokes:
        axis = groups.stokes_axis
        changes |= {f"CRVAL{axis}": -1.0, f"CDELT{axis}": -1.0, f"CRPIX{axis}": 1.0}
        changes[f"NAXIS{axis}"] = data.shape[1 + groups.axes.index(axis)]
    return groups.header.updated(changes)


def _copy_tables(reader: BinaryIO, offset: int, writer: BinaryIO) -> None:
    writer.write(bytes(_padded(writer.tell()) - writer.tell()))
    reader.seek(offset)
    shutil.copyfileobj(reader, writer)


def _padded(size: int) -> int:
    return -(-size // BLOCK) * BLOCK
