"""The simulator of the tests and the benchmarks: CASA lays out the rows, and the caller's own sums fill them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import j1

from casa_dobclean.casa.tools import casatools, open_image, open_table

LIGHT_SPEED = 299792458.0
ARCSEC = np.pi / 648000
MAS = np.pi / 180 / 3600e3
FROM_STOKES = {
    "RR": (1, 0, 0, 1), "RL": (0, 1, 1j, 0), "LR": (0, 1, -1j, 0), "LL": (1, 0, 0, -1),
    "XX": (1, 1, 0, 0), "XY": (0, 0, 1, 1j), "YX": (0, 0, 1, -1j), "YY": (1, -1, 0, 0),
}  # fmt: skip


@dataclass(frozen=True)
class Schedule:
    """Who observes what, and when. Every field is tracked through its transit in every window."""

    telescope: str
    stations: Mapping[str, Sequence[float]]  # metres: geocentric, or east, north and up from the site
    site: str | None  # an observatory that CASA knows; None takes the first station's place
    fields: Mapping[str, tuple[str, str]]  # J2000 right ascension and declination, with units
    windows: Mapping[str, tuple[float, float, int]]  # first frequency and channel width in Hz, and channels
    frame: str
    correlations: str
    date: str
    hours: float
    integration: float  # seconds
    lowest_elevation: float  # degrees
    autocorrelations: bool = False


def lay_out_rows(path: Path | str, schedule: Schedule) -> None:
    """Write a MeasurementSet with the schedule's baselines, times and flags, and an empty DATA column."""
    simulator, measures = casatools.simulator(), casatools.measures()
    names, (x, y, z) = list(schedule.stations), np.array(list(schedule.stations.values()), float).T
    is_geocentric = np.hypot(x, y).min() > 1e6
    first_station = [f"{axis[0]}m" for axis in (x, y, z)]
    site = measures.observatory(schedule.site) if schedule.site else measures.position("ITRF", *first_station)
    simulator.open(str(path))
    simulator.setconfig(
        schedule.telescope, x, y, z, dishdiameter=[12.0 if schedule.telescope == "ALMA" else 25.0] * len(names),
        mount=["ALT-AZ"], antname=names, padname=names, coordsystem="global" if is_geocentric else "local",
        referencelocation=site,
    )  # fmt: skip
    for window, (first, width, count) in schedule.windows.items():
        step = f"{width}Hz"
        simulator.setspwindow(window, f"{first}Hz", step, step, schedule.frame, count, schedule.correlations)
    simulator.setfeed("perfect X Y" if schedule.correlations[0] in "XY" else "perfect R L")
    for field, direction in schedule.fields.items():
        simulator.setfield(field, measures.direction("J2000", *direction))
    simulator.setauto(float(schedule.autocorrelations))
    simulator.setlimits(shadowlimit=0.0, elevationlimit=f"{schedule.lowest_elevation}deg")
    simulator.settimes(f"{schedule.integration}s", True, measures.epoch("UTC", schedule.date))
    half = 1800 * schedule.hours
    for window in schedule.windows:
        for offset, field in enumerate(schedule.fields):  # the offset gives each field its own times
            simulator.observe(field, window, f"{offset - half}s", f"{offset + half}s")
    simulator.close()
    with open_table(path, writable=True) as table:
        table.removecols([name for name in ("CORRECTED_DATA", "MODEL_DATA") if name in table.colnames()])


def fill_rows(rows: Any, signal: np.ndarray, sigma: float, deviates: np.ndarray) -> None:
    """DATA = signal + sigma × deviates, with weights of 1 / variance, or of 1 if there is no noise.

    `signal` is [correlation, channel, row] in Jy. `deviates` has a further first axis: the real and imaginary parts.
    """
    rows.putcol("DATA", signal + sigma * (deviates[0] + 1j * deviates[1]))
    sigmas = np.full((deviates.shape[1], rows.nrows()), sigma or 1.0)
    rows.putcol("SIGMA", sigmas)
    rows.putcol("WEIGHT", sigmas**-2)


def correlate(correlations: str, stokes: np.ndarray | Sequence[float]) -> np.ndarray:
    """The named correlations of I, Q, U and V, which lie along the first axis."""
    return np.array([FROM_STOKES[name] for name in correlations.split()]) @ stokes


def baseline_gains(
    rows: Any, period: np.ndarray, error: tuple[float, float], random: np.random.Generator
) -> np.ndarray:
    """g₁ g₂* of each row. A station's gain is drawn anew in each `period`, with `error` as rms fraction and degrees."""
    first, second = rows.getcol("ANTENNA1"), rows.getcol("ANTENNA2")
    amplitude, phase = random.normal(size=(2, period.max() + 1, second.max() + 1))
    gains = np.exp(error[0] * amplitude + 1j * np.radians(error[1]) * phase)
    return gains[period, first] * gains[period, second].conj()


def alma_beam(offset: np.ndarray | float, frequency: np.ndarray | float) -> np.ndarray:
    """The power pattern that CASA assumes for a 12 m dish, 10.7 m with 0.75 m blocked, at radians and Hz."""
    outer, blocked = np.pi * 10.7 * np.maximum(offset, 1e-12) * frequency / LIGHT_SPEED, 0.75 / 10.7
    return (2 * (j1(outer) - blocked * j1(blocked * outer)) / outer / (1 - blocked**2)) ** 2


def direct_transform(image: np.ndarray, cell: float, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """V = Σ I exp(2πi (u l + v m)), for `image` [x, y] in Jy/pixel, `cell` in radians and u, v in wavelengths.

    As in CASA, x grows to the west, y to the north, and the phase centre is pixel (nx // 2, ny // 2).
    """
    east = -(np.arange(image.shape[0]) - image.shape[0] // 2) * cell
    north = (np.arange(image.shape[1]) - image.shape[1] // 2) * cell
    visibilities = np.empty(u.size, complex)
    for start in range(0, u.size, 4096):
        rows = slice(start, start + 4096)
        along_u = np.exp(2j * np.pi * np.outer(u[rows], east))
        along_v = np.exp(2j * np.pi * np.outer(v[rows], north))
        visibilities[rows] = ((along_u.real @ image + 1j * (along_u.imag @ image)) * along_v).sum(axis=1)
    return visibilities


def read_image(path: Path | str) -> np.ndarray:
    """All the pixels of a CASA image, indexed [x, y, stokes, channel]."""
    with open_image(path) as image:
        return image.getchunk()


def read_plane(path: Path | str) -> np.ndarray:
    return read_image(path)[:, :, 0, 0]
