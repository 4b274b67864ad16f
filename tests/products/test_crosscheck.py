"""crosscheck=True: two halves of the data, imaged apart."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from simulation import RIGHT_ASCENSION, VLA, Source, edit_table, read_image, simulate

from casa_dobclean import tdobclean
from casa_dobclean.errors import ParameterError
from casa_dobclean.products.crosscheck import STRETCHES

STEADY = [Source(0.2, east=10, major=6), Source(0.05, east=-30, north=24)]
GRID = {"imsize": 64, "cell": VLA.cell, "crosscheck": True}


def test_what_only_one_half_sees_is_marked():
    setup = replace(VLA, integration=VLA.hours * 3600 / STRETCHES)
    vis, flare = simulate("a.ms", STEADY, setup), simulate("b.ms", [*STEADY, Source(0.006, 30, -30)], setup)
    with edit_table(vis) as table, edit_table(flare) as other:
        is_odd = np.unique(table.getcol("TIME"), return_inverse=True)[1] % 2
        table.putcol("DATA", np.where(is_odd, other.getcol("DATA"), table.getcol("DATA")))
    result = tdobclean(vis=vis, imagename="a", report=True, fits=True, **GRID)
    rows = Table.read("a.sources.ecsv")
    assert list(rows["halves"][:2]) == [2, 2]
    assert (round(rows["x"][2]), round(rows["y"][2])) == (17, 17)
    assert rows["halves"][2] < 2
    assert result["crosscheck"]["flux"] == pytest.approx([0.25, 0.256], abs=0.003)
    first, second = (read_image(f"a.sharp.half{number}") for number in (1, 2))
    assert first[17, 17] < 0.0005 < 0.004 < second[17, 17]
    assert result["crosscheck"]["difference"] == pytest.approx(
        np.linalg.norm(first - second) / np.linalg.norm(first + second), rel=1e-3
    )
    assert all(Path(name).exists() for name in ("a.report/difference.png", "a.sharp.half2.fits"))


def test_a_snapshot_of_a_cube_with_an_outlier_is_halved_by_baseline():
    setup = replace(VLA, hours=0.5, channels=(2,))
    vis = simulate("a.ms", [Source(0.5), Source(0.2, north=160)], setup)
    Path("far.txt").write_text(f"imagename=far\nphasecenter=J2000 {RIGHT_ASCENSION}deg 40d02m40s\n")
    options = GRID | {"imsize": 32, "specmode": "cubedata", "outlierfile": "far.txt", "uncertainty": True}
    result = tdobclean(vis=vis, imagename="a", **options)
    assert 0 < result["crosscheck"]["difference"] < 0.03
    for name in ("a", "far"):
        rows = Table.read(f"{name}.sources.ecsv")
        assert list(rows["halves"][rows["flux"] > 0.1]) == [2, 2]


def test_an_empty_half_costs_the_image_nothing():
    vis = simulate("a.ms", STEADY, VLA)
    with edit_table(vis) as table:
        is_odd = np.unique(table.getcol("TIME"), return_inverse=True)[1] % 2 == 1
        is_odd[0] = True
        table.putcol("FLAG", table.getcol("FLAG") | is_odd)
    result = tdobclean(vis=vis, imagename="a", **GRID)
    assert [finding["code"] for finding in result["findings"]] == ["crosscheck-failed"]
    assert result["flux"] == pytest.approx(0.25, abs=0.005)
    with pytest.raises(ParameterError, match="restoration=True"):
        tdobclean(vis=vis, imagename="b", restoration=False, **GRID)
