"""The README's headline figures, from the scores that other suites have left. It runs no imager."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from statistics import geometric_mean

from ..bench import Bench
from ..cases import NATURAL
from ..imagers import INFORMED_PEERS, OURS
from ..tables import Table
from . import known_skies, real

ROWS: dict[str, tuple] = {
    "skies": ("Error on published images, observed again", known_skies.race, NATURAL, INFORMED_PEERS, "error"),
    "observations": (
        "Misfit to unseen real data, with free gains",
        real.race,
        real.OBSERVATIONS,
        real.IMAGERS,
        "shape",
    ),
}


def measure(bench: Bench, names: Sequence[str]) -> Iterator[Table]:
    reader, rows, notes = replace(bench, imagers=()), [], []
    for title, race, cases, peers, key in (ROWS[name] for name in names):
        outcomes = {case: each for case, each in reader.each(cases, partial(race, reader)) if OURS in each.runs}
        if len(outcomes) < len(cases):
            continue  # a headline covers every case
        ratios = {case: known_skies.beside_best_peer(each, key)[2] for case, each in outcomes.items()}
        lost = ", ".join(f"{case} ({ratio:.2f})" for case, ratio in ratios.items() if ratio > 1)
        times = (
            geometric_mean(each.time_ratio(peer) for each in outcomes.values()) for peer in known_skies.TIMED_PEERS
        )
        rows.append([title, geometric_mean(ratios.values()), lost or "none", *times])
        notes.append(known_skies.absentees(outcomes, peers))
    header = ["", "Over the best peer's", "Cases that we lose", "Time over tclean's", "Time over WSClean's"]
    yield Table("summary", header, rows, " ".join(dict.fromkeys(filter(None, notes))))
