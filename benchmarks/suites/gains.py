"""Known skies with the errors that calibrated data still have: each station's, and a little of each baseline's own.

Scores are over those of the plain call with perfect gains, so 1 means that the errors cost nothing. The model is first
scaled and moved to fit the truth, since the stations' mean gain cannot be known. Times are the processor's.
"""

from __future__ import annotations

import shutil
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

from casa_dobclean.casa.tools import open_table

from .. import imagers, scores
from ..bench import Bench, Outcome, Scores
from ..cases import KNOWN_SKIES, Case
from ..imagers import OURS
from ..simulator import LIGHT_SPEED
from ..tables import Table

SKIES = {
    "jet": KNOWN_SKIES["jet-vlba"],
    "jet-snapshots": replace(KNOWN_SKIES["jet-vlba"], integration_s=2400, noise_jy=0.004, imsize=384),
    "m31-vlbi": KNOWN_SKIES["m31-vlbi"],
    "grmhd-eht": KNOWN_SKIES["grmhd-eht"],
    "m31-vla": KNOWN_SKIES["m31-vla"],
    "disk-alma": replace(KNOWN_SKIES["disk-alma"], imsize=256),
}
CALLS: dict[str, dict] = {"fitgains=False": {"fitgains": False}, "plain": {}, "selfcal='auto'": {"selfcal": "auto"}}
KEYS = "error", "faint", "time"
LASTING, DRIFT, DEGREES, OF_BASELINES = 0.05, 0.03, 5.0, 0.002  # each an rms
MINUTES = 20.0  # that a drift takes to change


def measure(bench: Bench, names: Sequence[str]) -> Iterator[Table]:
    columns = [f"{call}: {key}" for call in CALLS for key in KEYS]
    rows = [[name, *map(outcome.median, columns)] for name, outcome in bench.each(names, partial(_race, bench))]
    header = ["Sky", *(column if column.endswith(KEYS[0]) else column.split()[-1] for column in columns)]
    yield Table("gains", header, rows).with_geometric_means(*range(1, len(header)))


def spoil(case: Case, perfect: Path, seed: int, vis: Path) -> None:
    """A copy whose signal has the errors, and whose noise is the same."""
    random = np.random.default_rng([seed, 2])
    with open_table(shutil.copytree(perfect, vis), writable=True) as rows:
        first, second, times = map(rows.getcol, ("ANTENNA1", "ANTENNA2", "TIME"))
        stations, minute, width = second.max() + 1, ((times - times.min()) // 60).astype(int), MINUTES / 2
        drift = gaussian_filter1d(random.normal(size=(2, stations, minute.max() + 1)), width, mode="wrap")
        drift *= (2 * np.pi**0.5 * width) ** 0.5
        levels = LASTING * random.normal(size=(stations, 1))
        gains = np.exp(levels + DRIFT * drift[0] + 1j * np.radians(DEGREES) * drift[1])
        own = 1 + OF_BASELINES * random.normal(size=(stations, stations, 2)) @ [1, 1j]
        signal = case.transform(case.truth, *rows.getcol("UVW")[:2] * case.frequencies[0] / LIGHT_SPEED)
        errors = gains[first, minute] * gains[second, minute].conj() * own[first, second] - 1
        rows.putcol("DATA", rows.getcol("DATA") + signal * errors)


def _race(bench: Bench, name: str) -> Outcome:
    case = SKIES[name]
    truth, perfect = case.truth, bench.observed(f"perfect-{name}", case)
    spoilt = bench.kept(f"spoilt-{name}.ms", partial(spoil, case, perfect, bench.seed))

    def scored(vis: Path, imagename: Path, **options: object) -> np.ndarray:
        start = time.process_time()
        model = imagers.tdobclean(case, vis, imagename, **options)
        seconds, shown = time.process_time() - start, scores.fitted_to(truth, model)
        return np.array([scores.image_error(shown, truth), scores.faint_error(shown, truth), seconds])

    def run(_: str, imagename: Path) -> Scores:
        best, found = scored(perfect, imagename), dict[str, float]()
        for number, (call, options) in enumerate(CALLS.items()):
            ratios = scored(spoilt, imagename.with_name(f"call{number}"), **options) / best
            found |= {f"{call}: {key}": ratio for key, ratio in zip(KEYS, ratios, strict=True)}
        return found

    return bench.race(f"gains-{name}", [OURS], run)
