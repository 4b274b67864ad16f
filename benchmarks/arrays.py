"""The arrays that observe the benchmarks' skies, and tracks that no array on the ground has."""

from __future__ import annotations

import numpy as np

from casa_dobclean.casa.tools import casatools

# ITRF station positions in metres.
EVN = {
    "KN": (3860085, -202105, 5056569), "DA": (3829088, -169569, 5081082),
    "JB": (3822847, -153802, 5086286), "HH": (5085443, 2668264, -2768697),
    "WB": (3828445, 445224, 5064922), "TR": (3638558, 1221970, 5077037),
    "ON": (3370966, 711466, 5349664), "MC": (4461370, 919597, 4449559),
    "EF": (4033947, 486991, 4900431),
}  # fmt: skip
VLBA = {
    "BR": (-2112065, -3705357, 4726814), "FD": (-1324009, -5332182, 3231962),
    "HN": (1446375, -4447940, 4322306), "KP": (-1995679, -5037318, 3357328),
    "LA": (-1449752, -4975299, 3709124), "MK": (-5464075, -2495249, 2148297),
    "NL": (-130872, -4762317, 4226851), "OV": (-2409150, -4478573, 3838617),
    "PT": (-1640954, -5014816, 3575412), "SC": (2607849, -5488070, 1932740),
}  # fmt: skip
EHT = {
    "AA": (2225061, -5440057, -2481681), "AP": (2225040, -5441198, -2479303),
    "AZ": (-1828796, -5054407, 3427865), "JC": (-5464585, -2493001, 2150654),
    "LM": (-768714, -5988542, 2063276), "PV": (5088968, -301682, 3825016),
    "SM": (-5464523, -2493147, 2150612),
}  # fmt: skip


def three_rings(uvw: np.ndarray, ant1: np.ndarray, ant2: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Circular tracks with two wide radial gaps."""
    baseline = np.unique(ant1 * 100 + ant2, return_inverse=True)[1]
    radii = np.r_[np.linspace(0.02, 0.2, 17), np.linspace(0.4, 0.55, 14), np.linspace(0.85, 1, 14)] * 9e6
    phase = np.pi * (time - time.min()) / np.ptp(time) + baseline
    return radii[baseline] * np.array([np.cos(phase), np.sin(phase), 0 * phase])


def last_station_in_orbit(uvw: np.ndarray, ant1: np.ndarray, ant2: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Swing the last station out to six Earth diameters along a thin arc."""
    phase = (time - time.min()) / np.ptp(time)
    reach = 1.5e7 + 6e7 * phase
    orbit = reach * np.array([np.cos(0.35 - 0.3 * phase), np.sin(0.35 - 0.3 * phase), 0 * phase])
    return uvw + orbit * (ant2 == ant2.max())


def configuration(name: str) -> dict[str, tuple[float, ...]]:
    """The stations of one of the antenna lists that come with CASA's data, such as 'vla.c.cfg'."""
    places = np.loadtxt(casatools.ctsys.resolve(f"alma/simmos/{name}"), usecols=(0, 1, 2))
    return {f"A{index:02d}": tuple(place) for index, place in enumerate(places)}


def coplanar(uvw: np.ndarray, *_: np.ndarray) -> np.ndarray:
    """No w, so that the standard gridder is exact at any size of image."""
    return uvw * [[1], [1], [0]]
