"""Self-calibration with several windows, scans and pointings, and after a kill."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from simulation import ALMA, VLA, Source, edit_table, frequencies, read_image, simulate
from spoiling import column, interrupted_at, scramble

from casa_dobclean import tdobclean

SETUP = replace(VLA, stations=12, hours=4.0, integration=900.0)
GRID = {"imsize": 48, "cell": VLA.cell}
SKY = [Source(1.0), Source(0.3, east=9 * VLA.cell, north=-6 * VLA.cell)]


def test_weak_windows_take_the_strong_ones_gains_and_casa_applies_the_tables_alike():
    vis = simulate("in.ms", SKY, replace(SETUP, channels=(1, 1, 1), noise=0.05))
    weak = column(vis, "DATA_DESC_ID") > 0
    with edit_table(vis) as table:
        table.putcol("TIME", np.tile(table.getcol("TIME")[~weak], 3))  # the simulator gives each window its own day
        noise = np.random.default_rng(1).normal(0, 4.0, (2, 1, len(weak), 2)) @ [1, 1j]
        table.putcol("DATA", table.getcol("DATA") + weak * noise)
        table.putcol("WEIGHT", np.where(weak, 1 / 16, table.getcol("WEIGHT")))
    clean = column(vis, "DATA")
    result = tdobclean(vis=scramble(vis, 15), imagename="a", selfcal="auto", **GRID)
    assert result["flux"] == pytest.approx(1.3, rel=0.02)
    assert result["selfcal"]["position"] and result["warnings"] == []
    corrected = column("a.selfcal.ms", "CORRECTED_DATA")
    assert np.angle(corrected / clean)[..., weak].std() < 0.05

    from casatasks import applycal

    tables = [f"a.selfcal/{name}" for name in result["selfcal"]["tables"]]
    applycal(vis, gaintable=tables, interp=["nearest"] * len(tables))
    assert np.allclose(column(vis, "CORRECTED_DATA"), corrected, atol=1e-5)


def test_row_takes_its_own_scans_solution_and_a_station_with_one_hand_keeps_it():
    vis = simulate("in.ms", SKY, SETUP)
    step = np.unique(column(vis, "TIME"), return_inverse=True)[1]
    scan, lame = 2 * (step // 8) + (step % 8 == 7), column(vis, "ANTENNA1") == 0
    with edit_table(vis) as table:
        table.putcol("SCAN_NUMBER", scan + 1)
        table.putcol("FLAG", table.getcol("FLAG") | (lame & np.array([False, True])[:, None, None]))
    result = tdobclean(vis=scramble(vis, 10, scan), imagename="a", stokes="pseudoI", selfcal=["p:inf"] * 3, **GRID)
    assert result["chi2"] < 1.5
    assert np.array_equal(column("a.selfcal.ms", "FLAG"), column(vis, "FLAG"))


def test_channels_outside_the_cube_are_not_solved_against():
    vis = scramble(simulate("in.ms", SKY, replace(SETUP, channels=(6,), noise=0.05)), 5)
    cube = {"specmode": "cubedata", "start": 2, "nchan": 2}
    assert tdobclean(vis=vis, imagename="a", selfcal=["p:int"] * 2, **cube, **GRID)["selfcal"]["chi2"] < 1.2


def test_mosaic_keeps_each_source_in_its_place():
    setup = replace(ALMA, stations=12, pointings=((-14, 0), (14, 0)), primary_beam=True, noise=0.2)
    sky = [Source(1.0, east=-16, north=4), Source(0.6, east=18, north=-6)]
    vis = scramble(simulate("in.ms", sky, setup), 20)
    result = tdobclean(vis=vis, imagename="a", gridder="mosaic", phasecenter=0, imsize=160, cell=0.5, selfcal="auto")
    rounds = result["selfcal"]["rounds"]
    assert rounds[0]["chi2"] > 3 and result["selfcal"]["chi2"] < 1.3
    image = read_image("a.image")[:, :, 0, 0]
    assert np.unravel_index(image.argmax(), image.shape) == (84, 88)


def test_killed_call_goes_on_from_its_last_round(messages):
    call = {"vis": scramble(simulate("in.ms", SKY, SETUP), 15), "selfcal": ["p:int", "p:int", "ap:all"], **GRID}
    with pytest.raises(KeyboardInterrupt), interrupted_at("With gains, ap:all"):
        tdobclean(imagename="a", **call)
    resumed = tdobclean(imagename="a", **call)
    assert messages().count("With gains, p:int") == 3  # the two steps, and the fit that takes up the second's gains
    assert resumed["selfcal"]["rounds"] == tdobclean(imagename="whole", **call)["selfcal"]["rounds"]
    assert np.array_equal(read_image("a.model"), read_image("whole.model"))
    assert not Path("a.dobclean/checkpoint").exists()


def test_faint_source_is_left_as_it_is():
    vis = scramble(simulate("in.ms", [Source(0.4)], replace(SETUP, noise=4.0)), 10)
    result = tdobclean(vis=vis, imagename="a", selfcal="auto", **GRID)
    assert result["selfcal"]["tables"] == []
    assert np.array_equal(column("a.selfcal.ms", "CORRECTED_DATA"), column(vis, "DATA"))
    assert any("too faint" in warning for warning in result["warnings"])


def test_taylor_terms_keep_the_spectral_index():
    setup = replace(SETUP, frequency=4e9, channels=(4,), channel_width=6e8, integration=1800.0, noise=0.03)
    sky = [
        replace(each, spectrum=(frequencies(setup) / 5e9) ** index) for each, index in zip(SKY, (-0.8, 1), strict=True)
    ]
    vis = scramble(simulate("in.ms", sky, setup), 15)
    result = tdobclean(vis=vis, imagename="a", deconvolver="mtmfs", nterms=3, reffreq="5GHz", selfcal="auto", **GRID)
    assert result["selfcal"]["rounds"][0]["chi2"] > 20 and result["chi2"] < 1.3
    assert read_image("a.alpha")[[24, 15], [24, 18], 0, 0] == pytest.approx([-0.8, 1], abs=0.1)


def test_brighter_source_beyond_the_image_is_part_of_the_model():
    vis = scramble(simulate("in.ms", [Source(0.3), Source(1.0, east=60 * VLA.cell)], replace(SETUP, noise=0.03)), 10)
    result = tdobclean(vis=vis, imagename="a", selfcal="auto", **GRID)
    assert result["selfcal"]["chi2"] < 1.2
    assert read_image("a.model").sum() == pytest.approx(0.3, rel=0.03)


def test_undone_calibration_leaves_the_data_and_weights_as_they_were(monkeypatch):
    vis = scramble(simulate("in.ms", SKY, replace(SETUP, gain_error=(0.1, 0))), 10)
    monkeypatch.setattr("casa_dobclean.imaging.rounds.TOLERANCE", 0)  # so that every round is undone
    assert tdobclean(vis=vis, imagename="a", selfcal="ap:int", niter=2, **GRID)["selfcal"]["tables"] == []
    assert np.array_equal(column("a.selfcal.ms", "CORRECTED_DATA"), column(vis, "DATA"))
    assert np.allclose(column("a.selfcal.ms", "WEIGHT"), column(vis, "WEIGHT"))


def test_file_that_is_all_flagged_does_not_hold_up_the_other():
    vis = [scramble(simulate(name, SKY, SETUP), 10) for name in ("one.ms", "two.ms")]
    with edit_table(vis[1]) as table:
        table.putcol("FLAG", table.getcol("FLAG") | True)
    assert tdobclean(vis=vis, imagename="a", selfcal="p:int", niter=2, **GRID)["selfcal"]["tables"] == ["phase.gcal"]
