"""Self-calibration, with CASA's own solver."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from simulation import VLBA, Source, edit_table, read_image, simulate
from spoiling import column

from casa_dobclean import tdobclean
from casa_dobclean.calibrate.schedule import checked_schedule
from casa_dobclean.casa.calibration import read_gains
from casa_dobclean.errors import DobcleanError, ParameterError

CELL = VLBA.cell
GRID = {"imsize": 64, "cell": CELL}
SKY = [Source(1.0, major=2 * CELL), Source(0.4, east=9 * CELL, north=-6 * CELL, major=4 * CELL)]
SETUP = replace(VLBA, integration=1800.0, noise=0.02)


def checksum(vis):
    files = sorted(path for path in Path(vis).rglob("*") if path.is_file() and path.name != "table.lock")
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


@pytest.mark.parametrize(
    ("given", "steps"),
    [
        (True, ["auto"]),
        (False, []),
        ("", []),
        ("Point, auto", ["point", "auto"]),
        (["p", "p: 1.5 min", "AP:2h", "ap:all"], ["p:inf", "p:90s", "ap:7200s", "ap:all"]),
    ],
)
def test_schedules_have_one_spelling(given, steps):
    assert checked_schedule(given) == steps


@pytest.mark.parametrize("schedule", ["p:60", "a:int", "p:0s", ["p", "point"], "point", ["point", "ap"], "p,auto", 3])
def test_bad_schedule_is_refused_before_any_work(jet, schedule):
    with pytest.raises(ParameterError, match=r"selfcal=.*p:int"):
        tdobclean(vis=jet, imagename="a", selfcal=schedule)
    assert not list(Path().iterdir())


def test_useless_phases_give_the_source_back_unattended_and_the_input_is_untouched():
    vis = simulate("in.ms", SKY, replace(SETUP, gain_error=(0.1, 180)))
    before = checksum(vis)
    result = tdobclean(vis=vis, imagename="a", selfcal="auto", report=True, **GRID)
    assert checksum(vis) == before
    assert result["chi2"] < 1.2
    model = read_image("a.model")[:, :, 0, 0]
    assert model.sum() == pytest.approx(1.4, rel=0.04)
    assert model[18:28, 21:31].sum() == pytest.approx(0.4, rel=0.1)  # the knot, and not its mirror image
    record = result["selfcal"]
    assert [entry["step"] for entry in record["rounds"][:3]] == ["as given", "joint fit", "ap:int"]
    assert (record["decided"], record["position"]) == (True, False)
    assert record["vis"] == [str(Path("a.selfcal.ms").resolve())]
    assert json.loads(Path("a.selfcal/rounds.json").read_text())["rounds"] == record["rounds"]
    assert Path("a.report/gains.png").exists()

    # The tables that are kept are the ones that made the copy.
    names, times, gains = read_gains(Path("a.selfcal"))
    gain = dict(zip(zip(names, times.round(), strict=True), gains, strict=True))
    rows = zip(*(column("a.selfcal.ms", name) for name in ("ANTENNA1", "ANTENNA2", "TIME")), strict=True)
    factors = np.array(
        [gain.get((f"S{a:02d}", t.round()), 1) * np.conj(gain.get((f"S{b:02d}", t.round()), 1)) for a, b, t in rows]
    )
    good = ~column("a.selfcal.ms", "FLAG")
    good[1] = False  # the gains are those of the first hand
    assert np.allclose((column("a.selfcal.ms", "CORRECTED_DATA") * factors)[good], column(vis, "DATA")[good], atol=1e-4)


def test_schedule_is_followed_on_several_files_and_keeps_position_and_polarisation():
    sky = [Source(1.0, east=5 * CELL, north=3 * CELL, major=2 * CELL, quv=(0, 0, 0.1))]
    setups = [replace(SETUP, gain_error=(0.05, 10), seed=seed, channels=(2, 1)[:seed]) for seed in (1, 2)]
    vis = [simulate(f"in {setup.seed}.ms", sky, setup) for setup in setups]
    result = tdobclean(vis=vis, imagename="it's", stokes="IV", selfcal=["p:int", "ap:int"], **GRID)
    rounds = result["selfcal"]["rounds"]
    assert [(entry["step"], entry["kept"]) for entry in rounds[1:]] == [("p:int", True), ("ap:int", True)]
    assert rounds[0]["chi2"] > 3 * rounds[1]["chi2"] > 9 * rounds[2]["chi2"]
    assert len(result["selfcal"]["tables"]) == 4
    model = read_image("it's.model")[:, :, :, 0]
    assert model.sum(axis=(0, 1)) == pytest.approx([1.0, 0.1], rel=0.03)
    assert np.unravel_index(model[:, :, 0].argmax(), (64, 64)) == (27, 35)


def test_hands_of_unequal_gain_and_weight_are_levelled():
    vis = simulate("in.ms", SKY, SETUP)
    with edit_table(vis) as table:
        scale = np.where(table.getcol("ANTENNA1") == 0, [[0.5], [1.3]], 1)
        table.putcol("DATA", table.getcol("DATA") * scale[:, None])
        table.putcol("WEIGHT", table.getcol("WEIGHT") / scale**2)
    result = tdobclean(vis=vis, imagename="a", selfcal=["ap:all"] * 2, **GRID)
    assert result["selfcal"]["rounds"][0]["chi2"] > 2
    assert result["chi2"] < 1.2
    assert result["flux"] == pytest.approx(1.4, rel=0.02)


def test_round_that_makes_things_worse_is_undone(messages):
    vis = simulate("in.ms", SKY, replace(SETUP, gain_error=(0, 20)))
    result = tdobclean(vis=vis, imagename="a", selfcal=["p:int", "p:all"], **GRID)
    first, worse = result["selfcal"]["rounds"][1:]
    assert (first["kept"], worse["kept"]) == (True, False)
    assert worse["chi2"] > 5 * first["chi2"]
    assert result["chi2"] == pytest.approx(first["chi2"], rel=0.01)
    assert "undone" in messages()


def test_what_has_no_solution_is_flagged_and_reported():
    vis = simulate("in.ms", SKY, replace(SETUP, gain_error=(0, 20)))
    with edit_table(vis) as table:  # the last station keeps a single baseline, which closes no triangle
        first, second = table.getcol("ANTENNA1"), table.getcol("ANTENNA2")
        table.putcol("FLAG", table.getcol("FLAG") | ((second == second.max()) & (first > 0)))
    result = tdobclean(vis=vis, imagename="a", selfcal="p:int", **GRID)
    lost = 1 - (~column("a.selfcal.ms", "FLAG")).sum() / (~column(vis, "FLAG")).sum()
    assert result["selfcal"]["flagged"] == pytest.approx(lost)
    assert 0.01 < lost < 0.05


def test_noise_is_not_calibrated_into_a_source(messages):
    result = tdobclean(vis=simulate("in.ms", [], SETUP), imagename="a", selfcal="auto", **GRID)
    assert (result["flux"], result["selfcal"]["tables"]) == (0, [])
    assert "too faint" in messages()


def test_corrected_data_and_their_weights_are_the_starting_point_and_startmodel_the_first_model():
    clean = simulate("clean.ms", SKY, SETUP)
    tdobclean(vis=clean, imagename="known", **GRID)
    vis = simulate("in.ms", SKY, replace(SETUP, gain_error=(0, 180)))
    with edit_table(vis) as table:
        table.addcols({"CORRECTED_DATA": table.getcoldesc("DATA") | {"dataManagerGroup": "C", "dataManagerType": ""}})
        table.putcol("CORRECTED_DATA", table.getcol("DATA"))
        table.putcol("DATA", 0 * table.getcol("DATA"))
        table.putcol("SIGMA", 7 * table.getcol("SIGMA"))
    result = tdobclean(vis=vis, imagename="a", selfcal="p:int", startmodel="known.model", **GRID)
    assert 0.7 < result["chi2"] < 1.1
    assert result["flux"] == pytest.approx(1.4, rel=0.01)


def test_users_own_selfcal_ms_is_not_replaced():
    vis = simulate("a.selfcal.ms", SKY, SETUP)
    with pytest.raises(DobcleanError, match="in the way"):
        tdobclean(vis=vis, imagename="a", selfcal="auto", overwrite=True, **GRID)


def test_schedule_with_no_model_to_solve_against_changes_nothing(messages):
    result = tdobclean(vis=simulate("in.ms", [], SETUP), imagename="a", selfcal="p:int", report=True, **GRID)
    assert (result["flux"], result["selfcal"]["tables"], result["selfcal"]["flagged"]) == (0, [], 0)
    assert "too faint" in messages()


def test_cube_of_one_hand_with_autocorrelations_and_bad_values():
    setup = replace(SETUP, gain_error=(0, 15), channels=(2,), correlations="RR", autocorrelations=True)
    vis = simulate("in.ms", [replace(SKY[0], spectrum=(1.0, 0.5))], setup)
    with edit_table(vis) as table:
        table.putcell("DATA", 1, np.full((1, 2), np.nan + 0j))
    result = tdobclean(vis=vis, imagename="a", specmode="cubedata", selfcal="point,p:int", **GRID)
    assert result["chi2"] < 1.2
    assert [plane["flux"] for plane in result["planes"]] == pytest.approx([1.0, 0.5], rel=0.02)
