"""Quantities as people type them, respelt for CASA."""

from __future__ import annotations

import contextlib
import math
import re

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
ARCSEC = math.pi / 648000
LIGHT_SPEED = 299792458.0  # m/s
ANGLES = {
    "rad": 1.0, "deg": 3600 * ARCSEC, "arcmin": 60 * ARCSEC, "arcsec": ARCSEC,
    "mas": 1e-3 * ARCSEC, "uas": 1e-6 * ARCSEC,
}  # fmt: skip
FLUXES = {"Jy": 1.0, "mJy": 1e-3, "uJy": 1e-6, "nJy": 1e-9}
WAVELENGTHS = {"lambda": 1.0, "klambda": 1e3, "Mlambda": 1e6, "Glambda": 1e9}
FREQUENCIES = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12}
VELOCITIES = {"m/s": 1.0, "km/s": 1e3}
SPELLINGS = {
    "rad": "radian radians",
    "deg": "degree degrees °",
    "arcmin": "arcmins arcminute arcminutes amin ' ′",
    "arcsec": 'arcsecs arcsecond arcseconds asec as " ″',
    "mas": "marcsec masec milliarcsec milliarcsecs milliarcsecond milliarcseconds",
    "uas": "uarcsec uasec muas microas microarcsec microarcsecs microarcsecond microarcseconds",
    "uJy": "microjy mujy",
    "lambda": "wavelengths",
    "klambda": "kilolambda",
    "Mlambda": "megalambda",
    "Glambda": "gigalambda",
}
_UNITS = {unit.lower(): unit for unit in (*ANGLES, *FLUXES, *WAVELENGTHS, *FREQUENCIES, *VELOCITIES)}
_UNITS |= {spelling: unit for unit, spellings in SPELLINGS.items() for spelling in spellings.split()}


def split(value: object, units: dict[str, float], bare: str = "") -> tuple[float, str]:
    """The number and CASA's name of the unit, which must be one of `units`. A plain number is in `bare`."""
    if isinstance(value, dict) and value.keys() >= {"value", "unit"}:
        value = f"{value['value']}{value['unit']}"
    match = re.fullmatch(rf"\s*({NUMBER})\s*(.*?)\s*", str(value).replace("\N{MINUS SIGN}", "-"))
    if match and math.isfinite(float(match[1])):
        unit = _unit(match[2]) if match[2] else bare
        if unit in units:
            return float(match[1]), unit
    raise ValueError(f"give a number with one of the units {', '.join(units)}")


def convert(value: object, units: dict[str, float], bare: str = "") -> float:
    """In the unit whose entry in `units` is 1."""
    number, unit = split(value, units, bare)
    return number * units[unit]


def respell(value: object, units: dict[str, float], bare: str = "") -> str:
    number, unit = split(value, units, bare)
    return f"{number * units[unit]:.12g}lambda" if unit in WAVELENGTHS else f"{number!r}{unit}".replace("e+", "e")


def offset(text: str) -> tuple[float, float] | None:
    """Radians east and north, if `text` is two angles in units too small for a direction's coordinates."""
    angle = rf"({NUMBER}\s*[^\s\d,+-]+)"
    if found := re.fullmatch(rf"\s*{angle}[\s,]+{angle}\s*", text.replace("\N{MINUS SIGN}", "-")):
        small = {unit: size for unit, size in ANGLES.items() if size < ANGLES["deg"]}
        with contextlib.suppress(ValueError):
            return convert(found[1], small), convert(found[2], small)
    return None


def respell_uvrange(text: str) -> str:
    """'0.1 ~ 2 Gλ' becomes '100~2000Mlambda'. What is not in wavelengths is left to CASA."""

    def in_wavelengths(match: re.Match[str]) -> str:
        last = _unit(match[4])
        first = _unit(match[2]) if match[2] else last
        if last not in WAVELENGTHS or first not in WAVELENGTHS:
            return match[0]
        ends = [(match[1], first), (match[3], last)] if match[1] else [(match[3], last)]
        return "~".join(f"{float(number) * WAVELENGTHS[unit] / 1e3:.9f}" for number, unit in ends) + "klambda"

    return re.sub(rf"(?:({NUMBER})\s*([^\W\d]*)\s*~\s*)?({NUMBER})\s*([^\W\d]+)", in_wavelengths, text)


def _unit(text: str) -> str:
    if text.startswith("MJy"):  # not to be taken for mJy
        return text
    plain = re.sub(r"[\s-]|/beam$", "", text.lower()).replace("µ", "u").replace("μ", "u").replace("λ", "lambda")
    return _UNITS.get(plain, text)
