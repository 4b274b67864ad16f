"""What scripts do with the products afterwards."""

from __future__ import annotations

import shutil
from dataclasses import replace

import numpy as np
import pytest
from peers import CELL, JET, SMALL, describe, listing, plane
from simulation import ALMA, VLBA, Source, edit_table, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.tools import open_table


def flag_rows(vis):
    with edit_table(vis) as table:
        rows = (np.unique(table.getcol("TIME"), return_inverse=True)[1] % 3 == 0) | (table.getcol("ANTENNA2") == 5)
        table.putcol("FLAG", table.getcol("FLAG") | rows)
        return table.getcol("FLAG")


def misfit(vis, column="MODEL_DATA"):
    with open_table(vis) as table:
        left = table.getcol("DATA") - table.getcol(column) if column == "MODEL_DATA" else table.getcol(column)
        return left[..., ~table.getcol("FLAG_ROW")].real.std()


def test_a_model_saved_after_new_flags_covers_the_flagged_samples(own_jet):
    tdobclean(vis=own_jet, imagename="a", **SMALL)
    flags = flag_rows(own_jet)
    only_save = {"niter": 0, "calcpsf": False, "calcres": False, "restoration": False}
    tdobclean(vis=own_jet, imagename="a", savemodel="modelcolumn", **only_save, **SMALL)
    assert misfit(own_jet) < 1.2 * VLBA.noise
    with open_table(own_jet) as table:
        np.testing.assert_array_equal(table.getcol("FLAG"), flags)
    assert "a.image" in listing()


def test_uvsub_takes_the_virtual_model_of_a_uvfits_file(jet):
    from casatasks import exportuvfits, uvsub

    exportuvfits(jet, "a.uvfits", datacolumn="data", multisource=False)
    tdobclean(vis="a.uvfits", imagename="a", savemodel="virtual", **SMALL)
    uvsub("a.uvfits.ms")
    assert misfit("a.uvfits.ms", "CORRECTED_DATA") < 1.2 * VLBA.noise


def test_a_script_that_deletes_the_usual_products_starts_afresh(jet):
    tdobclean(vis=jet, imagename="a", pbcor=True, complist=True, **SMALL)
    for suffix in ("image", "model", "psf", "residual", "pb", "sumwt"):
        shutil.rmtree(f"a.{suffix}")
    result = tdobclean(vis=jet, imagename="a", imsize=72, cell=CELL, weighting="uniform")
    assert [result["history"][0]["flux"], result["flux"]] == pytest.approx([0, 1.5], abs=0.03)
    assert not {"a.image.pbcor", "a.cl"} & set(listing())


def test_the_returned_keys_and_the_corrected_images_mask_are_tcleans():
    from casatasks import tclean

    vis = simulate("a.ms", [Source(1.0)], replace(ALMA, integration=3600.0))
    options = {"vis": vis, "imsize": 128, "cell": "0.9arcsec", "pblimit": -0.3, "pbcor": True, "fullsummary": True}
    ours, theirs = tdobclean(imagename="a", **options), tclean(imagename="t", niter=5, **options)
    assert set(theirs) <= set(ours)
    assert set(theirs["summaryminor"][0][0][0]) <= set(ours["summaryminor"][0][0][0])
    assert ours["summaryminor"][0][0][0]["startPeakRes"][0] == pytest.approx(1, abs=0.01)
    shown = describe("a.image.pbcor")["unmasked"]
    assert not shown.all()
    np.testing.assert_array_equal(shown, describe("t.image.pbcor")["unmasked"])


def test_an_automatic_mask_takes_in_what_it_missed_at_first():
    sky = [*JET[:1], Source(0.05, east=15 * CELL, north=12 * CELL), Source(0.008, east=-18 * CELL, north=17 * CELL)]
    vis = simulate("a.ms", sky, replace(VLBA, channels=(2,)))
    result = tdobclean(vis=vis, imagename="a", specmode="cubedata", usemask="auto-multithresh", **SMALL)
    assert plane("a.model")[46:55, 45:54].sum() == pytest.approx(0.008, rel=0.15)
    assert result["warnings"] == []
