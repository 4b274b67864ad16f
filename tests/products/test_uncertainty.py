"""uncertainty=True: .model.error and .sources.ecsv."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from peers import JET, SMALL
from simulation import RIGHT_ASCENSION, VLA, VLBA, Source, read_image, simulate

from casa_dobclean import tdobclean

POINT, BLOB = Source(0.2, east=31.3, north=-20.6), Source(0.5, east=-24, north=18, major=20, minor=10, angle=35)


def test_the_table_holds_each_source_within_its_errors():
    options = {"vis": simulate("a.ms", [POINT, BLOB], VLA), "imagename": "a", "imsize": 80, "cell": VLA.cell}
    tdobclean(uncertainty=True, fits=True, **options)
    table = Table.read("a.sources.ecsv")
    assert table.meta == {"format_version": 1, "frame": "J2000"}
    blob, point = table
    for row, source in ((blob, BLOB), (point, POINT)):
        truth = {"flux": source.flux, "x": 40 - source.east / VLA.cell, "y": 40 + source.north / VLA.cell}
        for name, value in truth.items():
            assert abs(row[name] - value) < 4 * row[f"{name}_error"] < 0.02 * value
        east = (row["ra"] - RIGHT_ASCENSION) * 3600 * np.cos(np.radians(row["dec"]))
        assert abs(east - source.east) < 4 * row["ra_error"]
        assert abs((row["dec"] - VLA.declination) * 3600 - source.north) < 4 * row["dec_error"] + 0.003  # curvature
    assert (blob["resolved"], point["resolved"]) == (True, False)
    for name in ("major", "minor", "angle"):
        assert abs(blob[name] - getattr(BLOB, name)) < 4 * blob[f"{name}_error"] < 0.05 * getattr(BLOB, name)
    assert point["major"] < point["major_limit"] < VLA.cell

    model, error = read_image("a.model"), read_image("a.model.error")
    assert error.shape == model.shape
    assert error.min() > 0
    assert 20 < model[52, 49] / error[52, 49] < 5000
    assert Path("a.model.error.fits").exists()


def test_errors_can_be_added_to_a_finished_image_and_go_when_it_changes():
    options = {"vis": simulate("a.ms", [POINT, BLOB], replace(VLA, noise=0.1)), "imagename": "a", "imsize": 80}
    options["cell"] = VLA.cell
    tdobclean(niter=1, **options)
    model = read_image("a.model")
    tdobclean(niter=0, uncertainty=True, **options)
    assert np.array_equal(read_image("a.model"), model)
    assert len(Table.read("a.sources.ecsv")) == 1
    tdobclean(**options)
    assert not Path("a.model.error").exists()
    assert not Path("a.sources.ecsv").exists()


def test_an_outlier_field_has_its_own_errors():
    vis = simulate("a.ms", [Source(0.5), Source(0.2, north=160)], VLA)
    Path("far.txt").write_text(f"imagename=far\nphasecenter=J2000 {RIGHT_ASCENSION}deg 40d02m40s\n")
    tdobclean(vis=vis, imagename="a", imsize=32, cell=VLA.cell, outlierfile="far.txt", uncertainty=True, report=True)
    for name, flux in (("a", 0.5), ("far", 0.2)):
        assert Table.read(f"{name}.sources.ecsv")["flux"][0] == pytest.approx(flux, abs=0.005)
        assert read_image(f"{name}.model.error").min() > 0
    assert "Outlier fields" in Path("a.report.html").read_text()


def test_fitted_gains_widen_the_errors_of_a_position():
    """Over six seeds they moved the core by 0.06 pixels rms. The noise alone would move it by 0.001."""
    vis = simulate("a.ms", JET, replace(VLBA, gain_error=(0.03, 8), integration=1800.0))
    assert tdobclean(vis=vis, imagename="a", uncertainty=True, **SMALL)["gains"]["fitted"]
    core = Table.read("a.sources.ecsv")[0]
    assert np.hypot(core["x"] - 38, core["y"] - 28) / 5 < np.hypot(core["x_error"], core["y_error"]) < 0.15
