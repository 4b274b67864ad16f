"""Packed copies and batches give the images that tclean makes from the data as they are."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from peers import CELL, assert_close, assert_equals_tclean, contents, listing, plane
from simulation import RIGHT_ASCENSION, VLBA, Source, edit_table, point_at, read_image, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa import subsets
from casa_dobclean.data import gridder_input

TOPO = 5
SMALL = {"imsize": 36, "cell": CELL}  # a batch has at least as many rows as a plane has pixels
CENTRAL = (Source(1.0, east=-2 * CELL), Source(0.5, east=2 * CELL, north=3 * CELL, major=3 * CELL))
PACKED, PORTIONS, BOTH = (True, False), (False, True), (True, True)


@pytest.fixture(scope="module")
def varied(tmp_path_factory):
    """Two fields and two unlike windows in the Earth's frame, with autocorrelations, uneven weights and flags."""
    setup = replace(VLBA, channels=(3, 2), channel_width=4e6, integration=1500.0, correlations="RR RL LR LL")
    setup = replace(setup, pointings=((0, 0), (3 * CELL, 0)), autocorrelations=True)
    vis = simulate(tmp_path_factory.mktemp("data") / "it's varied.ms", CENTRAL, setup)
    with edit_table(f"{vis}/SPECTRAL_WINDOW") as table:
        table.putcol("MEAS_FREQ_REF", [TOPO, TOPO])
    with edit_table(vis) as table:
        rows = np.arange(table.nrows())
        table.putcol("WEIGHT", table.getcol("WEIGHT") * np.geomspace(0.3, 3, len(rows)))
        table.putcol("FLAG_ROW", rows % 11 == 0)
    return vis


@pytest.fixture
def supplied(monkeypatch):
    """Force a form on the data. Returns a list that gains (is packed, is in batches) for each run."""

    def force(packed, batches):
        monkeypatch.setattr(gridder_input, "FEWEST_GROUPS", 1 if packed else np.inf)
        monkeypatch.setattr(gridder_input, "BATCH_ROWS", 1 if batches else 10**9)
        monkeypatch.setattr(subsets, "CHUNK_ROWS", 500)
        forms, prepare = [], gridder_input.prepare

        def spy(*arguments):
            result = prepare(*arguments)
            forms.append(
                (any(".packed" in name for name in listing(arguments[-1].rpartition("/")[0])), bool(result.outline))
            )
            return result

        monkeypatch.setattr(gridder_input, "prepare", spy)
        return forms

    return force


