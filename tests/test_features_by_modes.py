"""Every feature in every mode: one sky with gain errors and a source beyond the image, imaged each way."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from peers import flux_near
from simulation import ALMA, RIGHT_ASCENSION, VLA, Source, edit_table, read_image, simulate

from casa_dobclean import tdobclean

CELL = VLA.cell
INSIDE = [Source(1.0, east=-2.3 * CELL, north=1.6 * CELL), Source(0.4, 9 * CELL, -6 * CELL, major=6 * CELL)]
BEYOND = Source(0.3, north=70 * CELL)
ARRAY = replace(VLA, stations=14, integration=2700.0, noise=0.02, gain_error=(0.05, 5))
MOSAIC = replace(ALMA, stations=14, pointings=((-9, 0), (9, 0)), primary_beam=True, noise=0.05, gain_error=(0.05, 5))
MODES = {
    "natural": (ARRAY, {}),
    "briggs": (ARRAY, {"weighting": "briggs", "robust": 0.0}),
    "cube": (replace(ARRAY, channels=(2,)), {"specmode": "cubedata"}),
    "taylor-terms": (replace(ARRAY, channels=(4,), channel_width=2e8), {"deconvolver": "mtmfs", "nterms": 2}),
    "outlier-field": (ARRAY, {"outlierfile": "far.txt"}),
    "IQUV": (replace(ARRAY, correlations="RR RL LR LL"), {"stokes": "IQUV"}),
    "RRLL": (ARRAY, {"stokes": "RRLL"}),
    "wproject": (ARRAY, {"gridder": "wproject", "wprojplanes": 8, "imsize": 100}),
}


def first_plane(name):
    path = next(path for path in (f"{name}.tt0", name) if Path(path).exists())
    return read_image(path)[:, :, 0, 0]


@pytest.mark.parametrize(("mode", "selfcal"), [*((mode, "") for mode in MODES), ("briggs", "auto")])
def test_gains_outliers_errors_and_the_sharp_image(mode, selfcal):
    setup, options = MODES[mode]
    Path("far.txt").write_text(f"imagename=far\nimsize=[32,32]\nphasecenter=J2000 {RIGHT_ASCENSION}deg 40d02m20s\n")
    vis = simulate("in.ms", [*INSIDE, BEYOND], setup)
    result = tdobclean(vis=vis, imagename="a", cell=CELL, uncertainty=True, selfcal=selfcal, **{"imsize": 48} | options)

    assert [finding["code"] for finding in result["findings"]] == ["outlier-found"] * (mode != "outlier-field")
    assert result["gains"]["amplituderms"] == pytest.approx(0.05, rel=0.2)
    assert result["gains"]["phaserms"] == pytest.approx(5, rel=0.2)
    assert (result["chi2"] < 1.3) == bool(selfcal)  # only selfcal changes the data that it is of
    model, far = first_plane("a.model"), first_plane("far.model" if mode == "outlier-field" else "a.outlier1.model")
    assert (model.sum(), flux_near(far, Source(0), CELL)[0]) == pytest.approx((1.4, 0.3), rel=0.04)
    sharp = first_plane("a.sharp")
    middle = len(sharp) // 2
    assert np.unravel_index(sharp.argmax(), sharp.shape) == (middle + 2, middle + 2)
    assert abs(sharp[:, middle + 12 :]).max() < 1e-3 * sharp.max()  # blank sky, where errors would leave speckles
    core = max(Table.read("a.sources.ecsv"), key=lambda row: row["flux"])
    assert abs(core["flux"] - 1) < 4 * core["flux_error"] + 0.005 < 0.15


def test_the_same_in_a_mosaic():
    sky = [Source(1.0, east=-6.2, north=2.1), Source(0.4, east=8, north=-4, major=3)]
    call = {"vis": simulate("in.ms", sky, MOSAIC), "gridder": "mosaic", "phasecenter": 0, "imsize": 216, "cell": 0.6}
    result = tdobclean(imagename="a", uncertainty=True, pbcor=True, **call)
    assert result["findings"] == []
    assert result["gains"]["phaserms"] == pytest.approx(5, rel=0.2)
    model, beam = first_plane("a.model"), first_plane("a.pb")
    assert (model / beam.clip(0.2)).sum() == pytest.approx(1.4, rel=0.04)
    rows = sorted(Table.read("a.sources.ecsv"), key=lambda row: -row["flux"])
    for row, source in zip(rows, sky, strict=False):
        assert abs(row["flux"] - source.flux) < 4 * row["flux_error"] + 0.02 * source.flux < 0.15


def test_selfcal_of_an_image_without_total_intensity():
    sky = [replace(INSIDE[0], quv=(0.1, -0.05, 0))]
    vis = simulate("in.ms", sky, replace(ARRAY, correlations="RR RL LR LL", gain_error=(0.05, 15)))
    result = tdobclean(vis=vis, imagename="a", imsize=48, cell=CELL, stokes="QU", selfcal="auto")
    assert [plane["flux"] for plane in result["planes"]] == pytest.approx([0.1, -0.05], rel=0.04)
    with edit_table("a.selfcal.ms") as table:
        assert abs(table.getcol("CORRECTED_DATA")[0]).std() < 1.2 * ARRAY.noise
