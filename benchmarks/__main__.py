"""Measure tdobclean beside tclean and WSClean, and print Markdown tables. See docs/developing.md."""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
import tempfile
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from .bench import Bench
from .cases import KNOWN_SKIES, NATURAL, TUNING
from .suites import (
    everyday,
    figures,
    gains,
    instruments,
    known_skies,
    large,
    paper,
    real,
    summary,
    survey,
    uncalibrated,
    uncertainty,
)
from .tables import Table

DOCS = Path(__file__).resolve().parent.parent / "docs"


@dataclass(frozen=True)
class Suite:
    measure: Callable[[Bench, Sequence[str]], Iterable[Table]]
    cases: Collection[str]
    on_request: Collection[str] = ()  # further cases, which the manual's tables leave out
    quick: Collection[str] = ()
    is_usual: bool = True


SUITES = {
    "natural": Suite(partial(known_skies.measure, "natural"), NATURAL, quick=["grmhd-eht"]),
    "real": Suite(real.measure, real.OBSERVATIONS, real.SYNTHETIC, quick=["3c273-vla"]),
    "gains": Suite(gains.measure, gains.SKIES, quick=["jet-snapshots"]),
    "tuning": Suite(partial(known_skies.measure, "tuning"), TUNING, quick=["crescent-eht"]),
    "everyday": Suite(everyday.measure, everyday.JOBS, quick=["bright-point", "outside-source"]),
    "uncalibrated": Suite(uncalibrated.measure, uncalibrated.CASES, quick=["double"]),
    "uncertainty": Suite(
        uncertainty.measure, uncertainty.CASES, KNOWN_SKIES.keys() - set(uncertainty.CASES), quick=["points"]
    ),
    "summary": Suite(summary.measure, summary.ROWS),
    "survey": Suite(survey.measure, ["draws-250"], ["draws-5"], quick=["draws-5"], is_usual=False),
    "instruments": Suite(instruments.measure, instruments.CASES, quick=["meerkat"], is_usual=False),
    "large": Suite(large.measure, large.CASES, is_usual=False),
    "paper": Suite(paper.measure, paper.EXPERIMENTS, is_usual=False),
    "figures": Suite(figures.draw, figures.FIGURES, is_usual=False),
}


def choose(words: Sequence[str], quick: bool = False) -> dict[str, list[str]]:
    """The cases of each suite, from suites' names that are each followed by any of their cases."""
    chosen: dict[str, list[str]] = {}
    suite = ""
    for word in words:
        if word in SUITES:
            chosen.setdefault(suite := word, [])
        elif suite and word in (*SUITES[suite].cases, *SUITES[suite].on_request):
            chosen[suite].append(word)
        else:
            raise ValueError(f"{word!r} is not a suite" + f", or a case of {suite}" * bool(suite) + ". See --help")
    chosen = chosen or {name: [] for name, each in SUITES.items() if each.is_usual}
    return {name: cases or [*(SUITES[name].quick if quick else SUITES[name].cases)] for name, cases in chosen.items()}


def _parser() -> argparse.ArgumentParser:
    listing = (f"  {name}: {' '.join([*each.cases, *sorted(each.on_request)])}" for name, each in SUITES.items())
    parser = argparse.ArgumentParser(
        "scripts/benchmark", description=__doc__, epilog="\n".join(["suites and their cases:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )  # fmt: skip
    add = parser.add_argument
    add(
        "names",
        nargs="*",
        metavar="SUITE [CASE ...]",
        help="by default, all but survey, instruments, large, paper and figures",
    )
    add("--quick", action="store_true", help="the smallest cases only")
    add("--imagers", nargs="*", default=[""], metavar="NAME", help="run only those whose names start like this")
    add("--repeats", type=int, default=1, metavar="N", help="run the imagers in turn N times, and take medians")
    add("--seed", type=int, default=1, help="of the noise, the gains, and the everyday jobs' sources")
    add("--cache", type=Path, metavar="FOLDER", help="keep simulations and scores; imagers that are not run use them")
    add("--figures", type=Path, default=DOCS / "figures", metavar="FOLDER", help="where paper and figures draw")
    add("--update-docs", action="store_true", help="also put the tables in their places in the manual")
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    arguments = parser.parse_args(argv)
    try:
        chosen = choose(arguments.names, arguments.quick)
    except ValueError as error:
        parser.error(str(error))
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as leaving:
        cache, drawings = (arguments.cache or Path(folder, "cache")).resolve(), arguments.figures.resolve()
        bench = Bench(Path(folder), cache, drawings, arguments.imagers, arguments.repeats, arguments.seed)
        leaving.callback(os.chdir, Path.cwd())
        os.chdir(folder)  # CASA keeps large temporary images in the current one
        for suite, cases in chosen.items():
            for table in SUITES[suite].measure(bench, cases):
                if table.rows:
                    _publish(table, arguments.update_docs)
    for name, cure in bench.skipped.items():
        print(f"Skipped {name}: {cure}.")


def _publish(table: Table, update_docs: bool) -> None:
    print(f"\n## {table.name}\n\n{table}\n", flush=True)
    for page in (DOCS.parent / "README.md", *DOCS.glob("*.md")) if update_docs else ():
        if table.paste_into(page):
            print(f"Updated {table.name} in {page}", file=sys.stderr)


if __name__ == "__main__":
    main()
