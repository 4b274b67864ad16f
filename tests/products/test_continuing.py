"""Going on from earlier products, start models, and the model's visibilities."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from peers import CELL, JET, SMALL, assert_close, contents, flux_near, listing, plane
from simulation import ALMA, VLBA, Source, edit_table, read_image, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.tools import open_image, open_table
from casa_dobclean.errors import DobcleanError


def test_a_second_call_goes_on_from_the_first(jet):
    first = tdobclean(vis=jet, imagename="a", niter=1, pbcor=True, **SMALL)
    second = tdobclean(vis=jet, imagename="a", calcpsf=False, calcres=False, **SMALL)
    assert second["history"][0]["flux"] == pytest.approx(first["flux"])
    assert second["flux"] == pytest.approx(1.5, rel=0.02)
    assert Table.read("a.components.ecsv")["flux"].sum() == pytest.approx(1.5, rel=0.02)
    assert "a.image.pbcor" not in listing()  # it showed the first model
    third = tdobclean(vis=jet, imagename="a", **SMALL)
    assert (third["iterdone"], third["flux"]) == (0, pytest.approx(second["flux"], rel=1e-3))


def test_an_edited_model_is_taken_as_it_is(jet):
    tdobclean(vis=jet, imagename="a", **SMALL)
    with open_image("a.model") as image:
        image.putchunk(image.getchunk() / 2)
    summary = tdobclean(vis=jet, imagename="a", **SMALL)
    assert summary["history"][0]["flux"] == pytest.approx(0.75, rel=0.02)
    assert summary["flux"] == pytest.approx(1.5, rel=0.02)


def test_restart_false_takes_the_next_name(jet):
    names = [tdobclean(vis=jet, imagename="a", restart=False, niter=0, **SMALL)["imagename"] for _ in range(3)]
    assert [Path(name).name for name in names] == ["a", "a_2", "a_3"]


def test_tcleans_products_are_reused_only_on_request(jet):
    from casatasks import tclean

    tclean(vis=jet, imagename="a", imsize=64, cell=f"{CELL}arcsec", niter=10)
    with pytest.raises(DobcleanError, match=r"did not make.*overwrite=True"):
        tdobclean(vis=jet, imagename="a", **SMALL)
    with pytest.raises(DobcleanError, match="another geometry"):
        tdobclean(vis=jet, imagename="a", calcpsf=False, imsize=80, cell=CELL)
    summary = tdobclean(vis=jet, imagename="a", calcpsf=False, calcres=False, **SMALL)
    assert summary["history"][0]["flux"] > 0.3
    assert summary["flux"] == pytest.approx(1.5, rel=0.03)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"uvrange": ">50Mlambda"}, "other data"),
        ({"cell": 0.9 * CELL}, r"other geometry \(cell\)"),
        ({"weighting": "briggs"}, "other weights"),
        ({"startmodel": "a.image"}, "startmodel"),
    ],
)
def test_products_of_another_run_are_neither_reused_nor_deleted(jet, change, cause):
    tdobclean(vis=jet, imagename="a", niter=1, fits=True, **SMALL)
    Path("a.notes").write_text("mine")
    before = contents(".")
    with pytest.raises(DobcleanError, match=f"{cause}.*overwrite=True"):
        tdobclean(vis=jet, imagename="a", **SMALL | change)
    assert contents(".") == before
    summary = tdobclean(vis=jet, imagename="a", niter=0, overwrite=True, **SMALL | change)
    assert (summary["flux"] != 0) == ("startmodel" in change)
    assert "a.notes" in listing()
    assert not {"a.mask", "a.image.fits"} & set(listing())


def test_recalibrated_data_are_other_data(own_jet):
    tdobclean(vis=own_jet, imagename="a", niter=0, **SMALL)
    with edit_table(own_jet) as table:
        table.putcell("DATA", 7, 1.1 * table.getcell("DATA", 7))
    with pytest.raises(DobcleanError, match="other data"):
        tdobclean(vis=own_jet, imagename="a", **SMALL)


def test_overwrite_spares_what_is_not_ours(jet):
    Path("a.image.fits").write_text("mine")
    with pytest.raises(DobcleanError, match=r"a\.image\.fits is in the way"):
        tdobclean(vis=jet, imagename="a", fits=True, overwrite=True, **SMALL)
    assert listing() == ["a.image.fits"]


def test_a_newer_format_is_refused(jet):
    tdobclean(vis=jet, imagename="a", niter=0, **SMALL)
    Path("a.dobclean/manifest.json").write_text('{"version": 2}')
    with pytest.raises(DobcleanError, match="newer casa_dobclean"):
        tdobclean(vis=jet, imagename="a", **SMALL)


@pytest.mark.parametrize(("suffix", "imsize", "factor"), [(".model", 100, 0.6), (".model.fits", 48, 1.3)])
def test_a_start_model_on_another_grid_keeps_its_flux_and_place(jet, suffix, imsize, factor):
    first = tdobclean(vis=jet, imagename="a", fits=True, **SMALL)
    options = {"vis": jet, "imagename": "b", "imsize": imsize, "cell": factor * CELL, "startmodel": "a" + suffix}
    assert tdobclean(niter=0, **options)["flux"] == pytest.approx(first["flux"], rel=1e-3)
    assert flux_near(plane("b.model"), JET[0], factor * CELL)[1] < 0.1
    assert tdobclean(**options)["chi2"] < 1.15


def test_start_models_add_up_and_fill_every_channel(jet):
    tdobclean(vis=jet, imagename="a", **SMALL)
    vis = simulate("b.ms", JET, replace(VLBA, channels=(2,)))
    tdobclean(vis=vis, imagename="b", specmode="cube", stokes="IV", startmodel=["a.model", "a.image"], niter=0, **SMALL)
    assert_close(read_image("b.model").sum(axis=(0, 1)), np.array([[3, 3], [0, 0]]), 0.02)


def test_savemodel_feeds_gaincal(own_jet):
    from casatasks import gaincal

    with edit_table(own_jet) as table:
        phases = np.radians(3.0) * (np.arange(10) % 2)
        error = np.exp(1j * (phases[table.getcol("ANTENNA1")] - phases[table.getcol("ANTENNA2")]))
        clean = table.getcol("DATA")
    tdobclean(vis=own_jet, imagename="a", savemodel="modelcolumn", usemask="auto-multithresh", **SMALL)
    tdobclean(vis=own_jet, imagename="a", savemodel="modelcolumn", niter=0, calcres=False, calcpsf=False, **SMALL)
    with edit_table(own_jet) as table:
        assert np.std((table.getcol("MODEL_DATA") - clean)[~table.getcol("FLAG")]) < 1.1 * np.sqrt(2) * VLBA.noise
        table.putcol("DATA", clean * error)
    gaincal(own_jet, "gains", solint="inf", calmode="p", refant="S00")
    with open_table("gains") as table:
        assert_close(np.angle(table.getcol("CPARAM")[0, 0]), phases, 0.1)


@pytest.mark.parametrize("options", [{"specmode": "cube"}, {"gridder": "mosaic", "imsize": 160, "cell": 1.0}])
def test_the_saved_model_is_the_data(options):
    from casatasks import gaincal

    pointings = ((0, 0), (12, 0)) if "gridder" in options else ((0, 0),)
    setup = replace(ALMA, channels=(2,), primary_beam=True, stations=10, pointings=pointings)
    vis = simulate("a.ms", [Source(1.0, east=6, north=8)], setup)
    tdobclean(vis=vis, imagename="a", **{"savemodel": "modelcolumn", "imsize": 64, "cell": 0.8} | options)
    gaincal(vis, "gains", solint="inf", refant="S00")
    with open_table("gains") as table:
        # CASA's mosaic gridder samples its kernels coarsely, which leaves errors of a per cent on single baselines.
        assert abs(table.getcol("CPARAM") - 1).max() < (0.02 if "gridder" in options else 0.01)


def test_a_virtual_model_is_tcleans(jet, own_jet):
    from casatasks import gaincal, tclean

    other, geometry = str(shutil.copytree(jet, "other.ms")), {"imsize": 64, "cell": f"{CELL}arcsec"}
    tdobclean(vis=own_jet, imagename="a", savemodel="virtual", **geometry)
    tclean(vis=other, imagename="b", savemodel="virtual", startmodel="a.model", **geometry)
    for vis in (own_jet, other):
        gaincal(vis, f"{vis}.gains", solint="inf", refant="S00")
    with open_table(f"{own_jet}.gains") as ours, open_table(f"{other}.gains") as theirs:
        assert_close(ours.getcol("CPARAM"), theirs.getcol("CPARAM"), 1e-4)


def test_the_psf_alone_and_then_the_rest(jet):
    tdobclean(vis=jet, imagename="a", niter=0, calcres=False, restoration=False, **SMALL)
    assert plane("a.psf").max() == pytest.approx(1)
    assert tdobclean(vis=jet, imagename="a", calcpsf=False, **SMALL)["flux"] == pytest.approx(1.5, rel=0.02)


@pytest.mark.parametrize("way", ["startmodel", "copied"])
def test_a_prediction_alone(own_jet, way):
    tdobclean(vis=own_jet, imagename="a", **SMALL)
    options = {"niter": 0, "calcpsf": False, "calcres": False, "restoration": False, "savemodel": "modelcolumn"}
    if way == "copied":
        shutil.copytree("a.model", "b.model")
    tdobclean(vis=own_jet, imagename="b", startmodel="a.model" * (way == "startmodel"), **options, **SMALL)
    with open_table(own_jet) as table:
        assert (table.getcol("DATA") - table.getcol("MODEL_DATA")).real.std() < 1.2 * VLBA.noise


def test_an_empty_name_holds_the_place_of_a_taylor_term():
    vis = simulate("a.ms", JET, replace(VLBA, channels=(3,), channel_width=1e9, integration=3600.0))
    tdobclean(vis=vis, imagename="a", nmajor=1, **SMALL)
    tdobclean(vis=vis, imagename="b", niter=0, deconvolver="mtmfs", startmodel=["", "a.model"], **SMALL)
    assert not plane("b.model.tt0").any()
    assert_close(plane("b.model.tt1"), plane("a.model"))
