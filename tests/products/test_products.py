"""Restoring, FITS files, component tables, and CASA's own tasks on the products."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS, FITSFixedWarning
from peers import CELL, JET, SMALL, assert_close, assert_equals_tclean, describe, listing, plane
from simulation import ALMA, RIGHT_ASCENSION, VLBA, Source, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.tools import casatools, closing, open_image


def integrated_flux(name):
    with open_image(name) as image:
        return image.statistics(verbose=False)["flux"][0]


def test_a_wider_restoring_beam_gives_tcleans_image(jet):
    options = {"vis": jet, "imsize": 64, "cell": f"{CELL}arcsec", "restoringbeam": ["1.6mas", "1.2mas", "20deg"]}
    tdobclean(imagename="ours", **options)
    assert_equals_tclean("ours", **options)


@pytest.mark.parametrize("beam", ["0.4 mas", ["0.8mas", "0.4mas", "90deg"]])
def test_a_narrower_beam_keeps_the_flux_of_model_and_residual(jet, beam):
    tdobclean(vis=jet, imagename="a", niter=0, **SMALL)
    dirty_flux, area = integrated_flux("a.image"), describe("a.image")["beams"][0, :2].prod()
    tdobclean(vis=jet, imagename="a", niter=0, restoringbeam=beam, **SMALL)
    assert describe("a.image")["beams"][0, :2].prod() < 0.6 * area
    assert integrated_flux("a.image") == pytest.approx(dirty_flux, rel=0.03)
    tdobclean(vis=jet, imagename="a", restoringbeam=beam, **SMALL)
    assert integrated_flux("a.image") == pytest.approx(1.5, rel=0.02)


def test_restoring_can_wait(jet):
    tdobclean(vis=jet, imagename="a", restoration=False, **SMALL)
    assert "a.image" not in listing()
    tdobclean(vis=jet, imagename="a", niter=0, calcres=False, calcpsf=False, **SMALL)
    assert integrated_flux("a.image") == pytest.approx(1.5, rel=0.02)


def test_fits_headers_place_pixels_to_a_small_part_of_a_microarcsecond():
    setup = replace(VLBA, frequency=1e12, cell=2e-6, declination=42.39112328972531)
    source = Source(1.0, east=10 * setup.cell, north=-7 * setup.cell)
    centre = f"{RIGHT_ASCENSION + 4.4e-11!r}deg {setup.declination!r}deg"
    vis = simulate("a.ms", [source], setup)
    tdobclean(vis=vis, imagename="a", imsize=64, cell="2µas", phasecenter=centre, fits=True)
    for suffix, unit in ((".model", "Jy/pixel"), (".image", "Jy/beam"), (".residual", "Jy/beam")):
        data, header = fits.getdata(f"a{suffix}.fits", header=True, memmap=False)
        np.testing.assert_array_equal(data[0, 0].T, plane("a" + suffix))
        assert header["BUNIT"] == unit
        with warnings.catch_warnings(), open_image("a" + suffix) as image:
            warnings.simplefilter("ignore", FITSFixedWarning)  # astropy tells of the keywords that it adds
            world = WCS(header).celestial.pixel_to_world_values(22, 25)
            assert_close(np.array(world), np.degrees(image.toworld([22, 25])["numeric"][:2]), 0.005, 1e-6 / 3600)
    assert plane("a.model").argmax() == 22 * 64 + 25


def test_component_table_and_list_hold_the_sky(jet):
    tdobclean(vis=jet, imagename="a", complist=True, **SMALL)
    table = Table.read("a.components.ecsv")
    table.sort("flux", reverse=True)
    assert (table.meta["frame"], table["major"].unit, table["stokes"][0]) == ("J2000", "arcsec", "I")
    assert table["flux"].sum() == pytest.approx(plane("a.model").sum(), rel=2e-3)
    for row, source in zip(table, JET, strict=False):
        east = (row["ra"] - RIGHT_ASCENSION) * math.cos(math.radians(row["dec"])) * 3600
        assert (east, (row["dec"] - VLBA.declination) * 3600) == pytest.approx(
            (source.east, source.north), abs=CELL / 9
        )
        assert row["flux"] == pytest.approx(source.flux, rel=0.02)
    assert [table[1][name] for name in ("major", "minor")] == pytest.approx([JET[1].major, JET[1].minor], rel=0.05)
    assert table[1]["angle"] == pytest.approx(JET[1].angle, abs=3)
    with closing(casatools.componentlist()) as components, open_image("a.residual") as image:
        components.open("a.cl", log=False)
        assert components.length() == len(table)
        image.set(0)
        image.setbrightnessunit("Jy/pixel")
        image.modify(components.torecord(), subtract=False)
    knot = np.s_[10:31, 32:50]
    assert_close(plane("a.residual")[knot], plane("a.model")[knot], 0.05)


def test_no_components_still_make_a_table_and_a_list(jet):
    tdobclean(vis=jet, imagename="a", niter=0, complist=True, **SMALL)
    assert len(Table.read("a.components.ecsv")) == 0
    assert "a.cl" in listing()


def test_casa_tasks_work_on_the_products():
    from casatasks import exportfits, imfit, immoments, imstat

    source = Source(1.0, east=3, major=2.5, spectrum=(0.5, 1.0, 0.5))
    vis = simulate("a.ms", [source], replace(ALMA, channels=(3,)))
    tdobclean(vis=vis, imagename="a", imsize=48, cell=ALMA.cell, specmode="cube", restoringbeam="common")
    assert imstat("a.image", chans="1")["flux"][0] == pytest.approx(1, rel=0.02)
    fitted = imfit("a.image", chans="1")["deconvolved"]["component0"]
    assert fitted["flux"]["value"][0] == pytest.approx(1, rel=0.02)
    assert fitted["shape"]["majoraxis"]["value"] == pytest.approx(2.5, rel=0.03)
    immoments("a.model", moments=[0], outfile="moment")
    assert plane("moment").sum() == pytest.approx(6.0, rel=0.02)
    exportfits("a.model", "exported.fits")
    assert fits.getdata("exported.fits", memmap=False).sum() == pytest.approx(2, rel=0.02)


def test_pbcor_of_one_field():
    vis = simulate("a.ms", [Source(1.0, east=20)], replace(ALMA, primary_beam=True))
    tdobclean(vis=vis, imagename="a", imsize=128, cell=ALMA.cell, pbcor=True)
    assert plane("a.image").max() < 0.8
    assert plane("a.image.pbcor").max() == pytest.approx(1, rel=0.02)


def test_mosaic_psf_can_be_measured_elsewhere():
    from casatasks import tclean

    vis = simulate("a.ms", [Source(1.0)], replace(ALMA, pointings=((0, 0), (20, 0)), stations=6))
    options = {"vis": vis, "imsize": 100, "cell": "1.6arcsec", "gridder": "mosaic", "psfphasecenter": 1, "niter": 0}
    tdobclean(imagename="ours", **options)
    tclean(imagename="tclean", **options)
    assert_close(plane("ours.psf"), plane("tclean.psf"), 2e-3)
    np.testing.assert_allclose(describe("ours.image")["beams"], describe("tclean.image")["beams"], rtol=0.01)
