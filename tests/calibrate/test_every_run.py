"""Gains and weights in a call without selfcal, and what selfcal adds to them."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from peers import CELL, JET, SMALL, assert_equals_tclean, contents, plane
from simulation import VLA, VLBA, Source, edit_table, simulate
from spoiling import column, interrupted_at, scramble

from casa_dobclean import tdobclean

CLEAN = replace(VLBA, integration=1800.0)
SPOILT = replace(CLEAN, gain_error=(0.05, 5))
ARRAY = replace(VLA, stations=14)
SKY = [Source(1.0, east=3.3), Source(0.3, east=20, north=-12, major=14)]
GRID = {"imsize": 48, "cell": VLA.cell}


def codes(result):
    return [finding["code"] for finding in result["findings"]]


def multiply(vis, factor):
    with edit_table(vis) as table:
        table.putcol("DATA", table.getcol("DATA") * factor)
    return vis


def test_gain_errors_stay_out_of_the_model_and_in_the_residual():
    perfect = tdobclean(vis=simulate("clean.ms", JET, CLEAN), imagename="perfect", **SMALL)
    assert perfect["gains"] == {"fitted": False, "amplituderms": 0, "phaserms": 0, "scaleerror": 0, "wildrows": 0}
    vis = simulate("in.ms", JET, SPOILT)
    before = contents(vis)
    result = tdobclean(vis=vis, imagename="a", sharpbeam=f"{3 * CELL}arcsec", **SMALL)
    raw = tdobclean(vis=vis, imagename="raw", fitgains=False, sharpbeam=f"{3 * CELL}arcsec", **SMALL)
    tdobclean(vis="clean.ms", imagename="perfect", sharpbeam=f"{3 * CELL}arcsec", **SMALL)
    assert contents(vis) == before
    assert result["gains"]["fitted"] and not raw["gains"]["fitted"]
    assert result["chi2"] > 20 and result["warnings"] == []
    ours, theirs = (np.linalg.norm(plane(f"{name}.sharp") - plane("perfect.sharp")) for name in ("a", "raw"))
    assert ours < 0.02 * np.linalg.norm(plane("perfect.sharp")) and ours < 0.7 * theirs
    assert_equals_tclean("a", vis=vis, imsize=64, cell=f"{CELL}arcsec")


def test_an_unfinished_model_gets_no_gains(messages):
    result = tdobclean(vis=simulate("in.ms", JET, SPOILT), imagename="a", niter=1, **SMALL)
    assert not result["gains"]["fitted"]
    assert "No gains are fitted" in messages()


@pytest.mark.parametrize("degrees", [25, 180])
def test_phases_that_are_far_off_are_never_reported_as_a_success(degrees):
    vis = simulate("in.ms", JET, replace(CLEAN, stations=6, gain_error=(0.1, degrees)))
    assert "selfcal='auto'" in " ".join(tdobclean(vis=vis, imagename="a", **SMALL)["warnings"])


def test_wild_rows_are_named_and_flagging_them_ends_the_warning():
    vis, rows = simulate("in.ms", SKY, ARRAY), [7, 300]
    with edit_table(vis) as table:
        for row in rows:
            table.putcell("DATA", row, np.full((2, 1), 200 + 0j))
    result = tdobclean(vis=vis, imagename="a", **GRID)
    assert (codes(result), result["gains"]["wildrows"]) == (["wild-rows"], 2)
    assert "S00&S08 in spw 0" in result["warnings"][0]
    assert result["flux"] == pytest.approx(1.3, rel=0.01)
    with edit_table(vis) as table:
        for row in rows:
            table.putcell("FLAG_ROW", row, True)
    assert codes(tdobclean(vis=vis, imagename="b", **GRID)) == []


@pytest.mark.parametrize("weighting", ["natural", "briggs"])
def test_one_hand_with_an_absurd_weight_does_not_reach_the_model(weighting):
    vis = simulate("in.ms", SKY, ARRAY)
    tdobclean(vis=vis, imagename="sound", weighting=weighting, **GRID)
    with edit_table(vis) as table:
        table.putcell("WEIGHT", 100, table.getcell("WEIGHT", 100) * [1e4, 1])
    assert codes(tdobclean(vis=vis, imagename="a", weighting=weighting, **GRID)) == ["lopsided-weights"]
    np.testing.assert_allclose(plane("a.model"), plane("sound.model"), atol=1e-3)


def test_a_baseline_with_an_error_of_its_own_is_weighed_down():
    vis = simulate("in.ms", SKY, ARRAY)
    multiply(vis, np.where((column(vis, "ANTENNA1") == 2) & (column(vis, "ANTENNA2") == 9), 1.3 + 0.2j, 1))
    result = tdobclean(vis=vis, imagename="a", **GRID)
    assert result["flux"] == pytest.approx(1.3, rel=0.005)
    assert "S02&S09" in " ".join(result["warnings"])
    assert abs(plane("a.model")[:, 30:]).sum() < 0.002


def test_a_source_that_varies_is_named_and_the_steady_sky_kept():
    vis = simulate("in.ms", SKY, ARRAY)
    core, time = simulate("core.ms", SKY[:1], replace(ARRAY, noise=1e-6)), column(vis, "TIME")
    with edit_table(vis) as table:
        table.putcol("DATA", table.getcol("DATA") + column(core, "DATA") * 0.4 * (time - time.mean()) / np.ptp(time))
    result = tdobclean(vis=vis, imagename="a", **GRID)
    assert codes(result) == ["source-varies"]
    assert float(result["warnings"][0].split(" Jy")[0].split()[-1]) == pytest.approx(0.4, rel=0.1)
    assert plane("a.model")[:19].sum() == pytest.approx(0.3, rel=0.1)


def test_ctrl_c_in_a_later_fit_leaves_the_products_of_the_best(messages):
    vis = simulate("in.ms", JET, SPOILT)
    tdobclean(vis=vis, imagename="raw", fitgains=False, **SMALL)
    with pytest.raises(KeyboardInterrupt), interrupted_at("With gains"):
        tdobclean(vis=vis, imagename="a", **SMALL)
    assert np.array_equal(plane("a.model"), plane("raw.model"))
    assert tdobclean(vis=vis, imagename="a", **SMALL)["flux"] == pytest.approx(1.5, rel=0.02)


def test_totalflux_sets_the_scale_of_the_model_and_of_the_copy():
    vis = simulate("in.ms", SKY, replace(ARRAY, gain_error=(0.05, 5)))
    result = tdobclean(vis=vis, imagename="a", selfcal="auto", totalflux="2.6Jy", **GRID)
    assert result["flux"] == pytest.approx(2.6, rel=0.002)
    assert np.median(abs(column("a.selfcal.ms", "CORRECTED_DATA") / column(vis, "DATA"))) == pytest.approx(2, rel=0.02)


def test_solveuvrange_keeps_baselines_out_of_the_solution():
    vis = simulate("in.ms", SKY[:1], ARRAY)
    tdobclean(vis=vis, imagename="known", **GRID)
    limit = np.median(length := np.hypot(*column(vis, "UVW")[:2]))
    clean = column(multiply(vis, np.where(length < limit / 2, 1 + 0.3j, 1)), "DATA")
    call = {"vis": scramble(vis, 10), "selfcal": "p:int", "startmodel": "known.model", **GRID}
    errors = []
    for name, text in (("all", ""), ("long", f">{limit / 2:.1f}m")):
        tdobclean(imagename=name, solveuvrange=text, **call)
        errors.append(np.median(abs(np.angle(column(f"{name}.selfcal.ms", "CORRECTED_DATA") / clean))))
    assert errors[1] < 0.005 < errors[0]


def test_two_days_get_one_flux_scale_and_their_tables_follow_the_order_of_vis():
    late, early = (simulate(f"{seed}.ms", SKY, replace(ARRAY, seed=seed)) for seed in (1, 2))
    with edit_table(multiply(late, 1.2)) as table:
        table.putcol("TIME", table.getcol("TIME") + 86164)
        table.putcol("WEIGHT", table.getcol("WEIGHT") / 1.2**2)
    result = tdobclean(vis=[late, early], imagename="a", selfcal="auto", **GRID)
    assert result["chi2"] < 1.1
    for copy, factor in zip(result["selfcal"]["vis"], (1.2**-0.5, 1.2**0.5), strict=True):
        assert np.median(abs(column(copy, "CORRECTED_DATA") / column(copy, "DATA"))) == pytest.approx(factor, rel=0.005)
    assert np.array_equal(column("a.selfcal.ms", "DATA"), column(late, "DATA"))
    assert column("a.selfcal/amplitude.gcal", "TIME").min() == column(late, "TIME").min()


def test_each_hand_gets_its_own_changing_phase():
    vis = simulate("in.ms", SKY, ARRAY)
    moment = np.unique(column(vis, "TIME"), return_inverse=True)[1]
    turn = np.random.default_rng(0).normal(0, 0.3, (moment.max() + 1, 14))
    rotation = turn[moment, column(vis, "ANTENNA1")] - turn[moment, column(vis, "ANTENNA2")]
    multiply(vis, np.exp(1j * np.array([rotation, -rotation]))[:, None])
    result = tdobclean(vis=vis, imagename="a", selfcal="auto", **GRID)
    assert result["chi2"] < 1.1 and result["flux"] == pytest.approx(1.3, rel=0.01)


def test_rows_of_one_integration_may_have_different_times():
    vis = scramble(simulate("in.ms", SKY, ARRAY), 10)
    with edit_table(vis) as table:
        random = np.random.default_rng(0)
        offsets = random.choice([0, 0, 0, -600, -200, 200, 600], table.nrows())
        table.putcol("TIME", table.getcol("TIME") + offsets)
    result = tdobclean(vis=vis, imagename="a", selfcal="auto", **GRID)
    assert result["selfcal"]["flagged"] == 0 and result["chi2"] < 1.1


def test_rounds_that_version_0_3_left_are_taken_up(messages):
    vis = scramble(simulate("in.ms", SKY, ARRAY), 15)
    call = {"vis": vis, "imagename": "a", "selfcal": ["p:int", "ap:all"], **GRID}
    with pytest.raises(KeyboardInterrupt), interrupted_at("With gains, ap:all"):
        tdobclean(**call)
    (folder := Path("a.dobclean/checkpoint/selfcal/round2")).mkdir(parents=True)
    with np.load("a.dobclean/checkpoint/gains.npz") as saved:
        names = "window", "time", "phase", "log_amplitude", "flagged"
        np.savez(folder / "applied0.npz", **{name: saved[f"{name}0"] for name in names})
    Path("a.dobclean/checkpoint/gains.npz").unlink()
    origin = {"has_position": True, "rival": 0.0, "floor": 0.0, "site_limit": 0.0, "site_flux": 0.0}
    made = {"number": 2, "step": "p:int", "origin": origin, "parameters": 150.0, "snr": 90.0, "intervals": ["int", ""]}
    (folder / "round.json").write_text(json.dumps({"version": 1, "round": made}))
    result = tdobclean(**call)
    assert "Going on from the saved gains of p:int" in messages()
    assert result["selfcal"]["rounds"][0]["chi2"] < 1.2
