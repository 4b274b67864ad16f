"""Warnings from the data alone, and refusals where tclean would write nonsense."""

from dataclasses import replace

import numpy as np
import pytest
from peers import SMALL, plane
from simulation import ALMA, VLA, VLBA, Source, edit_table, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa import log
from casa_dobclean.casa.tools import casatools
from casa_dobclean.core import units
from casa_dobclean.data import datasets, layout
from casa_dobclean.errors import ParameterError
from casa_dobclean.interface.checking import check


def laid_out(vis, **options):
    """The parameters as the run settles them, and its warnings so far."""
    with log.collecting_warnings() as warnings:
        parameters, profile = datasets.examine(datasets.open_data(check({"vis": vis, "imagename": "a"} | options), "a"))
        return layout.lay_out(parameters, profile, "./work/a/a")[0], " ".join(finding.message for finding in warnings)


@pytest.fixture(autouse=True)
def _work_folder(tmp_path):
    (tmp_path / "work" / "a").mkdir(parents=True)


@pytest.mark.parametrize(
    ("heavy", "factor", "warns"), [(1, 600, True), (10, 200, True), (1, 50, False), (0, 1e4, False)]
)
def test_a_few_samples_with_most_of_the_weight(own_jet, heavy, factor, warns):
    with edit_table(own_jet) as table:
        weight, good = table.getcol("WEIGHT"), np.flatnonzero(~table.getcol("FLAG_ROW"))
        # With no heavy rows, one station is far better than the rest, as ALMA is in the EHT.
        weight[:, good[:: len(good) // heavy][:heavy] if heavy else table.getcol("ANTENNA1") == 0] *= factor
        table.putcol("WEIGHT", weight)
    assert ("of all the weight" in laid_out(own_jet, **SMALL)[1]) == warns
    assert not laid_out(own_jet, weighting="uniform", **SMALL)[1]


@pytest.mark.parametrize(
    ("north", "options", "warns"),
    [
        (5, {}, False),
        (60, {}, True),
        (60, {"gridder": "mosaic"}, False),
        (7e4, {"gridder": "mosaic"}, True),
        (7e4, {"field": "0"}, False),
    ],
)
def test_fields_far_apart(north, options, warns):
    vis = simulate("a.ms", [], replace(ALMA, pointings=((0, 0), (0, north)), stations=5, integration=3600.0))
    assert ("fields 0 ('f0') and 1 ('f1')" in laid_out(vis, imsize=64, **options)[1]) == warns


def test_a_selection_that_selectdata_drops(jet):
    warnings = tdobclean(vis=jet, imagename="a", selectdata=False, antenna="!S01", spw=[""], niter=0, **SMALL)[
        "warnings"
    ]
    assert any("selectdata=False has dropped antenna, so" in text for text in warnings)
    assert not laid_out(jet, selectdata=False, **SMALL)[1]


@pytest.mark.parametrize(
    ("hands", "options"),
    [
        ("XX XY YX YY", {"stokes": "QU"}),
        ("RR RL LR LL", {"stokes": "IQ"}),
        ("XX XY YX YY", {"stokes": "IQ", "gridder": "mosaic"}),
        ("XX YY", {"pblimit": -1, "gridder": "mosaic"}),
        ("XX YY", {"npixels": 40, "specmode": "cube", "weighting": "briggs", "imsize": 48}),
    ],
)
def test_what_casa_cannot_grid_is_refused_by_its_cause(hands, options):
    vis = simulate("a.ms", [], replace(ALMA, correlations=hands, stations=5, integration=3600.0))
    with pytest.raises(ParameterError, match=f"^{next(iter(options))}="):
        laid_out(vis, **options)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ({"uvtaper": ["0arcsec"]}, {}),
        ({"uvtaper": ["0klambda", "0klambda", "0deg"]}, {}),
        ({"datacolumn": "observed"}, {"datacolumn": "data"}),
        ({"datacolumn": "CORRECTED_DATA"}, {}),
        ({"wprojplanes": 0}, {}),
        ({"nchan": 0, "specmode": "cube"}, {"specmode": "cube"}),
        ({"mask": "gone.crtf", "usemask": "pb"}, {"usemask": "pb"}),
        ({"mask": "circle[[1pix, 1pix], 1pix]", "usemask": "auto-multithresh"}, {"usemask": "auto-multithresh"}),
    ],
)
def test_calls_that_tclean_runs_are_taken(jet, given, meant):
    one, other = (replace(check({"vis": jet, "imagename": "a"} | options), given={}) for options in (given, meant))
    assert one == other


