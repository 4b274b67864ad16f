"""A non-uniform FFT stands in for CASA's major cycles only where it gives the same image."""

from dataclasses import replace

import numpy as np
import pytest
from peers import CELL, JET, SMALL, assert_close, assert_equals_tclean, plane
from simulation import VLA, VLBA, Source, edit_table, simulate

from casa_dobclean import tdobclean
from casa_dobclean.imaging import gridder
from casa_dobclean.imaging.gridder import FourierGridder

FRAMES = {"LSRK": 1, "BARY": 3, "TOPO": 5}
FAR = [Source(1.0, east=-200 * VLA.cell, north=170 * VLA.cell)]  # where a Doppler shift moves it by 0.02 pixels
WIDE = {"imsize": 512, "cell": VLA.cell, "pblimit": -1e-6}


@pytest.fixture
def summed(monkeypatch):
    """Each residual that the sums give."""
    residuals, residual = [], FourierGridder.residual
    monkeypatch.setattr(FourierGridder, "residual", lambda *given: residuals.append(residual(*given)) or residuals[-1])
    return residuals


def far_source(frame):
    vis = simulate("a.ms", FAR, replace(VLA, declination=10.0, stations=9, channels=(2,), channel_width=1e4))
    with edit_table(f"{vis}/SPECTRAL_WINDOW") as table:
        table.putcell("MEAS_FREQ_REF", 0, FRAMES[frame])
    with edit_table(vis) as table:  # as a coplanar array sees it
        uvw = table.getcol("UVW")
        east, north = np.radians([FAR[0].east / 3600, FAR[0].north / 3600])
        turns = uvw[2] * 5e9 / 299792458 * (np.sqrt(1 - east**2 - north**2) - 1)
        table.putcol("DATA", table.getcol("DATA") * np.exp(-2j * np.pi * turns))
    return vis


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        ("LSRK", {}),
        ("TOPO", {}),
        ("BARY", {}),
        ("TOPO", {"outframe": "TOPO", "spw": "0:1"}),
        ("TOPO", {"phasecenter": "J2000 149.9deg 10.08deg"}),
        ("TOPO", {"phasecenter": "ICRS 149.9deg 10.08deg", "stokes": "pseudoI"}),
        ("TOPO", {"stokes": "LL", "imsize": [501, 450]}),
    ],
)
def test_the_sums_give_casas_dirty_image(summed, frame, options):
    tdobclean(vis=far_source(frame), imagename="a", nmajor=0, **WIDE | options)
    assert summed[0].max() > 0.9
    assert_close(summed[0], plane("a.residual"), 2.5e-3)  # the gridder errs by half of that out here


def test_chi2_is_that_of_the_baselines_as_casa_takes_them():
    """Otherwise the source would stand 0.02 pixels from where the model has it, which is twenty times its error."""
    assert tdobclean(vis=far_source("TOPO"), imagename="a", **WIDE)["chi2"] == pytest.approx(1, abs=0.15)


def test_the_model_is_that_of_casas_major_cycles_and_the_residual_is_casas(jet, summed, monkeypatch):
    quick = tdobclean(vis=jet, imagename="a", **SMALL)
    assert len(summed) > 1
    assert_equals_tclean("a", vis=jet, imsize=64, cell=f"{CELL}arcsec")
    assert quick["history"][-1]["peak"] == pytest.approx(abs(plane("a.residual")).max(), rel=1e-6)
    monkeypatch.setattr(gridder, "may_stand_in", lambda job: False)
    plain = tdobclean(vis=jet, imagename="b", **SMALL)
    assert (quick["flux"], quick["chi2"]) == pytest.approx((plain["flux"], plain["chi2"]), rel=0.005)
    assert_close(plane("a.image"), plane("b.image"), 2e-3)


def test_a_noisy_hand_weighs_as_little_as_its_noise_demands(summed):
    vis = simulate("a.ms", [], VLBA)
    with edit_table(vis) as table:
        louder = 30.0 ** np.outer([0, 1], table.getcol("ANTENNA2") > 7)
        weight = table.getcol("WEIGHT") / louder**2
        table.putcol("DATA", table.getcol("DATA") * louder[:, None])
        table.putcol("WEIGHT", weight)
    tdobclean(vis=vis, imagename="a", nmajor=0, **SMALL)
    assert summed[0].std() == pytest.approx((4 / (1 / weight).sum(axis=0)).sum() ** -0.5, rel=0.15)


def test_casas_cycles_take_over_if_they_show_what_the_sums_did_not(monkeypatch):
    residual = FourierGridder.residual
    monkeypatch.setattr(FourierGridder, "residual", lambda sums, model: residual(sums, 2 * model) / 2)
    summary = tdobclean(vis=simulate("a.ms", JET), imagename="a", **SMALL)
    assert summary["history"][1]["flux"] == pytest.approx(0.75, rel=0.1)
    assert (summary["flux"], summary["chi2"]) == pytest.approx((1.5, 1), rel=0.1)
