"""How a station's feeds turn against the sky."""

from __future__ import annotations

import numpy as np

from casa_dobclean.core.arrays import Array

# What each kind of mount adds to the parallactic angle, in elevations and azimuths.
MIRRORS = {"NASMYTH-R": (1, 0), "NASMYTH-L": (-1, 0), "BWG-R": (1, -1), "BWG-L": (-1, 1)}
FIXED_MOUNTS = ("EQUATORIAL", "ORBITING", "SPACE")


def feed_angles(positions: Array, mounts: list[str], time: Array, right_ascension: float, declination: float) -> Array:
    """Radians [station, time], from geocentric `positions` [3, station] and seconds of MJD. Good to half a degree."""
    x, y, z = positions[..., None]
    hour = np.radians(280.46061837 + 360.98564736629 * (time / 86400 - 51544.5)) + np.arctan2(y, x) - right_ascension
    latitude = np.arctan2(z, np.hypot(x, y))
    sine, cosine = np.sin(declination), np.cos(declination)
    angles = np.arctan2(np.sin(hour), np.tan(latitude) * cosine - sine * np.cos(hour))
    elevation = np.arcsin(np.sin(latitude) * sine + np.cos(latitude) * cosine * np.cos(hour))
    azimuth = np.arctan2(-cosine * np.sin(hour), sine * np.cos(latitude) - cosine * np.cos(hour) * np.sin(latitude))
    for station, mount in enumerate(name.upper() for name in mounts):
        if mount.startswith(FIXED_MOUNTS):
            angles[station] = 0
        elif mount.startswith("X-Y"):
            angles[station] = np.arctan2(np.cos(hour[station]), np.sin(hour[station]) * sine)
        for up, round_ in (turns for kind, turns in MIRRORS.items() if kind in mount):
            angles[station] += up * elevation[station] + round_ * azimuth[station]
    return angles


def rotations(angles: Array, is_circular: bool) -> Array:
    """[..., 2, 2] from the sky's frame to the feeds'."""
    if is_circular:
        return np.exp(1j * angles[..., None, None] * np.array([-1, 1])) * np.eye(2)
    cosine, sine = np.cos(angles)[..., None, None], np.sin(angles)[..., None, None]
    return cosine * np.eye(2) + sine * np.array([[0j, 1], [-1, 0]])


def linear_polarisations(is_circular: bool) -> Array:
    """[2, 2, 2]: the correlations of Q = 1 and of U = 1."""
    return np.array([[[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]] if is_circular else [[[1, 0], [0, -1]], [[0, 1], [1, 0j]]])


def between(first: Array, correlations: Array, second: Array) -> Array:
    """first C secondᴴ"""
    return np.asarray(first @ correlations @ second.conj().swapaxes(-1, -2))
