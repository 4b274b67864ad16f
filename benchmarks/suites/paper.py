"""The experiments of Müller & Lobanov (2023), repeated: the tables and figures of docs/published.md."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ..bench import Bench
from ..tables import Table
from .paper_images import Studio, comparison, gap
from .paper_resolution import pairs, resolution

EXPERIMENTS = {"comparison": comparison, "gap": gap, "resolution": resolution, "pairs": pairs}


def measure(bench: Bench, names: Sequence[str]) -> Iterator[Table]:
    studio = Studio(bench)
    for name in names:
        yield from EXPERIMENTS[name](studio)
