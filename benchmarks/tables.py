"""Markdown tables, and their places in the manual."""

from __future__ import annotations

import math
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

NOT_MEASURED = "–"


@dataclass(frozen=True)
class Table:
    name: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""

    def __str__(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines) + f"\n\n{self.note}" * bool(
            self.note
        )

    def with_geometric_means(self, *columns: int) -> Table:
        """A last row for these columns. A mean is given only if every case has its figure."""
        if len(self.rows) < 2:
            return self
        means: list[object] = ["**Geometric mean**", *[""] * (len(self.header) - 1)]
        for column in columns:
            means[column] = f"**{cell(statistics.geometric_mean(row[column] for row in self.rows))}**"  # type: ignore[misc]
        return replace(self, rows=[*self.rows, means])

    def paste_into(self, page: Path) -> bool:
        """Replace what stands between this table's marks, if the page has them."""
        opening, closing = f"<!-- table {self.name} -->", "<!-- end -->"
        marked = re.compile(f"{re.escape(opening)}.*?{closing}", re.DOTALL)
        text, count = marked.subn(lambda _: f"{opening}\n\n{self}\n\n{closing}", page.read_text())
        if count:
            page.write_text(text)
        return bool(count)


def cell(value: object) -> str:
    """Three figures, or two below 0.1."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return NOT_MEASURED
    if abs(value) < 5e-5:
        return "0"
    return f"{value:.{4 - sum(abs(value) >= limit for limit in (0.01, 1, 10, 100))}f}"
