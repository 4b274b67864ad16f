"""Facets, and a mosaic's other normalisations."""

from dataclasses import replace

import numpy as np
import pytest
from peers import assert_close, plane
from simulation import ALMA, VLA, Source, edit_table, simulate

from casa_dobclean import tdobclean


def test_facets_fit_a_source_that_the_w_term_spoils():
    from casatasks import tclean

    cell = 250 * VLA.cell
    vis = simulate("a.ms", [Source(1.0, east=22 * cell, north=26 * cell)], replace(VLA, frequency=2e7, noise=0.003))
    options = {
        "vis": vis,
        "imsize": 96,
        "cell": cell,
        "gridder": "widefield",
        "facets": 2,
        "weighting": "briggs",
        "pblimit": -1e-6,
    }
    result = tdobclean(imagename="a", savemodel="modelcolumn", **options)
    assert result["flux"] == pytest.approx(1, rel=0.02)
    tclean(imagename="b", startmodel="a.model", niter=0, restoration=False, **options)
    assert_close(plane("a.residual"), plane("b.residual"), 1e-4, scale=1)
    with edit_table(vis) as table:
        assert np.median(abs(table.getcol("DATA") - table.getcol("MODEL_DATA"))) < 0.05


@pytest.mark.parametrize(("normtype", "power"), [("flatsky", 0), ("pbsquare", 2)])
def test_normtypes(normtype, power):
    from casatasks import tclean

    setup = replace(ALMA, pointings=((0, 0), (-10, 0)), primary_beam=True, integration=2700.0)
    vis = simulate("a.ms", [Source(1.0, east=18)], setup)
    options = {"vis": vis, "imsize": 160, "cell": 0.75, "gridder": "mosaic", "normtype": normtype}
    flux = tdobclean(imagename="a", pbcor=True, **options)["flux"]
    gain = plane("a.pb")[56, 80]
    assert gain < 0.8
    assert [flux, plane("a.model").sum(), plane("a.image")[56, 80]] == pytest.approx([gain**power] * 3, rel=0.03)
    assert plane("a.image.pbcor")[56, 80] == pytest.approx(1, rel=0.03)
    tclean(imagename="b", startmodel="a.model", niter=0, restoration=False, **options)
    inside = plane("a.pb") > 0.21  # tclean's pbsquare alone leaves values where the mosaic is blank
    assert_close(plane("a.residual")[inside], plane("b.residual")[inside], 1e-4, scale=1)
    image = plane("a.image")
    tdobclean(imagename="a", niter=0, calcpsf=False, calcres=power == 0, **options)
    assert_close(plane("a.image"), image, 1e-4)
