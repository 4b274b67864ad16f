"""modelfit, and Difmap's model files."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from simulation import VLBA, Source, frequencies, simulate

from casa_dobclean import tdobclean
from casa_dobclean.calibrate.model_fit import Gaussians
from casa_dobclean.core.difmap import MAS, read_model, write_model
from casa_dobclean.errors import ParameterError

JET = [Source(0.8, major=1e-4), Source(0.3, 4e-4, -9e-4, 4e-4), Source(0.15, 1.5e-3, -2.2e-3, 9e-4)]
GRID = {"imsize": 80, "cell": VLBA.cell}


def assert_holds(rows, sky):
    assert len(rows) == len(sky)
    for row, source in zip(rows, sky, strict=True):
        east, north = 1e3 * (source.east - sky[0].east), 1e3 * (source.north - sky[0].north)
        truth = {"flux": source.flux, "east": east, "north": north, "radius": math.hypot(east, north)}
        truth |= {"theta": math.degrees(math.atan2(east, north)), "major": 1e3 * source.major}
        for name, value in truth.items():
            assert abs(row[name] - value) <= 4 * row[f"{name}_error"] <= 0.25 * abs(value), (row["name"], name)


def test_a_core_and_its_knots_are_found_despite_the_gains_and_followed_to_another_epoch():
    setup = replace(VLBA, gain_error=(0.03, 5.0))
    result = tdobclean(vis=simulate("a.ms", JET, setup), imagename="a", modelfit="auto", report=True, **GRID)
    rows = Table.read("a.modelfit.ecsv")
    assert_holds(rows, JET)
    assert result["modelfit"] == {"names": ["core", "K1", "K2"], "chi2": pytest.approx(1, abs=0.2)}
    assert rows["temperature"][1] == pytest.approx(1.222e12 * 0.3 / (15 * 0.4) ** 2, rel=0.1)
    assert Path("a.report/modelfit.png").exists()

    Path("next.mod").write_text(Path("a.modelfit.mod").read_text().replace("K1", "B7"))
    later = [JET[0], replace(JET[1], east=5e-4, north=-1.1e-3), replace(JET[2], flux=0.1)]
    tdobclean(vis=simulate("b.ms", later, replace(setup, seed=2)), imagename="b", modelfit="next.mod", **GRID)
    assert list(Table.read("b.modelfit.ecsv")["name"]) == ["core", "B7", "K2"]
    assert_holds(Table.read("b.modelfit.ecsv"), later)


def test_an_ellipse_is_one_component_and_a_point_has_limits():
    sky = [Source(1.0, east=3e-4), Source(0.8, -1.7e-3, 1e-3, 1.2e-3, 4e-4, angle=30)]
    setup = replace(VLBA, channels=(3,), channel_width=1.5e9)
    sky = [replace(each, spectrum=1 - (frequencies(setup) / 16.5e9 - 1)) for each in sky]
    options = {"deconvolver": "mtmfs", "reffreq": "16.5GHz", "phasecenter": "J2000 150deg 40.0000002deg", **GRID}
    tdobclean(vis=simulate("a.ms", sky, setup), imagename="a", modelfit="auto", **options)
    point, ellipse = Table.read("a.modelfit.ecsv")
    assert [ellipse[name] for name in ("flux", "major", "minor", "angle")] == pytest.approx([0.8, 1.2, 0.4, 30], 0.02)
    assert (point["resolved"], np.isnan(point["temperature"])) == (False, True)
    assert point["major_limit"] < 0.05
    assert point["temperature_limit"] > 1e12
    core, knot = read_model("a.modelfit.mod")  # from the data's centre, not the image's
    assert np.array([core.east, core.north, knot.east]) / MAS == pytest.approx([0.3, 0, -1.7], abs=0.01)
    assert math.degrees(knot.shape.angle) == pytest.approx(30, abs=1)


def test_a_number_is_kept_and_so_is_what_a_file_fixes():
    options = {"vis": simulate("a.ms", JET), "imagename": "a", **GRID}
    assert len(tdobclean(modelfit=2, **options)["modelfit"]["names"]) == 2
    Path("a.mod").write_text("0.7v 0 0 0.1 1 0 1\n0.3v 1v 150v 0.3v 1 0 1\n0.1v 2.5v 140v 0.7 1 0 1\n")
    tdobclean(modelfit="a.mod", **options)
    core, first, second = read_model("a.modelfit.mod")
    assert (core.east, second.shape.major / MAS) == pytest.approx((0, 0.7), abs=1e-9)
    assert first.shape.major / MAS == pytest.approx(0.4, abs=0.05)


def test_a_difmap_model_predicts_the_data_as_a_start_model():
    sky = [Source(1.0, east=2e-4, north=1e-4), Source(0.5, -1e-3, 1e-3, 8e-4, 4e-4, angle=30)]
    Path("a.mod").write_text("! A comment\n1.0 0.2236068 63.43495\n\n0.5v 1.414214 -45 0.8 0.5 30 1 1.5D+10 0\n")
    options = {"startmodel": "a.mod", "niter": 0, "phasecenter": "J2000 150deg 40.0000002deg", **GRID}
    result = tdobclean(vis=simulate("a.ms", sky), imagename="a", **options)
    assert (result["flux"], result["chi2"]) == pytest.approx((1.5, 1), rel=0.1)
    write_model("b.mod", read_model("a.mod"), 15e9)
    assert read_model("b.mod")[1].shape.minor == pytest.approx(0.4 * MAS)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1 0 0 2 1 0 2", {"modelfit": "a.mod"}, "line 1 is neither a point nor a Gaussian"),
        ("1 0 0\nflux", {"startmodel": "a.mod"}, "line 2 is not a component"),
        ("1 0 0\n" * 31, {"modelfit": "a.mod"}, "CLEAN model can be a startmodel"),
        ("", {"modelfit": -2}, "from 1 to 30"),
        ("", {"modelfit": "auto", "specmode": "cube"}, "one pointing's continuum"),
    ],
)
def test_what_cannot_be_fitted_is_refused(jet, text, options, message):
    Path("a.mod").write_text(text)
    with pytest.raises(ParameterError, match=message):
        tdobclean(vis=jet, imagename="a", **options, **GRID)


def test_the_derivatives_are_those_of_the_visibilities():
    model = Gaussians(np.array([[1.0, 0.3, -0.2, 0.05, 0.2, -0.4], [0.5, 2, 1, 0.2, 0, 0]]), np.ones((2, 6), bool))
    u, v = np.random.default_rng(0).uniform(-1, 1, (2, 40))
    moved = np.array([model.with_values(model.rows.ravel() + step).visibilities(u, v) for step in 1e-7 * np.eye(12)])
    assert model.derivatives(u, v) == pytest.approx((moved - model.visibilities(u, v)).T / 1e-7, abs=1e-4)
