"""Observations of known skies."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from casa_dobclean.casa.tools import open_table

from . import arrays, simulator
from .arrays import EHT, EVN, VLBA, last_station_in_orbit, three_rings
from .simulator import LIGHT_SPEED, MAS
from .skies import core_and_blob, crescent, dumbbell, hollow_jet, published, radio_galaxy, ringed_disk

Sky = Callable[[np.ndarray, np.ndarray, int], np.ndarray]  # (u, v, channel) -> visibilities of I, or of I, Q, U, V
GAIN_PERIOD = 1800  # seconds


def blank(n: int) -> np.ndarray:
    return np.zeros((n, n))


@dataclass(frozen=True)
class Case:
    stations: Mapping[str, Sequence[float]] | str  # positions, or one of CASA's antenna lists
    telescope: str
    frequency_ghz: float
    declination_deg: float
    hours: float
    integration_s: float
    imsize: int
    cell_mas: float
    noise_jy: float  # in each hand's real and imaginary part
    sky: Callable[[int], np.ndarray] = blank
    move_uvw: Callable[..., np.ndarray] | None = None
    seed: int = 1
    gain_error: tuple[float, float] = (0.0, 0.0)  # per station and half hour: rms fraction, rms degrees
    channels: int = 1
    channel_width_hz: float = 1e6
    correlations: str = "RR LL"

    @property
    def truth(self) -> np.ndarray:
        return self.sky(self.imsize)

    @property
    def grid(self) -> dict[str, object]:
        return {"imsize": self.imsize, "cell": f"{self.cell_mas}mas"}

    @property
    def frequencies(self) -> np.ndarray:
        return self.frequency_ghz * 1e9 + self.channel_width_hz * np.arange(self.channels)

    def transform(self, image: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return simulator.direct_transform(image, self.cell_mas * MAS, u, v)

    def points(self, sources: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Visibilities of `sources`, whose rows are flux, x and y, in pixels from the centre."""
        flux, x, y = sources.T
        return np.exp(2j * np.pi * self.cell_mas * MAS * (np.outer(v, y) - np.outer(u, x))) @ flux


# The skies on which tdobclean's defaults were chosen.
TUNING = {
    "gaussian-evn": Case(EVN, "EVN", 1.667, 22, 12, 300, 512, 1.0, 0.018, partial(core_and_blob, scale=1)),
    "gaussian-evn-small": Case(EVN, "EVN", 1.667, 22, 12, 300, 512, 0.5, 0.018, partial(core_and_blob, scale=0.5)),
    "gaussian-evn-noisy": Case(EVN, "EVN", 1.667, 22, 12, 300, 512, 1.0, 0.5, partial(core_and_blob, scale=1)),
    "dumbbell-ring": Case(VLBA, "VLBA", 1.667, 80, 12, 300, 512, 0.7, 0.01, dumbbell, three_rings),
    "jet-vlba": Case(VLBA, "VLBA", 15.4, 42, 10, 240, 512, 0.08, 0.02, hollow_jet),
    "jet-vlba-gains": Case(VLBA, "VLBA", 15.4, 42, 10, 240, 512, 0.08, 0.02, hollow_jet, gain_error=(0.03, 3)),
    "jet-space": Case(VLBA, "VLBA", 22.2, 42, 10, 240, 512, 0.012, 0.03, hollow_jet, last_station_in_orbit),
    "crescent-eht": Case(EHT, "EHT", 230, 12.4, 12, 240, 128, 0.002, 0.01, crescent),
    "disk-alma": Case("alma.cycle10.6.cfg", "ALMA", 230, -30, 2, 180, 512, 20, 0.004, ringed_disk),
    "lobes-vla": Case("vla.b.cfg", "VLA", 5, 35, 6, 240, 512, 250, 0.01, radio_galaxy),
}
# Skies that nobody built from Gaussians: published images and simulations, observed again.
NATURAL = {
    "m31-vla": Case("vla.c.cfg", "VLA", 5, 41, 6, 300, 320, 900, 0.002, lambda n: published(n, "m31", 1)),
    "m31-vlbi": Case(VLBA | EVN, "VLBA", 5, 60, 12, 600, 256, 0.25, 0.003, lambda n: published(n, "m31", 1, 0.5)),
    "3c353-vla": Case("vla.c.cfg", "VLA", 5, 20, 8, 300, 320, 900, 0.002, lambda n: published(n, "3c353", 5, 0.5)),
    "3c353-deep": Case("vla.c.cfg", "VLA", 5, 20, 10, 120, 600, 1100, 0.002, lambda n: published(n, "3c353", 20)),
    "30dor-alma": Case(
        "alma.cycle10.3.cfg", "ALMA", 100, -69, 2, 240, 256, 300, 0.002, lambda n: published(n, "30dor", 2, beam=40)
    ),
    "grmhd-eht": Case(EHT, "EHT", 230, 12.4, 12, 240, 128, 0.002, 0.01, lambda n: published(n, "grmhd-mad", 0.6, 0.47)),
}
KNOWN_SKIES = TUNING | NATURAL


