"""The one form of each parameter that may be given in several. A bad value raises ValueError with the cure."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from casa_dobclean.calibrate.schedule import baseline_range, checked_schedule
from casa_dobclean.casa.images import is_table
from casa_dobclean.casa.masks import is_region_text
from casa_dobclean.casa.tools import casatools
from casa_dobclean.core import difmap, units
from casa_dobclean.core.parameters import SELECTIONS
from casa_dobclean.errors import ParameterError

SMALLEST_IMAGE = 16
LONGEST_NAME = 230
PROJECTIONS = "SIN NCP TAN ARC STG ZEA CAR SFL MER AIT MOL".split()  # noqa: SIM905


def per_dataset(name: str, values: list[str], datasets: int) -> list[str]:
    if len(values) not in (1, datasets):
        raise ParameterError.of(name, values, f"give one selection, or one for each of the {datasets} entries of vis")
    return values * (datasets // len(values))


def _listed(value: Any) -> list[Any]:
    return [item for item in (value if isinstance(value, list) else [value]) if item != "" and item is not None]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _path(value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError("give the name of a file")
    path = str(Path(value).expanduser().resolve())
    if "$" in path:
        raise ValueError("CASA takes $ in a path for an environment variable. Use a path without it")
    return path


def _existing(value: Any) -> str:
    path = _path(value)
    if not Path(path).exists():
        path = _path(casatools.ctsys.resolve(value))  # as in tclean, a name may be relative to CASA's data
    if not Path(path).exists():
        raise ValueError(f"{path} does not exist. Check the name and the working folder")
    return path


def _vis(value: Any) -> list[str]:
    paths = [_existing(item) for item in _listed(value)]
    if not paths:
        raise ValueError("give the MeasurementSet or UVFITS file to image")
    return paths


def _imagename(value: Any) -> str:
    if value == "":
        raise ValueError("give the start of the products' names, such as 'target'")
    if not isinstance(value, str) or Path(value).name in ("", ".."):
        raise ValueError("give a name such as 'target' or 'images/target'")
    name = Path(value).expanduser()
    if len(name.name.encode(errors="replace")) > LONGEST_NAME:
        raise ValueError(f"it is too long for a file's name. Keep it to {LONGEST_NAME} characters")
    return _path(f"{name}.dobclean").removesuffix(".dobclean")


def _selection(value: Any) -> list[str]:
    items = (value or [""]) if isinstance(value, list) else [value]
    if not all(isinstance(item, str | int) and not isinstance(item, bool) for item in items):
        raise ValueError("give a string, or a list with one for each entry of vis")
    return [str(item).strip() for item in items]


def _pair(items: list[Any], what: str) -> list[Any]:
    if len(items) > 2:
        raise ValueError(f"give one {what}, or two")
    return (items * 2)[:2]


def _imsize(value: Any) -> list[int]:
    sides = _pair(_listed(value), "number of pixels")
    if not all(_is_number(side) and side == int(side) and side >= SMALLEST_IMAGE for side in sides):
        raise ValueError(f"give a whole number of pixels, {SMALLEST_IMAGE} or more")
    return [int(side) for side in sides]


def _positive_angles(items: list[Any]) -> list[str]:
    if any(units.convert(item, units.ANGLES, "arcsec") <= 0 for item in items):
        raise ValueError("give an angle above zero")
    return [units.respell(item, units.ANGLES, "arcsec") for item in items]


def _direction(value: Any) -> str | int:
    if isinstance(value, str) and value.strip() and os.path.isfile(f"{value}/table.dat"):  # noqa: PTH113 (any text)
        return _path(value)  # of an ephemeris
    if isinstance(value, str) and (offset := units.offset(value)):
        return " ".join(f"{angle / units.ARCSEC:+.12g}arcsec" for angle in offset)
    if isinstance(value, str):
        return int(value) if value.strip().isdecimal() else " ".join(value.replace("\N{MINUS SIGN}", "-").split())
    if not _is_number(value) or value < 0 or value != int(value):
        raise ValueError("give a field's number, a direction as in 'J2000 12h30m49.4 +12d23m28', or '+3mas -25mas'")
    return int(value)


def _projection(value: str) -> str:
    if value.upper() not in PROJECTIONS:
        raise ValueError(f"choose from {', '.join(PROJECTIONS)}")
    return value.upper()


def _frequency(value: Any) -> str:
    if value == "":
        return ""
    if units.convert(value, units.FREQUENCIES, "Hz") <= 0:
        raise ValueError("give a frequency above zero")
    return units.respell(value, units.FREQUENCIES, "Hz")


def _channel(value: Any) -> Any:
    """A channel number, a frequency, a velocity, or a measure from CASA's measures tool."""
    if value == "" or (isinstance(value, dict) and "m0" in value):
        return value
    if re.fullmatch(r"\s*[-+]?\d+(\.0)?\s*", str(value)):
        return int(float(value))
    return units.respell(value, units.FREQUENCIES | units.VELOCITIES)


