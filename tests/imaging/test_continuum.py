"""Continuum images: the sky comes back, and the products are tclean's."""

import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from peers import CELL, JET, SMALL, assert_close, assert_equals_tclean, describe, flux_near, listing, plane
from simulation import RIGHT_ASCENSION, VLA, VLBA, Source, read_image, simulate

import casa_dobclean
from casa_dobclean import tdobclean
from casa_dobclean.casa.coordinates import in_frame
from casa_dobclean.casa.tools import open_image
from casa_dobclean.core.grid import Direction

TEXT_CELL = f"{CELL}arcsec"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weighting": "uniform", "imsize": [75, 64]},
        {"weighting": "briggs", "robust": 0.0, "imsize": 65, "uvtaper": ["0.5mas"]},
        {"weighting": "superuniform", "npixels": 3, "uvrange": "20~400Mlambda", "antenna": "!S03"},
        {"weighting": "briggsabs", "noise": "0.01Jy", "uvtaper": ["300000klambda", "200000klambda", "30deg"]},
    ],
    ids=lambda options: options.get("weighting", "natural"),
)
def test_sky_is_recovered_and_products_are_tcleans(jet, options):
    options = {"vis": jet, "imsize": 64, "cell": TEXT_CELL} | options
    summary = tdobclean(imagename="ours", **options)
    for source in JET:
        flux, offset = flux_near(plane("ours.model"), source, CELL, radius=9)
        assert flux == pytest.approx(source.flux, rel=0.03)
        assert offset < 0.2
    assert plane("ours.model").min() >= 0
    assert plane("ours.image").argmax() == plane("ours.model").argmax()
    assert summary["flux"] == pytest.approx(1.5, rel=0.02)
    assert summary["chi2"] < 1.15
    assert_equals_tclean("ours", **options)


def test_published_method_runs_between_major_cycles(jet):
    summary = tdobclean(vis=jet, imagename="ours", refit=False, **SMALL)
    assert summary["flux"] == pytest.approx(1.5, rel=0.05)
    assert summary["history"][-1]["peak"] < 0.01 * summary["history"][0]["peak"]


@pytest.mark.parametrize("frame", ["J2000 ", ""])
def test_source_keeps_its_sky_position_under_another_phase_centre(jet, frame):
    centre = f"{frame}{RIGHT_ASCENSION!r}deg {VLBA.declination + 8 * CELL / 3600!r}deg"
    summary = tdobclean(vis=jet, imagename="ours", phasecenter=centre, **SMALL)
    assert flux_near(plane("ours.model"), replace(JET[0], north=JET[0].north - 8 * CELL), CELL)[1] < 0.1
    assert summary["chi2"] == pytest.approx(1, abs=0.1)
    with open_image("ours.model") as image:
        longitude, latitude = np.degrees(image.toworld([38, 20])["numeric"][:2])
    assert np.unravel_index(plane("ours.model").argmax(), (64, 64)) == (38, 20)
    east = (longitude - RIGHT_ASCENSION) * math.cos(math.radians(latitude)) * 3600
    assert (east, (latitude - VLBA.declination) * 3600) == pytest.approx((JET[0].east, JET[0].north), abs=CELL / 100)


@pytest.mark.parametrize("frame", ["GALACTIC", "B1950"])
def test_fit_is_right_in_another_frame(frame):
    vis = simulate("a.ms", [Source(1.0, east=30, north=-20, major=5)], VLA)
    centre = in_frame(Direction("J2000", math.radians(RIGHT_ASCENSION), math.radians(VLA.declination + 0.002)), frame)
    phasecenter = f"{frame} {centre.longitude!r}rad {centre.latitude!r}rad"
    summary = tdobclean(vis=vis, imagename="a", imsize=80, cell=VLA.cell, phasecenter=phasecenter)
    assert summary["flux"] == pytest.approx(1, abs=0.02)
    assert summary["chi2"] < 1.2


