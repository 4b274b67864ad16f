"""The manual states the thresholds that the code holds, and its measured tables have no gaps."""

import re
from pathlib import Path

import pytest

from casa_dobclean.data import resources
from casa_dobclean.deconvolve.priors import GAUSSIANS, PEDESTAL
from casa_dobclean.imaging import blocks, diagnostics, loop, modelling, verdict

DOCS = Path(__file__).resolve().parent.parent / "docs"
STATED = {
    "method": [
        f"| {GAUSSIANS.to_join_alone:g}, which is 5σ | {GAUSSIANS.to_stay_alone:g} |",
        f"itself | {GAUSSIANS.to_join:g} | {GAUSSIANS.to_stay:g} |",
        f"more than {PEDESTAL.free:g} times its measured flux",
        f"below {PEDESTAL.most:g} times that flux",
    ],
    "verdict": [
        f"The limit is {loop.MOST_MAJOR_CYCLES} major cycles",
        f"It is {diagnostics.PEAK_MARGIN:g}σ above the highest",
        f"Under {diagnostics.TINY_PEAK:.0%} of the brightest",
        f"Under {diagnostics.TINY_RMS:.1%} of the brightest",
        f"χ² is over {diagnostics.POOR_CHI2:g} times what the noise explains | Under {diagnostics.TINY_POWER:.0%}",
        f"{verdict.RIM_FLUX:.0%} of the",
        f"allowed {resources.MEMORY_PER_PIXEL} bytes a pixel ({resources.DIRTY_MEMORY_PER_PIXEL} with",
        f"takes {resources.MEMORY_PER_TERM} ({resources.DIRTY_MEMORY_PER_PIXEL}), and each w-plane "
        f"{resources.MEMORY_PER_W_PLANE}",
    ],
    "cubes": [
        "**runs** of {}, or of {} or {} ".format(*modelling.RUN_LENGTHS),
        f"a residual above {modelling.SETTLED}σ",
        f"About {blocks.ENOUGH_MARGINS * blocks.COUPLED_MARGIN} | {blocks.COUPLED_MARGIN} |",
        f"never more than {blocks.MOST_BLOCK_CHANNELS}",
    ],
    "steering": [f"about {resources.DISK_PER_PIXEL} bytes of free disk"],
}


@pytest.mark.parametrize("page", STATED)
def test_thresholds(page):
    text = " ".join((DOCS / f"{page}.md").read_text().split())
    assert [words for words in STATED[page] if words not in text] == []


def test_every_case_of_a_measured_table_was_measured():
    for page in (DOCS.parent / "README.md", *DOCS.glob("*.md")):
        for name, table in re.findall(r"<!-- table (\S+) -->(.*?)<!-- end -->", page.read_text(), re.DOTALL):
            assert "| – |" not in table, f"{name} in {page.name}"
