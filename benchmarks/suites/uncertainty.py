"""Are the stated errors true? Each figure compares them with the real errors on a known sky."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import ascii

from .. import imagers
from ..bench import Bench, Outcome, Scores
from ..cases import KNOWN_SKIES, Case
from ..imagers import OURS
from ..simulator import read_plane
from ..tables import Table

BRIGHT = 0.05  # of the peak, in the truth or the model


def measure(bench: Bench, names: Sequence[str]) -> Iterator[Table]:
    outcomes = bench.each([name for name in names if name != "points"], partial(_pixel_coverage, bench))
    rows = [[name, outcome.median("within1"), outcome.median("within3")] for name, outcome in outcomes]
    yield Table("uncertainty", ["Sky", "within 1σ", "within 3σ"], rows)
    if "points" in names:
        keys = "flux", "x", "y"
        yield Table("pulls", ["", *keys], [["Real over stated error", *map(_point_pulls(bench).median, keys)]])


def _pixel_coverage(bench: Bench, name: str) -> Outcome:
    """The shares of bright pixels that lie within 1 and 3 times `.model.error` of the truth."""
    case = KNOWN_SKIES[name]
    truth, vis = case.truth, bench.observed(name, case)

    def run(_: str, imagename: Path) -> Scores:
        model = imagers.tdobclean(case, vis, imagename, uncertainty=True)
        sigma, bright = read_plane(f"{imagename}.model.error"), np.maximum(model, truth) > BRIGHT * truth.max()
        return {f"within{n}": np.mean(abs(model - truth)[bright] <= n * sigma[bright]) for n in (1, 3)}

    return bench.race(f"uncertainty-{name}", [OURS], run)


def _point_pulls(bench: Bench) -> Outcome:
    """The rms of real over stated error, for 30 points between pixels."""
    case = Case("vla.c.cfg", "VLA", 8, 10, 1, 120, 256, 500, 0.01)
    places = np.mgrid[-100:101:40, -80:81:40].reshape(2, -1).T + np.random.default_rng(bench.seed).uniform(
        -8, 8, (30, 2)
    )
    sources = np.column_stack([np.geomspace(0.05, 1e-3, 30), places])
    vis = bench.observed("points", case, lambda u, v, _: case.points(sources, u, v))
    truth = {"flux": sources[:, 0], "x": sources[:, 1] + case.imsize // 2, "y": sources[:, 2] + case.imsize // 2}

    def run(_: str, imagename: Path) -> Scores:
        imagers.tdobclean(case, vis, imagename, pblimit=-1e-6, uncertainty=True)
        found = ascii.read(f"{imagename}.sources.ecsv")
        found = found[np.hypot(truth["x"][:, None] - found["x"], truth["y"][:, None] - found["y"]).argmin(axis=1)]
        return {
            key: np.sqrt(np.mean(((found[key] - true) / found[f"{key}_error"]) ** 2)) for key, true in truth.items()
        }

    return bench.race("uncertainty-points", [OURS], run)
