"""Time and peak memory on large images, cubes and data, and how they grow."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import ascii

from ..arrays import coplanar
from ..bench import Bench, Outcome, Scores
from ..cases import Case
from ..imagers import OURS
from ..isolated import cost_of
from ..simulator import MAS
from ..tables import NOT_MEASURED, Table, cell
from . import everyday, real

CELL_MAS = 250  # about a fifth of the B array's beam at 5 GHz
IMAGE_NOISE = 1e-5  # Jy/beam in one channel
BLOBS = 25
PATIENCE = 300  # seconds that tclean gets for one image
ALONE, SHARED = f"{OURS}-one-thread", f"{OURS}-two-workers"


@dataclass(frozen=True)
class Field:
    """VLA data of points from 0.1 to 100 mJy over `spread` pixels, and of a cloud of Gaussians a tenth as wide."""

    imsize: int = 512
    points: int = 20
    spread: int = 400
    integration: float = 240.0  # seconds: 31,590 visibilities in each channel
    channels: int = 1
    specmode: str = "mfs"

    def sources(self) -> np.ndarray:
        """Rows of flux, x, y and σ, in Jy and in pixels from the centre."""
        random = np.random.default_rng(1)
        blobs = [random.uniform(0.005, 0.03, BLOBS), *random.normal(0, self.spread / 20, (2, BLOBS))]
        blobs.append(random.uniform(4, 16, BLOBS))
        places = random.uniform(-self.spread / 2, self.spread / 2, (2, self.points))
        return np.hstack([blobs, [np.geomspace(0.1, 1e-4, self.points), *places, np.zeros(self.points)]]).T

    def parameters(self, bench: Bench) -> dict[str, Any]:
        noise = IMAGE_NOISE * np.sqrt(2 * 351 * 6 * 3600 / self.integration)
        case = Case("vla.b.cfg", "VLA", 5, 40, 6, self.integration, self.imsize, CELL_MAS, noise, move_uvw=coplanar)
        name = f"field-{self.points}-{self.spread}-{self.integration:g}-{self.channels}"
        vis = bench.observed(name, replace(case, channels=self.channels), self._visibilities)
        return {"vis": vis, **case.grid, "pblimit": -1e-6, "specmode": self.specmode}

    def _visibilities(self, u: np.ndarray, v: np.ndarray, _: int) -> np.ndarray:
        u, v = 2 * np.pi * CELL_MAS * MAS * np.array([u, v])
        total = np.zeros(u.shape, complex)
        for flux, x, y, sigma in self.sources():
            total += flux * np.exp(1j * (v * y - u * x) - sigma**2 * (u * u + v * v) / 2)
        return total

    def points_found(self, imagename: Path) -> int:
        """How many of the points have a component within a pixel."""
        rows, (_, x, y, _) = ascii.read(f"{imagename}.components.ecsv"), self.sources()[-self.points :].T
        offsets = np.hypot(x[:, None] + self.imsize // 2 - rows["x"], y[:, None] + self.imsize // 2 - rows["y"])
        return int((offsets.min(axis=1) < 1).sum())


WIDE = Field(4096, 500, 3800)
_CUBE, _MANY = Field(128, 3, 100, 900.0, 8, "cubedata"), Field(integration=24.0, channels=3)
TENFOLD = {
    "pixels": (Field(), Field(1620), "512²"),
    "visibilities": (_MANY, replace(_MANY, integration=2.4), "0.95 million"),
    "sources": (Field(1024, 50, 950), Field(1024, 500, 950), "50"),
    "channels": (_CUBE, replace(_CUBE, channels=80), "8"),
}
IMAGES = ("paper-1024", "wide-4096", "cube-2048")
ON_WORKERS = ("cube-workers", "continuum-workers")
CASES = (*IMAGES, *TENFOLD, *ON_WORKERS)


def measure(bench: Bench, names: Sequence[str]) -> Iterator[Table]:
    images = bench.each([name for name in names if name in IMAGES], partial(_image, bench))
    rows: list[list[object]] = [
        [name, _cost(each), _cost(each, "tclean"), f"{each.median('found'):.0f}".replace("nan", "")]
        for name, each in images
    ]
    yield Table("large", ["Image", OURS, "Multiscale tclean", "Points found"], rows)

    rows = []
    for name in (name for name in names if name in TENFOLD):
        outcome, small, large = _grow(bench, name), f"{OURS}-small", f"{OURS}-large"
        rows.append(
            [name, TENFOLD[name][2], _cost(outcome, small), _cost(outcome, large), outcome.time_ratio(small, large)]
        )
    yield Table("growth", ["Ten times the", "From", "Before", "After", "Factor in time"], rows)

    shared = {name: _share(bench, name) for name in names if name in ON_WORKERS}
    rows = [
        [name, each.median("seconds", ALONE), each.median("seconds", SHARED), each.time_ratio(SHARED, ALONE)]
        for name, each in shared.items()
    ]
    yield Table("workers", ["Case", "One thread (s)", "Two workers (s)", "Times as fast"], rows)


def _cost(outcome: Outcome, imager: str = OURS) -> str:
    seconds, gigabytes, limit = (outcome.median(key, imager) for key in ("seconds", "gigabytes", "unfinished"))
    if math.isnan(seconds):
        return NOT_MEASURED if math.isnan(limit) else f"Not finished after {limit:.0f} s"
    return f"{cell(seconds)} s, {gigabytes:.2f} GB"


def _image(bench: Bench, name: str) -> Outcome:
    if name == "cube-2048":
        cube = Field(2048, spread=1800, channels=8, specmode="cubedata").parameters(bench)
        return bench.race(name, [OURS], lambda imager, imagename: cost_of(imager, 1, imagename=imagename, **cube))
    if name == "wide-4096":
        shared, depth = WIDE.parameters(bench), {"niter": 100_000, "gain": 0.1, "threshold": f"{5 * IMAGE_NOISE}Jy"}
    else:
        vis = bench.kept("paper-gaussian-evn.ms", partial(real.unpack, "paper-gaussian-evn.uvfits"))
        shared, depth = {"vis": vis, "imsize": 1024, "cell": "0.9766mas", "pblimit": -1e-6}, {}

    def run(imager: str, imagename: Path) -> Scores:
        if imager != OURS:
            skilled: dict[str, Any] = real.TASKS["tclean-multiscale-briggs"] | depth | shared
            return cost_of(imager, timeout=PATIENCE, imagename=imagename, **skilled)
        cost = cost_of(imager, imagename=imagename, **shared)
        return cost | {"found": WIDE.points_found(imagename)} if name == "wide-4096" else cost

    return bench.race(name, [OURS, "tclean"], run)


def _grow(bench: Bench, name: str) -> Outcome:
    fields = dict(zip((f"{OURS}-small", f"{OURS}-large"), TENFOLD[name][:2], strict=True))
    return bench.race(
        name, fields, lambda imager, imagename: cost_of(imager, imagename=imagename, **fields[imager].parameters(bench))
    )


def _share(bench: Bench, name: str) -> Outcome:
    if name == "cube-workers":
        shared = Field(256, 5, 200, 900.0, 64, "cubedata").parameters(bench)
    else:
        shared = everyday.many_visibilities(bench).parameters(OURS)
    ways: dict[str, dict] = {ALONE: {"threads": 1}, SHARED: {"parallel": True, "nworkers": 2}}
    return bench.race(name, ways, lambda way, imagename: cost_of(way, imagename=imagename, **ways[way], **shared))