def test_vis_and_imagename_are_enough(jet, messages):
    summary = tdobclean(jet, imagename="ours")
    assert f"cell='{summary['cell'][0]}'" in messages()
    assert f"imsize={summary['imsize']}" in messages()
    assert "DATA column" in messages()
    assert messages().count("Major cycle") == summary["nmajordone"]
    assert summary["stopDescription"] in messages()
    assert summary["flux"] == pytest.approx(1.5, rel=0.02)
    assert summary["weightscale"] == pytest.approx(1, rel=0.1)
    assert summary["widths"] == sorted(summary["widths"]) != []
    products = "components.ecsv dobclean image mask model pb psf residual sharp sumwt"
    assert listing() == [f"ours.{suffix}" for suffix in products.split()]


def test_cells_need_not_be_square(jet):
    summary = tdobclean(vis=jet, imagename="ours", imsize=[96, 64], cell=[CELL / 1.5, CELL])
    assert np.unravel_index(plane("ours.model").argmax(), (96, 64)) == (48 + 9, 32 - 4)
    assert summary["chi2"] < 1.15


def test_niter_zero_makes_the_dirty_image(jet):
    summary = tdobclean(vis=jet, imagename="ours", niter=0, **SMALL)
    assert (summary["iterdone"], summary["nmajordone"], summary["stopcode"]) == (0, 1, 1)
    assert not plane("ours.model").any()
    assert_close(plane("ours.image"), plane("ours.residual"))


@pytest.mark.parametrize(
    ("limit", "stopcode"), [({"niter": 1}, 1), ({"threshold": "100 mJy"}, 2), ({"nsigma": 50}, 8), ({"nmajor": 0}, 9)]
)
def test_limits_stop_early_and_are_named(jet, limit, stopcode):
    summary = tdobclean(vis=jet, imagename="ours", **SMALL, **limit)
    assert summary["stopcode"] == stopcode
    assert next(iter(limit)) in summary["stopDescription"]
    assert summary["iterdone"] <= limit.get("niter", math.inf)
    if "threshold" in limit:
        assert abs(plane("ours.residual")).max() <= 0.1


def test_widths_are_pixels_or_angles(jet):
    summary = tdobclean(vis=jet, imagename="ours", widths=[f"{20 * CELL}arcsec", 5, "10pix"], **SMALL)
    assert summary["widths"] == pytest.approx([5, 10, 20])


def test_same_input_gives_the_same_bits(jet):
    for name in "ab":
        tdobclean(vis=jet, imagename=name, **SMALL)
    np.testing.assert_array_equal(read_image("a.model"), read_image("b.model"))


def test_several_sets_fields_and_windows():
    sky = [Source(1.0, east=20, north=10)]
    late = simulate("late.ms", sky, replace(VLA, channels=(2, 3), channel_width=5e7, hours=2.0))
    early = simulate("early.ms", sky, replace(VLA, channels=(4,), pointings=((0, 0), (10, 0)), seed=2))
    options = {"vis": [late, early], "spw": ["0,1:1~2", "0:0;3"], "field": ["", "0,1"], "imsize": 64, "cell": "2arcsec"}
    summary = tdobclean(imagename="ours", **options)
    flux, offset = flux_near(plane("ours.model"), sky[0], VLA.cell)
    assert (flux, offset) == pytest.approx((1, 0), abs=0.03)
    assert summary["chi2"] == pytest.approx(1, abs=0.1)
    assert_equals_tclean("ours", **options)


def test_python_casacore_opens_every_product_and_finds_the_call(jet):
    tdobclean(vis=jet, imagename="ours", pbcor=True, **SMALL)
    # In a process of its own: the two libraries do not see each other's locks.
    script = """if True:
        import sys, casacore.images
        for suffix in sys.argv[1:]:
            image = casacore.images.image("ours" + suffix)
            print(float(image.getdata().sum(dtype=float)), image.history())
    """
    suffixes = [".model", ".image", ".residual", ".psf", ".pb", ".sumwt", ".mask", ".image.pbcor"]
    lines = subprocess.run([sys.executable, "-c", script, *suffixes], capture_output=True, text=True, check=True).stdout
    for suffix, line in zip(suffixes, lines.splitlines(), strict=True):
        assert float(line.split()[0]) == pytest.approx(read_image("ours" + suffix).sum())
        assert "imagename='ours'" in line.replace("\\", "")
        assert casa_dobclean.__version__ in line
    assert describe("ours.model")["frames"][-1] == "Jy/pixel"
