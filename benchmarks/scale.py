"""Time and peak memory on large images and cubes, and how they grow.

python benchmarks/scale.py                 # all parts: about forty minutes
python benchmarks/scale.py growth workers
"""

from __future__ import annotations

import argparse
import subprocess
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from fields import CELL, IMAGE_NOISE, Field
from harness import SHARED, Cost, cost_of, scratch

PATIENCE = 1.25  # times our own time
PAIRS = 3  # taken in turn, since a machine's speed drifts
MULTISCALE = {"deconvolver": "multiscale", "scales": [0, 6, 18], "weighting": "briggs", "robust": 0.5}


def image_field(field: Field, folder: Path, imsize: int, task: str = "tdobclean", **options: Any) -> Cost:
    vis = folder / "field.ms"
    if not vis.exists():
        field.observe(folder)
    name = folder / f"{task}{len(list(folder.iterdir()))}"
    return cost_of(task, vis=vis, imagename=name, imsize=imsize, cell=f"{CELL}arcsec", pblimit=-1e-6, **options)


def paper() -> None:
    """The paper's own observation at 1024²."""
    source = SHARED / "data" / "paper-gaussian-evn.uvfits"
    if not source.exists():
        print(f"paper: skipped, as there is no {source}")
        return
    from casatasks import importuvfits

    with scratch() as folder:
        importuvfits(str(source), str(folder / "paper.ms"))
        common = {"vis": folder / "paper.ms", "imsize": 1024, "cell": "0.9766mas", "pblimit": -1e-6}
        print("paper, 1024²: tdobclean", cost_of("tdobclean", imagename=folder / "ours", **common), flush=True)
        theirs = cost_of("tclean", imagename=folder / "theirs", niter=5000, gain=0.05, **MULTISCALE, **common)
        print("paper, 1024²: tclean", theirs, flush=True)


def wide() -> None:
    """4096², with 500 points and extended emission."""
    field = Field(points=500, spread=3800)
    with scratch() as folder:
        ours = image_field(field, folder, 4096)
        print(f"wide, 4096²: tdobclean {ours};", found(field, next(folder.glob("*.components.ecsv")), 4096), flush=True)
        stopping = {"niter": 100_000, "threshold": f"{5 * IMAGE_NOISE}Jy", "timeout": PATIENCE * ours.seconds}
        try:
            print("wide, 4096²: tclean", image_field(field, folder, 4096, "tclean", **stopping, **MULTISCALE))
        except subprocess.TimeoutExpired:
            print(f"wide, 4096²: tclean had not finished after {PATIENCE * ours.seconds:.0f} s", flush=True)


def found(field: Field, table: Path, imsize: int) -> str:
    from astropy.table import Table

    rows, points = Table.read(table), field.sources()[-field.points :]
    offsets = np.hypot(points[:, 1, None] + imsize // 2 - rows["x"], points[:, 2, None] + imsize // 2 - rows["y"])
    return f"{(offsets.min(axis=1) < 1).sum()} of {field.points} points within a pixel, {len(rows)} components"


def growth() -> None:
    """Ten times the pixels, visibilities, sources and channels, one at a time."""
    base, cube = Field(), Field(points=3, spread=100, integration=900.0, channels=8)
    many = replace(base, integration=24.0, channels=3)
    pairs: dict[str, tuple[tuple[Field, int], tuple[Field, int]]] = {
        "pixels": ((base, 512), (base, 1620)),
        "visibilities": ((many, 512), (replace(many, integration=2.4), 512)),
        "sources": ((Field(points=50, spread=950), 1024), (Field(points=500, spread=950), 1024)),
        "channels": ((cube, 128), (replace(cube, channels=80), 128)),
    }
    for what, pair in pairs.items():
        costs = []
        for field, imsize in pair:
            with scratch() as folder:
                costs.append(image_field(field, folder, imsize, specmode="cubedata" if what == "channels" else "mfs"))
        print(f"10 × {what}: {costs[0]} → {costs[1]}: {costs[1].seconds / costs[0].seconds:.1f} times", flush=True)


def workers() -> None:
    """A 64-channel cube in one single-threaded process, and on a local cluster."""
    field, ratios = Field(points=5, spread=200, integration=900.0, channels=64), []
    with scratch() as folder:
        for _ in range(PAIRS):
            serial = image_field(field, folder, 256, threads=1, specmode="cubedata")
            parallel = image_field(field, folder, 256, specmode="cubedata", parallel=True, nworkers=2)
            ratios.append(serial.seconds / parallel.seconds)
            print(f"64 channels of 256²: {serial}; two workers {parallel.seconds:.1f} s: {ratios[-1]:.2f}", flush=True)
    print(f"Two workers are {np.median(ratios):.2f} times as fast, in the median")


def cube() -> None:
    """A few channels of 2048², from which the cost of many follows."""
    with scratch() as folder:
        cost = image_field(Field(spread=1800, channels=8), folder, 2048, threads=1, specmode="cubedata")
    print(f"8 channels of 2048², on one thread: {cost}")


PARTS = {part.__name__: part for part in (paper, wide, growth, workers, cube)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    for name in parser.parse_args().parts or PARTS:
        PARTS[name]()


if __name__ == "__main__":
    main()
