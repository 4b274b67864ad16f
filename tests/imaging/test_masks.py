"""Masks say where components may be centred."""

import codecs
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from peers import CELL, JET, SMALL, flux_near, plane
from simulation import ALMA, RIGHT_ASCENSION, VLA, VLBA, Source, read_image, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.coordinates import in_frame
from casa_dobclean.core.grid import Direction
from casa_dobclean.errors import ParameterError

BOX = "box[[34pix, 24pix], [42pix, 32pix]]"  # round the core
BOX_PIXELS = np.zeros((64, 64))
BOX_PIXELS[34:43, 24:33] = 1
REGION_FILE = f"#CRTFv0\n# le cœur, 5 µas\n{BOX}\n"


def make_mask(vis, mask, name="a", **options):
    tdobclean(vis=vis, imagename=name, mask=mask, nmajor=0, **SMALL | options)
    return plane(f"{name}.mask")


def test_components_stay_in_the_mask(jet):
    tdobclean(vis=jet, imagename="a", mask=BOX, **SMALL)
    np.testing.assert_array_equal(plane("a.mask"), BOX_PIXELS)
    table = Table.read("a.components.ecsv")
    assert BOX_PIXELS[np.rint(table["x"]).astype(int), np.rint(table["y"]).astype(int)].all()
    assert plane("a.model").argmax() == 38 * 64 + 28


@pytest.mark.parametrize(
    "content",
    [
        REGION_FILE.encode(),
        codecs.BOM_UTF8 + REGION_FILE.encode(),
        REGION_FILE.encode("utf-16"),
        REGION_FILE.encode("utf-16-be"),
        REGION_FILE.replace("\n", "\r\n").encode("cp1252"),
        REGION_FILE.replace("\n", "\r").encode(),
        BOX.encode(),
    ],
    ids=["plain", "bom", "utf16", "utf16-unmarked", "windows", "mac", "no-header"],
)
def test_region_files_as_people_save_them(jet, content):
    Path("my regions.txt").write_bytes(content)
    np.testing.assert_array_equal(make_mask(jet, "my regions.txt"), BOX_PIXELS)


@pytest.mark.parametrize("radius", ["0.8mas", "800µas", "800 microarcsec"])
def test_regions_on_the_sky(jet, radius):
    mask = make_mask(jet, f"circle[[{RIGHT_ASCENSION}deg, {VLBA.declination + 4 * CELL / 3600:.12f}deg], {radius}]")
    x, y = np.indices(mask.shape)
    np.testing.assert_array_equal(mask, np.hypot(x - 32, y - 36) <= 0.8e-3 / CELL)


def test_images_on_any_grid_and_lists(jet):
    make_mask(jet, BOX, "box")
    np.testing.assert_array_equal(make_mask(jet, "box.mask", "same"), BOX_PIXELS)
    np.testing.assert_array_equal(make_mask(jet, "box.mask", "wider", imsize=80), np.pad(BOX_PIXELS, 8))
    assert make_mask(jet, "box.mask", "finer", imsize=192, cell=CELL / 3).sum() == 9 * BOX_PIXELS.sum()
    both = make_mask(jet, ["box.mask", "box[[0pix, 0pix], [1pix, 2pix]]", "box[[9pix, 9pix], [9.1pix, 10pix]]"], "both")
    assert both.sum() == BOX_PIXELS.sum() + 6 + 2


def test_a_continuum_mask_serves_every_channel():
    vis = simulate("a.ms", JET, replace(VLBA, channels=(3,)))
    make_mask(vis, BOX, "box")
    make_mask(vis, "box.mask", "cube", specmode="cube")
    assert (read_image("cube.mask")[:, :, 0] == BOX_PIXELS[:, :, None]).all()


def test_the_mask_stays_for_the_next_run_unless_another_is_given(jet, messages):
    make_mask(jet, BOX)
    np.testing.assert_array_equal(make_mask(jet, ""), BOX_PIXELS)
    assert "existing" in messages()
    np.testing.assert_array_equal(make_mask(jet, "a.mask"), BOX_PIXELS)
    assert make_mask(jet, "box[[0pix, 0pix], [1pix, 2pix]]").sum() == 6


