"""VLA observations of a field of points and extended emission, of any size."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from harness import ROOT

from casa_dobclean.casa.tools import casatools

sys.path.insert(0, str(ROOT / "tests"))
from simulation import ARCSEC, LIGHT_SPEED, Setup, edit_table, frequencies, simulate

CELL = 0.25  # arcseconds: about a fifth of the B array's beam at 5 GHz
IMAGE_NOISE = 1e-5  # Jy/beam in one channel
BLOBS = 25


@dataclass(frozen=True)
class Field:
    """Points from 0.1 to 100 mJy over `spread` pixels, and a cloud of Gaussians a tenth as wide."""

    points: int = 20
    spread: int = 400
    integration: float = 240.0  # seconds: 31,590 visibilities in each channel
    channels: int = 1

    def sources(self) -> np.ndarray:
        """Rows of flux, x, y and σ, in Jy and in pixels from the centre."""
        random = np.random.default_rng(1)
        blobs = [random.uniform(0.005, 0.03, BLOBS), *random.normal(0, self.spread / 20, (2, BLOBS))]
        blobs.append(random.uniform(4, 16, BLOBS))
        places = random.uniform(-self.spread / 2, self.spread / 2, (2, self.points))
        points = [np.geomspace(0.1, 1e-4, self.points), *places, np.zeros(self.points)]
        return np.hstack([blobs, points]).T

    def observe(self, folder: Path) -> str:
        layout = np.loadtxt(casatools.ctsys.resolve("alma/simmos/vla.b.cfg"), usecols=(0, 1, 2))
        np.savetxt(folder / "vla.txt", layout)
        rows = 351 * 6 * 3600 / self.integration
        setup = Setup(
            str(folder / "vla"), "VLA", 5e9, CELL, hours=6.0, integration=self.integration, channels=(self.channels,),
            noise=IMAGE_NOISE * np.sqrt(2 * rows),
        )  # fmt: skip
        vis = simulate(folder / "field.ms", [], setup)
        with edit_table(vis) as table:
            uvw, data = table.getcol("UVW"), table.getcol("DATA")
            uvw[2] = 0  # a flat sky, so that the standard gridder is exact at any size
            u, v = 2 * np.pi * uvw[:2, None] * frequencies(setup)[:, None] / LIGHT_SPEED * CELL * ARCSEC
            for flux, x, y, sigma in self.sources():
                data += flux * np.exp(1j * (v * y - u * x) - sigma**2 * (u * u + v * v) / 2)
            table.putcol("UVW", uvw)
            table.putcol("DATA", data)
        return vis
