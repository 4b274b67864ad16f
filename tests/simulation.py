"""Small MeasurementSets of known skies. Visibilities are analytic, so they owe nothing to CASA's gridder.

vis = simulate(tmp_path / "a.ms", [Source(1.0), Source(0.5, east=4 * VLBA.cell)], replace(VLBA, noise=0.1))
tdobclean(vis=vis, imagename=tmp_path / "a", imsize=64, cell=VLBA.cell)
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import j1

from casa_dobclean.casa.tools import casatools

ARRAYS = Path(__file__).resolve().parent.parent / "data" / "arrays"
ARCSEC = np.pi / 648000
LIGHT_SPEED = 299792458.0
RIGHT_ASCENSION = 150.0  # degrees
FROM_STOKES = {
    "RR": (1, 0, 0, 1), "RL": (0, 1, 1j, 0), "LR": (0, 1, -1j, 0), "LL": (1, 0, 0, -1),
    "XX": (1, 1, 0, 0), "XY": (0, 0, 1, 1j), "YX": (0, 0, 1, -1j), "YY": (1, -1, 0, 0),
}  # fmt: skip


@dataclass(frozen=True)
class Source:
    """A point or a Gaussian. Offsets and full widths at half maximum are in arcseconds, fluxes in Jy."""

    flux: float
    east: float = 0.0
    north: float = 0.0
    major: float = 0.0
    minor: float | None = None
    angle: float = 0.0  # degrees, north through east
    quv: tuple[float, float, float] = (0.0, 0.0, 0.0)
    spectrum: Sequence[float] | None = None  # a factor for each channel of the first window


@dataclass(frozen=True)
class Setup:
    array: str
    telescope: str
    frequency: float  # Hz
    cell: float  # arcseconds: about a quarter of the beam
    declination: float = 40.0
    hours: float = 8.0
    integration: float = 900.0  # seconds
    channels: tuple[int, ...] = (1,)  # of each spectral window
    channel_width: float = 1e6
    correlations: str = "RR LL"
    noise: float = 0.01  # Jy in each correlation's real and imaginary part; weights are 1 / variance
    pointings: tuple[tuple[float, float], ...] = ((0.0, 0.0),)  # arcseconds east and north
    primary_beam: bool = False  # attenuate by the Airy pattern that CASA assumes for ALMA
    stations: int | None = None  # keep only the first few
    autocorrelations: bool = False
    gain_error: tuple[float, float] = (0.0, 0.0)  # per station and time: rms fraction, rms degrees
    seed: int = 1


VLBA = Setup("continental", "VLBA", 15e9, cell=1.5e-4)
VLA = Setup("wye", "VLA", 5e9, cell=2.0, hours=6.0, integration=1800.0)
ALMA = Setup("compact", "ALMA", 100e9, cell=0.5, declination=-30.0, hours=3.0, correlations="XX YY")


@contextlib.contextmanager
def edit_table(path: Path | str) -> Iterator:
    table = casatools.table(str(path), nomodify=False)
    try:
        yield table
    finally:
        table.close()


def read_image(path: Path | str) -> np.ndarray:
    """All the pixels of a CASA image, indexed [x, y, stokes, channel]."""
    image = casatools.image()
    image.open(str(path))
    try:
        return image.getchunk()
    finally:
        image.done()


def simulate(path: Path | str, sources: Sequence[Source], setup: Setup = VLBA) -> str:
    """Write an observation of `sources` and return its name."""
    _observe(str(path), setup)
    random = np.random.default_rng(setup.seed)
    with edit_table(path) as table:
        table.removecols([name for name in ("CORRECTED_DATA", "MODEL_DATA") if name in table.colnames()])
        for window in range(len(setup.channels)):
            for field in range(len(setup.pointings)):
                rows = table.query(f"DATA_DESC_ID=={window} && FIELD_ID=={field}")
                _fill(rows, sources, setup, window, field, random)
                rows.close()
    return str(path)


def point_at(vis: Path | str, planet: str) -> None:
    """Move every field to where the planet is in the middle of the observation."""
    measures = casatools.measures()
    with edit_table(vis) as table:
        measures.doframe(measures.epoch("UTC", f"{table.getcol('TIME').mean()}s"))
    measures.doframe(measures.observatory("VLA"))
    place = measures.measure(measures.direction(planet), "J2000")
    with edit_table(f"{vis}/FIELD") as table:
        for name in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):
            table.putcol(
                name, 0 * table.getcol(name) + np.reshape([place[m]["value"] for m in ("m0", "m1")], (2, 1, 1))
            )


def frequencies(setup: Setup, window: int = 0) -> np.ndarray:
    return setup.frequency + setup.channel_width * (sum(setup.channels[:window]) + np.arange(setup.channels[window]))


def _observe(path: str, setup: Setup) -> None:
    simulator, measures = casatools.simulator(), casatools.measures()
    x, y, z = np.loadtxt(ARRAYS / f"{setup.array}.txt")[: setup.stations].T
    names = [f"S{index:02d}" for index in range(len(x))]
    geocentric = np.hypot(x, y).min() > 1e6
    site = measures.observatory("VLA" if geocentric else setup.telescope)
    simulator.open(path)
    simulator.setconfig(
        setup.telescope, x, y, z, dishdiameter=[12.0 if setup.telescope == "ALMA" else 25.0] * len(x),
        mount=["ALT-AZ"], antname=names, padname=names, coordsystem="global" if geocentric else "local",
        referencelocation=site,
    )  # fmt: skip
    width = f"{setup.channel_width}Hz"
    for window, count in enumerate(setup.channels):
        first = f"{frequencies(setup, window)[0]}Hz"
        simulator.setspwindow(f"w{window}", first, width, width, "LSRK", count, setup.correlations)
    simulator.setfeed("perfect X Y" if setup.correlations[0] in "XY" else "perfect R L")
    for field in range(len(setup.pointings)):
        longitude, latitude = _direction(setup, *setup.pointings[field])
        simulator.setfield(f"f{field}", measures.direction("J2000", f"{longitude}rad", f"{latitude}rad"))
    simulator.setauto(1.0 if setup.autocorrelations else 0.0)
    simulator.setlimits(shadowlimit=0.0, elevationlimit="5deg")
    simulator.settimes(f"{setup.integration}s", True, measures.epoch("UTC", "2021/06/01"))
    start, span = -1800 * setup.hours, 3600 * setup.hours
    for window in range(len(setup.channels)):
        for field in range(len(setup.pointings)):
            # The offset gives each field its own times.
            simulator.observe(f"f{field}", f"w{window}", f"{start + field}s", f"{start + span + field}s")
    simulator.close()


def _direction(setup: Setup, east: float, north: float) -> tuple[float, float]:
    """Right ascension and declination of an offset in the SIN projection."""
    east, north, centre = east * ARCSEC, north * ARCSEC, np.radians(setup.declination)
    towards = np.sqrt(1 - east**2 - north**2)
    longitude = np.arctan2(east, towards * np.cos(centre) - north * np.sin(centre))
    return np.radians(RIGHT_ASCENSION) + longitude, np.arcsin(north * np.cos(centre) + towards * np.sin(centre))


def _cosines(setup: Setup, source: Source, field: int) -> tuple[float, float]:
    if setup.pointings[field] == (0, 0):
        return source.east * ARCSEC, source.north * ARCSEC
    (ra, dec), (ra0, dec0) = _direction(setup, source.east, source.north), _direction(setup, *setup.pointings[field])
    return np.cos(dec) * np.sin(ra - ra0), np.sin(dec) * np.cos(dec0) - np.cos(dec) * np.sin(dec0) * np.cos(ra - ra0)


def _airy(offset: float, frequency: np.ndarray, dish: float = 10.7, blockage: float = 0.75) -> np.ndarray:
    outer = np.pi * dish * max(offset, 1e-12) * frequency / LIGHT_SPEED
    ratio = blockage / dish
    return (2 * (j1(outer) - ratio * j1(ratio * outer)) / outer / (1 - ratio**2)) ** 2


def _response(source: Source, setup: Setup, uvw: np.ndarray, window: int, field: int) -> np.ndarray:
    """Visibilities [channel, row] of the source at unit flux."""
    frequency = frequencies(setup, window)[:, None]
    u, v, w = uvw[:, None] * frequency / LIGHT_SPEED
    east, north = _cosines(setup, source, field)
    phase = u * east + v * north + w * (np.sqrt(1 - east**2 - north**2) - 1)
    sine, cosine = np.sin(np.radians(source.angle)), np.cos(np.radians(source.angle))
    minor = source.major if source.minor is None else source.minor
    extent = (source.major * (u * sine + v * cosine)) ** 2 + (minor * (u * cosine - v * sine)) ** 2
    response = np.exp(2j * np.pi * phase - (np.pi * ARCSEC) ** 2 * extent / (4 * np.log(2)))
    if source.spectrum is not None:
        response *= np.asarray(source.spectrum)[:, None]
    return response * _airy(np.hypot(east, north), frequency) if setup.primary_beam else response


def _fill(rows, sources: Sequence[Source], setup: Setup, window: int, field: int, random: np.random.Generator) -> None:
    mixing = np.array([FROM_STOKES[name] for name in setup.correlations.split()])
    data = np.zeros((len(mixing), setup.channels[window], rows.nrows()), complex)
    for source in sources:
        hands = mixing @ (source.flux, *source.quv)
        data += hands[:, None, None] * _response(source, setup, rows.getcol("UVW"), window, field)
    first, second = rows.getcol("ANTENNA1"), rows.getcol("ANTENNA2")
    moment = np.unique(rows.getcol("TIME"), return_inverse=True)[1]
    amplitude, phase = random.normal(size=(2, moment.max() + 1, second.max() + 1))
    gains = np.exp(setup.gain_error[0] * amplitude + 1j * np.radians(setup.gain_error[1]) * phase)
    data *= gains[moment, first] * gains[moment, second].conj()
    data += setup.noise * (random.normal(size=data.shape) + 1j * random.normal(size=data.shape))
    sigma = np.full((len(mixing), rows.nrows()), setup.noise or 1.0)
    rows.putcol("DATA", data)
    rows.putcol("SIGMA", sigma)
    rows.putcol("WEIGHT", sigma**-2)
