"""What selfcal solves besides the gains: the feeds' leakage, and a bright outlier's own gains."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from peers import plane
from simulation import RIGHT_ASCENSION, VLA, VLBA, Source, edit_table, simulate
from spoiling import column

from casa_dobclean import tdobclean
from casa_dobclean.calibrate.leakage import feed_angles, rotations
from casa_dobclean.casa.calibration import mounts
from casa_dobclean.casa.tools import casatools

CELL = VLBA.cell
POLARISED = [Source(1.0, quv=(0.02, -0.01, 0)), Source(0.5, 8 * CELL, -5 * CELL, major=4 * CELL, quv=(-0.06, 0.08, 0))]
CALL = {"imagename": "a", "imsize": 48, "cell": CELL, "stokes": "IQUV", "selfcal": "auto"}


def angles_of(vis, setup):
    """[2, row] of the feeds at both stations."""
    positions, kinds, _ = mounts(vis)
    time = column(vis, "TIME")
    angles = feed_angles(positions, kinds, time, *np.radians([RIGHT_ASCENSION, setup.declination]))
    return np.array([angles[column(vis, name), np.arange(len(time))] for name in ("ANTENNA1", "ANTENNA2")])


def observe(setup, leakage, in_sky_frame=True):
    """Returns its name, and the data of perfect feeds."""
    vis = simulate("in.ms", POLARISED, setup)
    clean, turns = column(vis, "DATA"), rotations(angles_of(vis, setup), setup.correlations.startswith("R"))
    leaks = np.random.default_rng(3).normal(0, leakage / 2**0.5, (64, 2, 1, 2)) @ [1, 1j]
    jones = (np.eye(2) + leaks * [[0, 1], [1, 0]])[[column(vis, "ANTENNA1"), column(vis, "ANTENNA2")]] @ turns
    jones = np.linalg.inv(turns) @ jones if in_sky_frame else jones
    with edit_table(vis) as table:
        spoilt = jones[0] @ clean[:, 0].T.reshape(-1, 2, 2) @ jones[1].conj().swapaxes(1, 2)
        table.putcol("DATA", spoilt.reshape(-1, 4).T[:, None])
    return vis, clean


def test_parallactic_angles_and_elevations_are_those_of_casas_measures():
    vis, measures = simulate("in.ms", [], replace(VLBA, integration=7200.0)), casatools.measures()
    (positions, _, _), time = mounts(vis), column(vis, "TIME")[:1]
    place = np.radians([RIGHT_ASCENSION, 40.0])
    measures.doframe(measures.epoch("UTC", f"{time[0]}s"))
    measures.doframe(measures.position("ITRF", *(f"{value}m" for value in positions[:, 0])))
    source = measures.direction("J2000", *(f"{angle}rad" for angle in place))
    zenith = measures.measure(measures.direction("AZEL", "0deg", "90deg"), "J2000")
    parallactic = np.radians(measures.posangle(source, zenith)["value"])
    elevation = measures.measure(source, "AZEL")["m1"]["value"]
    kinds = ["ALT-AZ", "ALT-AZ+NASMYTH-R", "ALT-AZ+NASMYTH-L", "EQUATORIAL"]
    angles = feed_angles(positions[:, [0] * 4], kinds, time, *place)[:, 0]
    assert angles == pytest.approx([parallactic, parallactic + elevation, parallactic - elevation, 0], abs=0.01)


@pytest.mark.parametrize("correlations", ["RR RL LR LL", "XX XY YX YY"])
def test_leakage_is_taken_out_by_a_table_that_applycal_takes(correlations):
    vis, clean = observe(replace(VLBA, correlations=correlations, integration=1800.0), 0.03)
    result = tdobclean(vis=vis, fits=True, **CALL)
    assert result["selfcal"]["leakage"] == pytest.approx(0.03, rel=0.25) and result["warnings"] == []
    assert [each["flux"] for each in result["planes"][1:3]] == pytest.approx([-0.04, 0.07], abs=0.004)
    corrected = column("a.selfcal.ms", "CORRECTED_DATA")
    assert np.std((corrected - clean)[1]) < 0.15 * np.std((column(vis, "DATA") - clean)[1])

    from casatasks import applycal

    tables = [f"a.selfcal/{name}" for name in result["selfcal"]["tables"]]
    applycal(vis, gaintable=tables, interp=["nearest"] * len(tables), calwt=False)
    np.testing.assert_allclose(column(vis, "CORRECTED_DATA"), corrected, atol=1e-5)
    exported = tdobclean(vis="a.selfcal/calibrated.uvfits", imagename="b", imsize=48, cell=CELL, stokes="Q")
    assert exported["flux"] == pytest.approx(-0.04, abs=0.004)


def test_perfect_feeds_get_no_table():
    result = tdobclean(vis=observe(replace(VLBA, correlations="RR RL LR LL", integration=1800.0), 0)[0], **CALL)
    assert (result["selfcal"]["leakage"], result["selfcal"]["tables"]) == (0, [])


@pytest.mark.parametrize(
    ("hours", "in_sky_frame", "code"), [(0.02, True, "leakage-undetermined"), (8.0, False, "feed-frame")]
)
def test_what_keeps_the_leakage_from_being_solved_is_said(hours, in_sky_frame, code):
    setup = replace(VLA, stations=10, correlations="RR RL LR LL", hours=hours, integration=hours * 300)
    result = tdobclean(vis=observe(setup, 0.03, in_sky_frame)[0], **CALL | {"cell": VLA.cell, "imsize": 32})
    assert code in [finding["code"] for finding in result["findings"]]


def test_a_bright_outlier_with_gains_of_its_own_is_peeled_and_the_faint_target_keeps_its_flux():
    setup = replace(VLA, stations=16, integration=2700.0)
    vis = simulate("in.ms", [Source(0.05, east=5, major=8)], setup)
    far = simulate("far.ms", [Source(1.0, north=140)], replace(setup, noise=1e-6, gain_error=(0.1, 10)))
    with edit_table(vis) as table:
        table.putcol("DATA", table.getcol("DATA") + column(far, "DATA"))
    result = tdobclean(vis=vis, imagename="a", imsize=48, cell=VLA.cell, selfcal="auto")
    assert result["selfcal"]["rounds"][-1]["step"] == "peel" and Path("a.selfcal/peel1.cal").exists()
    assert result["flux"] == pytest.approx(0.05, rel=0.05)
    assert plane("a.residual").std() < 1.3 * setup.noise / np.sqrt(2 * len(column(vis, "TIME")))
    assert np.array_equal(column("a.selfcal.ms", "DATA"), column(vis, "DATA"))
