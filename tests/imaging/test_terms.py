"""Taylor terms."""

from __future__ import annotations

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from peers import SMALL, assert_close, describe, listing, plane
from simulation import ALMA, VLA, Source, edit_table, frequencies, read_image, simulate

from casa_dobclean import tdobclean

WIDE = replace(VLA, frequency=4e9, channels=(5,), channel_width=5e8, integration=3600.0)
OPTIONS = {"imsize": 64, "cell": "1.5arcsec", "deconvolver": "mtmfs", "reffreq": "5GHz"}
POINT, BLOB = (20, 38), (42, 24)  # pixels


def power_law(setup, index):
    return tuple((frequencies(setup) / frequencies(setup).mean()) ** index)


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    sky = [
        Source(1.0, east=18.4, north=9.3, spectrum=power_law(WIDE, 0.4)),
        Source(0.8, east=-15, north=-12, major=12, spectrum=power_law(WIDE, -0.9)),
    ]
    return simulate(tmp_path_factory.mktemp("data") / "wide.ms", sky, WIDE)


def assert_tcleans_terms(terms, tolerance=1e-5, **options):
    from casatasks import tclean

    tclean(imagename="t", niter=0, nterms=terms, startmodel=[f"a.model.tt{t}" for t in range(terms)], **options)
    theirs = [name[1:] for name in listing() if name.startswith("t.")]
    assert set(theirs) <= {name[1:] for name in listing() if name.startswith("a.")}
    for suffix in theirs:
        if suffix.startswith((".psf", ".residual", ".pb")):
            assert_close(read_image("a" + suffix), read_image("t" + suffix), tolerance, 1.0, suffix)
            assert describe("a" + suffix)["frames"] == describe("t" + suffix)["frames"]
    # The images differ by the sidelobes of further terms, which are of the size of the residual.
    assert_close(read_image("a.image.tt0"), read_image("t.image.tt0"), 1.5, abs(plane("t.residual.tt0")).max())


@pytest.mark.parametrize(("terms", "more"), [(2, {"weighting": "briggs"}), (3, {"pbcor": True})])
def test_each_part_gets_its_own_index(wide, terms, more):
    result = tdobclean(vis=wide, imagename="a", nterms=terms, **OPTIONS, **more)
    assert (result["flux"], result["warnings"]) == (pytest.approx(1.8, rel=0.02), [])
    assert not result["gains"]["fitted"]  # they would only take up what the terms leave of the power laws
    for name in ("a.alpha", "a.model.alpha"):
        assert [plane(name)[POINT], plane(name)[BLOB]] == pytest.approx([0.4, -0.9], abs=0.03)
    assert 0 < plane("a.alpha.error")[BLOB] < 0.05
    table = Table.read("a.components.ecsv")
    assert table["alpha"][np.argmax(table["flux"])] == pytest.approx(0.4, abs=0.03)
    separation = {2: 1.0, 3: 1.56}[terms]  # the noise that it costs to tell term 0 from the others
    assert plane("a.image.tt0")[:12, :20].std() < 1.3 * separation * WIDE.noise / np.sqrt(2 * 5 * 6 * 105)
    assert_tcleans_terms(terms, vis=wide, **OPTIONS, **more)


def test_terms_go_on_from_their_products_and_save_their_model(wide):
    vis = str(shutil.copytree(wide, "own.ms"))
    options = {"vis": vis, "mask": "box[[8pix, 8pix], [56pix, 56pix]]"} | OPTIONS
    first = tdobclean(imagename="a", niter=1, **options)
    second = tdobclean(imagename="a", savemodel="modelcolumn", fits=True, report=True, **options)
    assert second["history"][0]["flux"] == pytest.approx(first["flux"])
    assert {"a.alpha.fits", "a.model.tt1.fits", "a.report.html"} <= set(listing())
    with edit_table(vis) as table:
        assert (table.getcol("DATA") - table.getcol("MODEL_DATA")).real.std() < 1.2 * WIDE.noise
    tdobclean(imagename="b", startmodel=["a.model.tt0", "a.model.tt1"], niter=0, **options)
    assert_close(plane("b.residual.tt1"), plane("a.residual.tt1"), scale=1)
    with pytest.raises(RuntimeError, match="nterms"):
        tdobclean(imagename="a", nterms=1, **options)


def test_one_term_has_both_kinds_of_name(jet):
    tdobclean(vis=jet, imagename="a", deconvolver="mtmfs", nterms=1, pbcor=True, **SMALL)
    for plain, termed in ((".model", ".model.tt0"), (".psf", ".psf.tt0"), (".image.pbcor", ".image.tt0.pbcor")):
        np.testing.assert_array_equal(read_image("a" + plain), read_image("a" + termed))


def test_a_mosaic_with_terms():
    setup = replace(ALMA, channels=(4,), channel_width=4e9, pointings=((0, 0), (25, 0)), primary_beam=True)
    setup = replace(setup, integration=2700.0)
    vis = simulate("a.ms", [Source(0.5, east=12, north=4, major=4, spectrum=power_law(setup, 2.0))], setup)
    options = {"vis": vis, "imsize": 192, "cell": "0.8arcsec", "deconvolver": "mtmfs", "gridder": "mosaic"}
    result = tdobclean(imagename="a", **options)
    assert result["warnings"] == []
    assert plane("a.alpha")[81, 101] == pytest.approx(2.0, abs=0.1)
    assert result["flux"] / plane("a.pb.tt0")[81, 101] == pytest.approx(0.5, rel=0.03)
