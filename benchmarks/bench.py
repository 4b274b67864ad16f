"""Running imagers in turn on one case, and keeping what need not be made twice."""

from __future__ import annotations

import json
import math
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from .cases import Case, Sky, observe
from .imagers import OURS, task
from .outside import Missing

Scores = dict[str, float]
Value = TypeVar("Value")


@dataclass(frozen=True)
class Outcome:
    """The scores of each run of each imager on one case. What was not measured is NaN."""

    runs: Mapping[str, Sequence[Scores]]

    def median(self, key: str, imager: str = OURS) -> float:
        return statistics.median([run.get(key, math.nan) for run in self.runs.get(imager, ())] or [math.nan])

    def best_peer(self, key: str) -> float:
        scores = (self.median(key, imager) for imager in self.runs if imager != OURS)
        return min((score for score in scores if not math.isnan(score)), default=math.nan)

    def time_ratio(self, peer: str, imager: str = OURS) -> float:
        """The median over pairs of runs that followed one another, since a machine's speed drifts."""
        ours, theirs = ([run.get("seconds", math.nan) for run in self.runs.get(name, ())] for name in (imager, peer))
        if not ours or len(ours) != len(theirs):
            return self.median("seconds", imager) / self.median("seconds", peer)
        return statistics.median(one / other for one, other in zip(ours, theirs, strict=True))


@dataclass
class Bench:
    scratch: Path
    cache: Path
    figures: Path
    imagers: Sequence[str] = ("",)  # those whose names start with one of these are run
    repeats: int = 1
    seed: int = 1
    skipped: dict[str, str] = field(default_factory=dict)

    def kept(self, name: str, make: Callable[[Path], object]) -> Path:
        """The cache's file or folder of this name. It appears only when `make` has written all of it."""
        path = self.cache / f"seed-{self.seed}" / name
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                make(Path(folder, name))
                Path(folder, name).rename(path)
        return path

    def observed(self, name: str, case: Case, sky: Sky | None = None) -> Path:
        return self.kept(f"{name}.ms", lambda path: observe(replace(case, seed=self.seed), path, sky))

    def each(self, names: Iterable[str], measure: Callable[[str], Value]) -> Iterator[tuple[str, Value]]:
        """What `measure` gives for each case that this machine has the files for."""
        for name in names:
            try:
                yield name, measure(name)
            except Missing as missing:
                self.skipped[name] = str(missing)

    def race(self, case: str, imagers: Iterable[str], run: Callable[[str, Path], Scores]) -> Outcome:
        """Score the chosen imagers in turn, by `run(imager, imagename)`. The others' scores come from the cache."""
        records = {imager: self.cache / f"seed-{self.seed}" / "scores" / f"{case}.{imager}.json" for imager in imagers}
        runs: dict[str, list[Scores]] = {imager: [] for imager in records if imager.startswith(tuple(self.imagers))}
        for imager in [*runs] * self.repeats:
            if not imager.startswith("wsclean"):
                task(imager)  # so that loading it is not timed
            with tempfile.TemporaryDirectory(dir=self.scratch) as folder:
                try:
                    scores = {key: float(value) for key, value in run(imager, Path(folder, "image")).items()}
                except Missing as missing:
                    self.skipped[imager] = str(missing)
                    continue
            print(case, imager, *(f"{key}={value:.4g}" for key, value in scores.items()), file=sys.stderr, flush=True)
            runs[imager].append(scores)
            records[imager].parent.mkdir(parents=True, exist_ok=True)
            records[imager].write_text(json.dumps(runs[imager]))
        return Outcome({imager: json.loads(path.read_text()) for imager, path in records.items() if path.exists()})


def timed(function: Callable[..., Value], *arguments: Any, **options: Any) -> tuple[Value, float]:
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start