def test_primary_beam_mask():
    vis = simulate("a.ms", [Source(1.0)], ALMA)
    tdobclean(vis=vis, imagename="a", imsize=64, cell=ALMA.cell, usemask="pb", pbmask=0.9)
    np.testing.assert_array_equal(plane("a.mask"), plane("a.pb") > 0.9)
    assert 0.1 < plane("a.mask").mean() < 0.9


@pytest.mark.parametrize("specmode", ["mfs", "cube"])
def test_automatic_mask_grows_to_the_faint_source(specmode):
    sky = [Source(1.0, east=5), Source(0.03, east=-6, north=7)]
    vis = simulate("a.ms", sky, replace(ALMA, channels=(2,)))
    tdobclean(vis=vis, imagename="a", imsize=64, cell=ALMA.cell, usemask="auto-multithresh", specmode=specmode)
    for source in sky:
        assert flux_near(plane("a.model"), source, ALMA.cell)[0] == pytest.approx(source.flux, abs=0.003)
    assert 0 < plane("a.mask").mean() < 0.2


@pytest.mark.parametrize("mask", ["circle[[500pix, 500pix], 5pix]", "empty.model"])
def test_an_empty_mask_gives_an_empty_model_and_says_why(jet, mask):
    tdobclean(vis=jet, imagename="empty", niter=0, **SMALL)
    summary = tdobclean(vis=jet, imagename="a", mask=mask, nsigma=3, **SMALL)
    assert (summary["stopcode"], summary["stopDescription"]) == (7, "the mask is empty")
    assert not plane("a.model").any()


def sky(east, north):
    """Degrees, of a place so many pixels from the centre."""
    scale = CELL / 3600
    return RIGHT_ASCENSION + east * scale / np.cos(np.radians(VLBA.declination)), VLBA.declination + north * scale


@pytest.mark.parametrize(
    ("ds9", "crtf"),
    [
        ("image\nbox(39,29,8.6,8.6,0) # text={a;b}", BOX + " # the core"),
        ("physical; polygon 34.5 24.5 43.5 24.5 43.5 33.5 34.5 33.5", BOX),
        (f'fk5\ncircle(10:00:00.0,+40:00:00.0,{5.5 * CELL}")', "circle[[32pix, 32pix], 5.5pix]"),
        (
            'j2000;ellipse({:.13f},{:.13f},{}",{}",30)'.format(*sky(6, -4), 9.2 * CELL, 3.3 * CELL),
            "ellipse[[26pix, 28pix], [9.2pix, 3.3pix], 120deg]",
        ),
        ("image\ncircle(33,33,9.5)\n-circle(33,33,4.5)\nline(1,1,5,5)", "annulus[[32pix, 32pix], [4.5pix, 9.5pix]]"),
        ("image\nannulus(33,33,4.5,9.5)", "annulus[[32pix, 32pix], [4.5pix, 9.5pix]]"),
    ],
)
def test_ds9_regions_are_casas(jet, ds9, crtf):
    Path("a.reg").write_text(f'# Region file format: DS9 version 4.1\nglobal color=green font="helvetica 10"\n{ds9}\n')
    expected = make_mask(jet, crtf, "b")
    assert 50 < expected.sum() < 300
    np.testing.assert_array_equal(make_mask(jet, "a.reg"), expected)


def test_a_ds9_region_in_another_frame_turns_with_it():
    from astropy.coordinates import SkyCoord

    vis = simulate("a.ms", [], replace(VLA, stations=6))
    centre = SkyCoord(RIGHT_ASCENSION, VLBA.declination, unit="deg", frame="fk5")
    north = SkyCoord(centre.galactic.l, centre.galactic.b + 1e-3 * centre.ra.unit, frame="galactic")
    angle = centre.position_angle(north).deg
    place = in_frame(Direction("J2000", centre.ra.rad, centre.dec.rad), "GALACTIC")
    galactic = make_mask(vis, f'galactic;box({place.longitude!r}r,{place.latitude!r}r,40.6",8.6",0)', cell=2)
    assert 80 < galactic.sum() < 95
    np.testing.assert_array_equal(galactic, make_mask(vis, f'fk5;box(150,40,40.6",8.6",{angle})', "b", cell=2))


def test_a_ds9_shape_that_is_not_known_is_refused(jet):
    with pytest.raises(ParameterError, match=r"cannot read 'panda\(.*DS9 circle"):
        make_mask(jet, "image;circle(30,30,3);panda(30,30,0,360,4,1,5,1)")