def schedule(case: Case, pointings: np.ndarray | None = None) -> simulator.Schedule:
    """`pointings` [field, 2] are the fields' centres, in pixels from the image's."""
    fields = {}
    for number, (west, north) in enumerate([(0, 0)] if pointings is None else pointings * case.cell_mas / 3600e3):
        declination = case.declination_deg + north
        fields[f"source{number or ''}"] = f"{180 - west / np.cos(np.radians(declination))}deg", f"{declination}deg"
    return simulator.Schedule(
        telescope=case.telescope,
        stations=arrays.configuration(case.stations) if isinstance(case.stations, str) else case.stations,
        site=case.telescope if isinstance(case.stations, str) else None,
        fields=fields,
        windows={"band": (case.frequency_ghz * 1e9, case.channel_width_hz, case.channels)},
        frame="TOPO",
        correlations=case.correlations,
        date="2020/03/01",
        hours=case.hours,
        integration=case.integration_s,
        lowest_elevation=0 if case.move_uvw else 8,
    )


def observe(case: Case, path: Path, sky: Sky | None = None) -> None:
    """Write an observation of `sky`, or of the case's own image."""
    truth = case.truth
    simulator.lay_out_rows(path, schedule(case))
    with open_table(path, writable=True) as rows:
        uvw, time = rows.getcol("UVW"), rows.getcol("TIME")
        if case.move_uvw:
            uvw = case.move_uvw(uvw, rows.getcol("ANTENNA1"), rows.getcol("ANTENNA2"), time)
            rows.putcol("UVW", uvw)
        signal = np.empty((len(case.correlations.split()), case.channels, len(time)), complex)
        for channel, frequency in enumerate(case.frequencies):
            u, v = uvw[:2] * frequency / LIGHT_SPEED
            seen = sky(u, v, channel) if sky else case.transform(truth, u, v)
            signal[:, channel] = simulator.correlate(case.correlations, seen) if seen.ndim == 2 else seen
        period = ((time - time.min()) // GAIN_PERIOD).astype(int)
        signal *= simulator.baseline_gains(rows, period, case.gain_error, np.random.default_rng([case.seed, 1]))
        deviates = np.random.default_rng(case.seed).normal(size=(2, *signal.shape))
        simulator.fill_rows(rows, signal, case.noise_jy, deviates)


def image_noise(case: Case, vis: Path) -> float:
    """Jy/beam in a naturally weighted image of all the channels of the first field."""
    with open_table(vis) as rows:
        count = np.count_nonzero(~rows.getcol("FLAG_ROW") & (rows.getcol("FIELD_ID") == 0))
    return float(case.noise_jy / np.sqrt(2 * case.channels * count))