def _ellipse(value: Any, widths: dict[str, float], bare: str, may_be_flat: bool = False) -> list[str]:
    """[major, minor, angle] from one, two or three values."""
    items = _listed(value)
    if not items:
        return []
    least = min(units.convert(item, widths, bare) for item in items[:2])
    if len(items) > 3 or least < 0 or (least == 0 and not may_be_flat):
        raise ValueError("give one width above zero, or [major, minor, angle]")
    angle = units.respell(items[2], units.ANGLES, "deg") if len(items) == 3 else "0deg"
    return [*(units.respell(item, widths, bare) for item in _pair(items[:2], "width")), angle]


def _uvtaper(value: Any) -> list[str]:
    """Widths of zero mean no taper. On the sky one may be zero alone, to smooth in one direction."""
    kinds = units.ANGLES | units.WAVELENGTHS
    taper = _ellipse(value, kinds, "lambda", may_be_flat=True)
    widths = [units.convert(width, kinds) for width in taper[:2]]
    if not any(widths):
        return []
    if ("lambda" in taper[0]) != ("lambda" in taper[1]):
        raise ValueError("give both widths as angles, or both in wavelengths")
    if "lambda" in taper[0] and not all(widths):
        raise ValueError("a width of zero wavelengths leaves no data. Give widths above zero")
    return taper


def _restoringbeam(value: Any) -> str | list[str]:
    if [str(item).strip().lower() for item in _listed(value)] == ["common"]:
        return "common"
    return _beam(value)


def _beam(value: Any) -> list[str]:
    beam = _ellipse(value, units.ANGLES, "arcsec")
    if beam and units.convert(beam[0], units.ANGLES) < units.convert(beam[1], units.ANGLES):
        raise ValueError("give the major axis first")
    return beam


def _flux(value: Any) -> float:
    flux = 0.0 if value == "" else units.convert(value, units.FLUXES, "Jy")
    if flux < 0:
        raise ValueError("give a flux of zero or more")
    return flux


def _masks(value: Any) -> list[str]:
    return [item if isinstance(item, str) and is_region_text(item) else _existing(item) for item in _listed(value)]


def _startmodel(value: Any) -> list[str]:
    """An empty name holds the place of a Taylor term that starts from nothing."""
    items = value if isinstance(value, list) else [value]
    return ["" if item in ("", None) else _existing(item) for item in items] if _listed(value) else []


def _widths(value: Any) -> list[float | str]:
    """Numbers are pixels; strings with a unit are angles."""
    widths: list[float | str] = []
    for item in _listed(value):
        number, unit = units.split(item, units.ANGLES | {"pix": 1.0}, "pix")
        if number <= 0:
            raise ValueError("give widths above zero; the finest ring always offers a point")
        widths.append(number if unit == "pix" else f"{number!r}{unit}")
    return widths


def _vptable(value: str) -> str:
    if value and not is_table(_existing(value)):
        raise ValueError("give a table saved by CASA's vpmanager")
    return value and _existing(value)


def _pointing_offsets(value: Any) -> list[float]:
    if len(offsets := _listed(value)) > 2 or not all(map(_is_number, offsets)):
        raise ValueError("give one or two numbers of arcseconds")
    return [float(offset) for offset in offsets]


def _solveuvrange(value: str) -> str:
    baseline_range(text := units.respell_uvrange(value.strip()))
    return text


def _positive(value: Any) -> bool | str:
    if value not in ("auto", True, False):
        raise ValueError("give True, False or 'auto'")
    return value if value == "auto" else bool(value)


def _modelfit(value: Any) -> str | int:
    if value in ("", None, 0) or value is True or str(value).lower() == "auto":
        return "auto" if value else ""
    if isinstance(value, int | float) or str(value).isdigit():
        if float(value) not in range(1, MOST_FITTED + 1):
            raise ValueError(f"give 'auto', a Difmap model, or from 1 to {MOST_FITTED} components")
        return int(value)
    path = _existing(value)
    components = difmap.read_model(path) if Path(path).is_file() else []
    if not 0 < len(components) <= MOST_FITTED or not any(any(each.is_free) for each in components):
        raise ValueError(f"give a Difmap model of 1 to {MOST_FITTED} components. A CLEAN model can be a startmodel")
    return path


MOST_FITTED = 30
FORMS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(SELECTIONS, _selection),
    "uvrange": lambda value: [units.respell_uvrange(text) for text in _selection(value)],
    "vis": _vis,
    "imagename": _imagename,
    "imsize": _imsize,
    "cell": lambda value: _positive_angles(_pair(_listed(value), "angle")),
    "phasecenter": _direction,
    "psfphasecenter": _direction,
    "projection": _projection,
    "startmodel": _startmodel,
    "reffreq": _frequency,
    "start": _channel,
    "width": _channel,
    "restfreq": lambda value: [_frequency(item) for item in _listed(value)],
    "nchan": lambda value: value or -1,
    "wprojplanes": lambda value: value or -1,
    "vptable": _vptable,
    **dict.fromkeys(("sdimage", "pbimage"), lambda value: value and _existing(value)),
    "cfcache": lambda value: value and _path(value),
    "pointingoffsetsigdev": _pointing_offsets,
    "restoringbeam": _restoringbeam,
    "noise": _flux,
    "uvtaper": _uvtaper,
    "threshold": _flux,
    "mask": _masks,
    "widths": _widths,
    "positive": _positive,
    "selfcal": checked_schedule,
    "totalflux": _flux,
    "solveuvrange": _solveuvrange,
    "sharpbeam": _beam,
    "modelfit": _modelfit,
}
