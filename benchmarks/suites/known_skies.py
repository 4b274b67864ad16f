"""Error and time on known skies. A peer's model is scored under its best blur, and tdobclean's as it is."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

from .. import imagers, scores
from ..bench import Bench, Outcome, Scores, timed
from ..cases import KNOWN_SKIES
from ..imagers import INFORMED_PEERS, OURS
from ..simulator import MAS
from ..tables import Table

IMAGERS: dict[str, imagers.Imager] = {OURS: imagers.tdobclean, **INFORMED_PEERS}
TIMED_PEERS = ("tclean-multiscale-briggs", "wsclean-briggs")


def measure(suite: str, bench: Bench, names: Sequence[str]) -> Iterator[Table]:
    outcomes = dict(bench.each(names, partial(race, bench)))
    rows = [
        [name, *beside_best_peer(outcome, "error"), *beside_best_peer(outcome, "faint")]
        + [outcome.median(key) for key in ("chi2", "flux", "stray", "negative")]
        for name, outcome in outcomes.items()
    ]
    header = ["Case", "error", "best peer", "ratio", "faint", "best peer", "ratio", "χ²", "flux", "stray", "negative"]
    yield Table(suite, header, rows, absentees(outcomes, INFORMED_PEERS)).with_geometric_means(3, 6)
    yield times(f"{suite}-seconds", outcomes)


def beside_best_peer(outcome: Outcome, key: str) -> tuple[float, float, float]:
    return outcome.median(key), outcome.best_peer(key), outcome.median(key) / outcome.best_peer(key)


def absentees(outcomes: Mapping[str, Outcome], peers: Iterable[str]) -> str:
    """A note on the peers that "best peer" does not cover."""
    absent = [peer for peer in peers if any(peer not in outcome.runs for outcome in outcomes.values())]
    return f"Not measured on every case: {', '.join(absent)}." if absent else ""


def times(name: str, outcomes: Mapping[str, Outcome]) -> Table:
    rows = [
        [case, outcome.median("seconds")]
        + [figure for peer in TIMED_PEERS for figure in (outcome.median("seconds", peer), outcome.time_ratio(peer))]
        for case, outcome in outcomes.items()
    ]
    return Table(name, ["Case", OURS, "tclean", "ratio", "WSClean", "ratio"], rows).with_geometric_means(3, 5)


def race(bench: Bench, name: str) -> Outcome:
    case = KNOWN_SKIES[name]
    truth, vis = case.truth, bench.observed(name, case)

    def run(imager: str, imagename: Path) -> Scores:
        model, seconds = timed(IMAGERS[imager], case, vis, imagename)
        shown = model if imager == OURS else scores.best_blur(model, truth)
        return {
            "chi2": scores.reduced_chi2(model, case.cell_mas * MAS, scores.read_stokes_i(vis)),
            "error": scores.image_error(shown, truth),
            "faint": scores.faint_error(shown, truth),
            "flux": model.sum() / truth.sum(),
            "stray": abs(model[~scores.true_support(truth)]).sum() / truth.sum(),
            "negative": scores.negative_fraction(shown),
            "seconds": seconds,
        }

    return bench.race(name, IMAGERS, run)