@pytest.mark.parametrize(
    ("form", "options"),
    [
        (PACKED, {"weighting": "briggs", "stokes": "IQUV", "imsize": [37, 42]}),
        (PACKED, {"field": "1", "spw": "0:1~2", "antenna": "!S03", "uvrange": ">600km", "datacolumn": "data"}),
        (PACKED, {"specmode": "cubedata", "weighting": "briggs", "spw": "0", "restfreq": "15GHz"}),
        (PORTIONS, {}),
        (PORTIONS, {"weighting": "briggs", "robust": -0.5, "uvtaper": "0.3mas", "phasecenter": 1}),
        (PORTIONS, {"specmode": "cube", "restfreq": "15GHz", "interpolation": "nearest", "nmajor": 1}),
        (BOTH, {"weighting": "uniform", "stokes": "IV", "antenna": "!S03"}),
    ],
)
def test_the_products_are_tcleans(varied, supplied, form, options):
    forms, before = supplied(*form), contents(varied)
    options = {"vis": varied} | SMALL | options
    summary = tdobclean(imagename="ours", **options)
    assert forms == [form]
    assert contents(varied) == before
    assert plane("ours.model", channel=summary["planes"][-1]["channel"] // 2).sum() == pytest.approx(1.5, rel=0.04)
    assert_equals_tclean("ours", **{name: value for name, value in options.items() if name != "nmajor"})


@pytest.mark.parametrize("weighting", ["natural", "briggs"])
def test_portions_span_files_and_may_be_all_flagged(varied, jet, supplied, weighting):
    shutil.copytree(varied, "flagged.ms")
    with edit_table("flagged.ms") as table:
        table.putcol("FLAG_ROW", np.arange(table.nrows()) > 300)
    options = {"vis": [jet, "flagged.ms"], "weighting": weighting, "fitgains": False} | SMALL
    tdobclean(imagename="whole", **options)
    forms = supplied(*PORTIONS)
    tdobclean(imagename="ours", **options)
    assert forms == [PORTIONS]
    for suffix in (".psf", ".sumwt", ".pb"):
        assert_close(read_image("ours" + suffix), read_image("whole" + suffix), name=suffix)
    assert_close(read_image("ours.image"), read_image("whole.image"), 1e-3)


def test_a_run_in_portions_goes_on_from_one_that_was_not(varied, supplied):
    options = {"vis": varied, "imagename": "a"} | SMALL
    tdobclean(niter=0, **options)
    supplied(*PORTIONS)
    assert tdobclean(calcpsf=False, calcres=False, **options)["flux"] == pytest.approx(1.5, rel=0.03)


@pytest.mark.parametrize(("east", "is_packed"), [(0, True), (3000, False)])
def test_packing_keeps_the_doppler_shift_of_each_epoch(supplied, east, is_packed):
    vis = simulate("a.ms", [Source(1.0, east=(east + 50) * CELL)], replace(VLBA, declination=0.0))
    with edit_table(f"{vis}/SPECTRAL_WINDOW") as table:
        table.putcell("MEAS_FREQ_REF", 0, TOPO)
    with edit_table(vis) as table:
        time = table.getcol("TIME")
        table.putcol("TIME", time + (time > np.median(time)) * 182 * 86400)
    centre = f"J2000 {RIGHT_ASCENSION + east * CELL / 3600:.12f}deg 0deg"
    forms, options = supplied(*PACKED), {"vis": vis, "imsize": 128, "cell": CELL, "phasecenter": centre}
    tdobclean(imagename="ours", niter=0, **options)
    assert forms == [(is_packed, False)]
    assert_equals_tclean("ours", **options)


@pytest.mark.parametrize(
    "options",
    [
        {"specmode": "cube", "restfreq": "15GHz"},
        {"gridder": "wproject", "wprojplanes": 2},
        {"phasecenter": "MARS", "planet": True},
        {"moving": True},
    ],
)
def test_data_are_not_packed_where_time_matters(varied, supplied, options):
    options, vis = dict(options), shutil.copytree(varied, "own.ms")
    if options.pop("planet", False):
        point_at(vis, "MARS")
    if options.pop("moving", False):
        with edit_table(f"{vis}/FIELD") as table:
            table.putcell("NUM_POLY", 1, 1)
            for name in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):
                table.putcell(name, 1, np.hstack([table.getcell(name, 1), np.zeros((2, 1))]))
    forms = supplied(*PACKED)
    tdobclean(vis=vis, imagename="a", niter=0, **SMALL, **options)
    assert forms == [(False, False)]


def test_group_leaders_are_the_first_rows_of_each_time_field_and_window(varied, monkeypatch):
    monkeypatch.setattr(subsets, "CHUNK_ROWS", 77)
    with edit_table(shutil.copytree(varied, "own.ms")) as table:
        keys = list(zip(*(table.getcol(name) for name in subsets.GROUP_COLUMNS), strict=True))
    rows, first = np.random.default_rng(0).permutation(len(keys))[:900], {}
    for row in sorted(rows):
        first.setdefault(keys[row], row)
    assert subsets.group_leaders(varied, np.sort(rows)).tolist() == list(first.values())
    earliest = {key[1:]: row for key, row in sorted(first.items(), reverse=True)}
    assert subsets.group_leaders(varied, np.sort(rows), every_time=False).tolist() == sorted(earliest.values())
