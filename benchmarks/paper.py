"""Repeat the experiments of Müller & Lobanov (2023), print their tables and draw the figures of docs/paper.md.

    python benchmarks/paper.py [comparison] [gap] [resolution] [pairs] [selfcal] [--figures FOLDER]

The skies and arrays are the referee's, in ../shared.
"""

from __future__ import annotations

import argparse
import importlib
import sys
import tempfile
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent
SHARED = PROJECT.parent / "shared"
EXPERIMENTS = {
    "comparison": "paper_images",
    "gap": "paper_images",
    "resolution": "paper_resolution",
    "pairs": "paper_resolution",
    "selfcal": "paper_selfcal",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiments", nargs="*", help=f"of {', '.join(EXPERIMENTS)}; all by default")
    parser.add_argument("--figures", type=Path, default=PROJECT / "docs" / "figures")
    arguments = parser.parse_args()
    if unknown := set(arguments.experiments) - set(EXPERIMENTS):
        parser.error(f"there is no experiment {unknown.pop()!r}")
    if not (SHARED / "referee").is_dir():
        print(f"Skipped: the skies and arrays are in {SHARED / 'referee'}, which is absent")
        return
    sys.path.insert(0, str(SHARED / "referee"))
    import casa_dobclean  # noqa: F401  (configures CASA, which the referee imports)

    # isort: split
    import paper_images

    arguments.figures.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        bench = paper_images.Bench(Path(folder), SHARED / "data", arguments.figures)
        for name in arguments.experiments or EXPERIMENTS:
            print(f"\n## {name}\n")
            getattr(importlib.import_module(EXPERIMENTS[name]), name)(bench)


if __name__ == "__main__":
    main()