@pytest.mark.parametrize(("east", "north"), [(150, -60), (-20, 170)])
def test_the_automatic_field_holds_a_bright_source_in_the_primary_beam(east, north):
    target, setup = Source(0.05, major=15), replace(VLA, gain_error=(0.03, 3))
    plain = laid_out(simulate("a.ms", [target], setup))[0].geometry
    wide = laid_out(simulate("b.ms", [target, Source(0.02, east, north)], setup))[0].geometry
    cell, reach = float(plain.cell[0].removesuffix("arcsec")), max(abs(east), abs(north))
    assert plain.imsize[0] * cell / 2 < reach < wide.imsize[0] * cell / 2 < 1.5 * reach


@pytest.mark.parametrize("options", [{}, {"imsize": 1024}, {"cell": "3arcsec"}, {"cell": "1.2deg"}])
def test_the_automatic_field_is_never_refused(options):
    """At 30 MHz this array's beam is degrees across."""
    geometry = laid_out(simulate("a.ms", [Source(1.0)], replace(ALMA, frequency=3e7, stations=6)), **options)[
        0
    ].geometry
    assert geometry.imsize[0] >= 16


@pytest.mark.parametrize(("east", "north", "size"), [(-0.02, 0.004, 0.002), (0.01, -0.035, 0.004)])
def test_the_automatic_field_holds_a_knot_that_only_the_short_baselines_see(east, north, size):
    def reach(sky, name):
        geometry = laid_out(simulate(name, sky, replace(VLBA, integration=300.0, gain_error=(0.05, 5))))[0].geometry
        return geometry.imsize[0] * units.convert(geometry.cell[0], units.ANGLES) / units.ARCSEC / 2

    core = [Source(0.5), Source(0.3, 0.001, 0.002, 0.002)]
    needed = max(abs(east), abs(north)) + size
    assert reach(core, "a.ms") < needed < reach([*core, Source(0.2, east, north, size)], "b.ms") < 1.6 * needed


@pytest.mark.parametrize(
    ("telescope", "options", "warns"),
    [
        ("MeerKAT", {"pbcor": True}, True),
        ("NOEMA", {"gridder": "mosaic"}, True),
        ("MeerKAT", {}, False),
        ("MeerKAT", {"pbcor": True, "imsize": 16}, False),
        ("EVLA", {"pbcor": True}, False),
    ],
)
def test_a_primary_beam_that_casa_does_not_know(telescope, options, warns):
    vis = simulate("a.ms", [], replace(VLA, stations=5, integration=3600.0))
    with edit_table(f"{vis}/OBSERVATION") as table:
        table.putcell("TELESCOPE_NAME", 0, telescope)
    assert ("no primary beam" in laid_out(vis, **{"imsize": 128, "cell": 2} | options)[1]) == warns


def test_a_beam_from_vpmanager_is_the_cure_for_an_unknown_one():
    vis = simulate("a.ms", [], replace(VLA, stations=5, integration=3600.0))
    with edit_table(f"{vis}/OBSERVATION") as table:
        table.putcell("TELESCOPE_NAME", 0, "NEW")
    beams = casatools.vpmanager()
    beams.setpbgauss(telescope="NEW", halfwidth="100arcsec", maxrad="1deg", reffreq="5GHz")
    beams.saveastable("new.vp")
    beams.reset()
    options = {"vis": vis, "imagename": "a", "imsize": 128, "cell": 2, "niter": 0}
    tdobclean(**options)
    result = tdobclean(calcpsf=False, calcres=False, pbcor=True, vptable="new.vp", **options)
    beams.reset()
    assert (result["warnings"], plane("a.pb")[39, 64]) == ([], pytest.approx(0.5, abs=0.02))
