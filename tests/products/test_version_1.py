"""What release 0.1.0 stored still opens.

version1.tar.xz was written by commit 2aac6d4. It holds `a.ms`, a simulation of `JET` in two channels; the products
`done` of a run with niter=1; and the checkpoints of the runs `cut` and `cube`, which failed just before publishing.
"""

from __future__ import annotations

import subprocess
from pathlib import Path

import pytest
from astropy.table import Table
from peers import CELL

from casa_dobclean import tdobclean

CALL = {"vis": "a.ms", "imsize": 48, "cell": CELL}


@pytest.fixture(autouse=True)
def _unpacked(_in_own_folder):
    subprocess.run(["tar", "-xf", Path(__file__).with_name("version1.tar.xz")], check=True)


def test_a_run_goes_on_from_its_products_and_their_components():
    before = Table.read("done.components.ecsv")
    tdobclean(imagename="done", weighting="briggs", niter=0, **CALL)
    after = Table.read("done.components.ecsv")
    assert len(before) == 1
    assert all(list(after[name]) == list(before[name]) for name in before.colnames)
    result = tdobclean(imagename="done", weighting="briggs", **CALL)
    assert [result["history"][0]["flux"], result["flux"]] == pytest.approx([before["flux"][0], 1.5], rel=0.02)


@pytest.mark.parametrize(("name", "specmode", "flux"), [("cut", "mfs", 1.5), ("cube", "cube", 3.0)])
def test_a_run_goes_on_from_its_checkpoint(name, specmode, flux, messages):
    result = tdobclean(imagename=name, specmode=specmode, **CALL)
    assert "cut short" in messages()
    assert [result["history"][0]["flux"], result["flux"]] == pytest.approx([flux, flux], rel=0.02)
