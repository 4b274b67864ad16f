"""Parameters that few calls use change the image as they do in tclean."""

from dataclasses import replace

import numpy as np
import pytest
from peers import assert_equals_tclean, plane
from simulation import ALMA, Source, edit_table, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.tools import casatools

DIRTY = {"imsize": 48, "cell": ALMA.cell}
BAND = replace(ALMA, channels=(2,), channel_width=1e10, pointings=((0, 0), (8, 0)), integration=1800.0, stations=12)


@pytest.fixture
def vis():
    return simulate("a.ms", [Source(1.0, east=2.0)], replace(BAND, primary_beam=True))


def imaged(vis, suffix, **options):
    """One product of a run that equals tclean's."""
    tdobclean(vis=vis, imagename="ours", niter=-(suffix == ".model"), **DIRTY, **options)
    assert_equals_tclean("ours", vis=vis, **DIRTY, **options)
    return plane("ours" + suffix)


def plain(vis, suffix, **options):
    tdobclean(vis=vis, imagename="plain", niter=0, **DIRTY, **options)
    return plane("plain" + suffix)


@pytest.mark.parametrize(
    ("column", "options"), [("STATE", {"intent": "*TARGET*"}), ("OBSERVATION", {"observation": "0"})]
)
def test_intent_and_observation_leave_out_other_data(vis, column, options):
    with edit_table(f"{vis}/{column}") as table:
        table.copyrows(f"{vis}/{column}", 0, -1, 1)
    with edit_table(f"{vis}/STATE") as table:
        table.putcol("OBS_MODE", ["OBSERVE_TARGET#ON_SOURCE"] + ["CALIBRATE_FLUX#ON_SOURCE"] * (table.nrows() - 1))
    with edit_table(vis) as table:
        other = table.getcol("TIME") > np.median(table.getcol("TIME"))
        table.putcol(f"{column}_ID", other.astype(int))
        table.putcol("DATA", np.where(other, 100, table.getcol("DATA")))
    assert imaged(vis, ".model", field="0", **options).sum() == pytest.approx(1, rel=0.03)


def test_usepointing_takes_the_beam_from_the_pointing_table(vis):
    with edit_table(f"{vis}/POINTING") as table:
        table.putcol("DIRECTION", table.getcol("DIRECTION") + np.radians([0, 6 / 3600])[:, None, None])
    moved, still = imaged(vis, ".pb", gridder="mosaic", usepointing=True), plain(vis, ".pb", gridder="mosaic")
    assert moved.sum(axis=0).argmax() - still.sum(axis=0).argmax() == pytest.approx(6 / ALMA.cell, abs=1)


def test_conjbeams_grids_with_other_beams(vis):
    conjugate = imaged(vis, ".psf", gridder="mosaic", conjbeams=True)
    assert abs(conjugate - plain(vis, ".psf", gridder="mosaic")).max() > 1e-4


def test_projection_names_the_images_axes(vis):
    assert imaged(vis, ".model", field="0", projection="ARC").sum() == pytest.approx(1, rel=0.03)
    with edit_table("ours.model") as table:
        assert table.getkeyword("coords")["direction0"]["projection"] == "ARC"


def test_vptable_gives_the_primary_beam_for_this_call_alone(vis):
    usual = plain(vis, ".pb", field="0")
    manager = casatools.vpmanager()
    manager.setpbgauss(telescope="ALMA", halfwidth="5arcsec", maxrad="60arcsec", reffreq="105GHz")
    manager.saveastable("narrow.vp")
    manager.reset()
    assert imaged(vis, ".pb", field="0", vptable="narrow.vp")[24, 24:].sum() < 0.5 * usual[24, 24:].sum()
    np.testing.assert_array_equal(plain(vis, ".pb", field="0", overwrite=True), usual)
