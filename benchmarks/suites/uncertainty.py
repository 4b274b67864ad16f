"""Are the stated errors true? Each figure compares them with the real errors on a known sky."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import ascii

from casa_dobclean.casa.images import Images
from casa_dobclean.casa.restore import convolved

from .. import imagers, skies
from ..arrays import EVN, VLBA
from ..bench import Bench, Outcome, Scores
from ..cases import KNOWN_SKIES, NATURAL, Case
from ..imagers import OURS
from ..simulator import read_plane
from ..tables import Table
from .gains import spoil

BRIGHT = 0.05  # of the peak, in the truth or the model
INVENTED = {
    "filaments": Case("vla.c.cfg", "VLA", 5, 50, 3, 400, 160, 900, 0.01, skies.filaments),
    "shell": Case(VLBA | EVN, "VLBA", 5, 69, 10, 600, 160, 0.3, 0.02, skies.shell),
    "spiral": Case("alma.cycle10.3.cfg", "ALMA", 100, -30, 0.7, 240, 160, 300, 0.01, skies.spiral),
}
CASES = [*(name for name in NATURAL if name != "3c353-deep"), *INVENTED, "points"]  # its gains take too long
COLUMNS = ".model", ".sharp", "With gain errors: .model", ".sharp ", ".sharp at its own flux scale"


def measure(bench: Bench, names: Sequence[str]) -> Iterator[Table]:
    outcomes = bench.each([name for name in names if name != "points"], partial(_pixel_coverage, bench))
    rows = [
        [name, *(", ".join(f"{100 * outcome.median(f'{n}σ {column}'):.0f}" for n in (1, 3)) for column in COLUMNS)]
        for name, outcome in outcomes
    ]
    yield Table("uncertainty", ["Sky", *map(str.strip, COLUMNS)], rows)
    if "points" in names:
        keys = "flux", "x", "y"
        yield Table("pulls", ["", *keys], [["Real over stated error", *map(_point_pulls(bench).median, keys)]])


def _pixel_coverage(bench: Bench, name: str) -> Outcome:
    """The shares of bright pixels that lie within 1 and 3 times their error of the truth."""
    case = (KNOWN_SKIES | INVENTED)[name]
    truth, perfect = case.truth, bench.observed(name, case)
    spoilt = bench.kept(f"uncertainty-{name}.ms", partial(spoil, case, perfect, bench.seed))

    def compared(vis: Path, imagename: str) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The image, the truth and the error: of .model, of .sharp, and of .sharp without the flux scale's error."""
        result = imagers.task(OURS)(vis=str(vis), imagename=imagename, uncertainty=True, **case.grid)
        model, sharp = (read_plane(imagename + suffix) for suffix in (".model", ".sharp"))
        with Images(imagename) as images:
            beam = images.beams(".sharp")[0, 0].covariance(images.grid(".sharp").cell)
        seen, error = convolved(truth, beam), read_plane(f"{imagename}.sharp.error")
        rest = np.sqrt((error**2 - (result["gains"]["scaleerror"] * sharp) ** 2).clip(0))
        scaled = seen * np.vdot(sharp, seen) / np.vdot(seen, seen)
        return [(model, truth, read_plane(f"{imagename}.model.error")), (sharp, seen, error), (sharp, scaled, rest)]

    def run(_: str, imagename: Path) -> Scores:
        cases = compared(perfect, f"{imagename}0")[:2] + compared(spoilt, f"{imagename}1")
        scores: dict[str, float] = {}
        for column, (image, true, error) in zip(COLUMNS, cases, strict=True):
            bright = np.maximum(image, true) > BRIGHT * true.max()
            scores |= {f"{n}σ {column}": np.mean(abs(image - true)[bright] <= n * error[bright]) for n in (1, 3)}
        return scores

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
