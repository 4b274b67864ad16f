"""Units that suit the size of what is shown."""

from __future__ import annotations

from casa_dobclean.core.units import ARCSEC

ANGLES = (("µas", 1e-6 * ARCSEC), ("mas", 1e-3 * ARCSEC), ("arcsec", ARCSEC), ("arcmin", 60 * ARCSEC))
BASELINES = (("λ", 1.0), ("kλ", 1e3), ("Mλ", 1e6), ("Gλ", 1e9))


def suitable(units: tuple[tuple[str, float], ...], value: float) -> tuple[str, float]:
    """The name and size of the largest unit of which `value` is at least two."""
    return next((unit for unit in reversed(units) if value >= 2 * unit[1]), units[0])


def angle_text(radians: float) -> str:
    name, size = suitable(ANGLES, 20 * radians if radians < ARCSEC else radians)
    return f"{radians / size:.3g} {name}"
