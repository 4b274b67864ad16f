"""Fields beside the main one."""

from __future__ import annotations

import itertools
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from peers import CELL, assert_close, listing, plane
from simulation import ALMA, ARCSEC, RIGHT_ASCENSION, VLA, VLBA, Source, edit_table, frequencies, read_image, simulate

from casa_dobclean import tdobclean
from casa_dobclean.core.grid import Direction
from casa_dobclean.deconvolve.shallow_fit import shallow_fits
from casa_dobclean.deconvolve.wide_search import search_widely
from casa_dobclean.errors import ParameterError
from casa_dobclean.interface.checking import check
from casa_dobclean.operators import nufft

SETUP = replace(VLA, integration=3600.0)
NOISE = SETUP.noise / math.sqrt(2 * 6 * 105)
TARGET, BEYOND = Source(0.05, east=5, north=-8, major=10), Source(0.3, east=131.3, north=-60.8)
GEOMETRY = {"imsize": 64, "cell": "2arcsec"}


def direction(source):
    axes = Direction("J2000", math.radians(RIGHT_ASCENSION), math.radians(VLA.declination)).axes()
    return Direction.towards("J2000", [source.east * ARCSEC, source.north * ARCSEC, 1] @ axes)


@pytest.fixture(scope="module")
def vis(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("data") / "a.ms", [TARGET, BEYOND], SETUP)


@pytest.mark.filterwarnings("ignore:.*theirs.txt")  # tclean leaves the file open
@pytest.mark.parametrize("more", [{"weighting": "briggs"}, {"specmode": "cube"}])
def test_an_outlier_file_gives_tcleans_residuals(more):
    from casatasks import tclean

    vis = simulate("a.ms", [TARGET, BEYOND], replace(SETUP, channels=(2,)))
    field = f"imsize=[32, 40]\ncell=['1.5arcsec', '1.5arcsec']\nphasecenter={direction(BEYOND)}\n"
    Path("ours.txt").write_bytes(f"\ufeff# far\n imagename = far\n{field}".replace("\n", "\r\n").encode())
    result = tdobclean(vis=vis, imagename="a", outlierfile="ours.txt", **GEOMETRY, **more)
    planes = len(result["planes"])
    assert [result["flux"] / planes, result["outliers"][0]["flux"] / planes] == pytest.approx([0.05, 0.3], abs=0.003)
    assert (result["warnings"], list(result["summaryminor"])) == ([], [0, 1])
    Path("theirs.txt").write_text(f"imagename=tfar\n{field}startmodel=far.model\n")
    tclean(vis=vis, imagename="t", outlierfile="theirs.txt", startmodel="a.model", niter=0, **GEOMETRY, **more)
    for ours, theirs in (("a", "t"), ("far", "tfar")):
        assert_close(plane(ours + ".residual"), plane(theirs + ".residual"), scale=0.3)


def test_a_source_beyond_the_image_is_found_kept_and_saved():
    own = simulate("own.ms", [TARGET, BEYOND], SETUP)
    result = tdobclean(vis=own, imagename="a", savemodel="modelcolumn", **GEOMETRY)
    (found,) = result["outliers"]
    assert (found["imagename"], found["flux"]) == (str(Path("a.outlier1").resolve()), pytest.approx(0.3, rel=0.01))
    assert found["phasecenter"] in result["warnings"][0]
    assert result["flux"] == pytest.approx(0.05, rel=0.04)
    assert plane("a.residual").std() < 1.3 * NOISE
    with edit_table(own) as table:
        assert (table.getcol("DATA") - table.getcol("MODEL_DATA")).real.std() < 1.1 * SETUP.noise
    again = tdobclean(vis=own, imagename="a", niter=0, **GEOMETRY)
    assert again["outliers"] == [found | {"flux": pytest.approx(found["flux"])}]
    assert plane("a.residual").std() < 1.3 * NOISE
    off = tdobclean(vis=own, imagename="a", findoutliers=False, overwrite=True, **GEOMETRY)
    assert "beyond the field" in off["warnings"][0]
    assert not [name for name in listing() if "outlier" in name]


def test_a_field_within_the_image_holds_the_model_there():
    inside = Source(0.3, east=-30.5, north=21)
    Path("a.txt").write_text(f"imagename=in\nimsize=[20,20]\nphasecenter={direction(inside)}\n")
    result = tdobclean(vis=simulate("a.ms", [TARGET, inside], SETUP), imagename="a", outlierfile="a.txt", **GEOMETRY)
    assert [result["flux"], result["outliers"][0]["flux"]] == pytest.approx([0.05, 0.3], abs=0.003)
    assert plane("a.image").max() == pytest.approx(0.3, rel=0.1)
    assert result["chi2"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("imsize=8", "start each field"),
        ("imagename=a", "one imagename"),
        ("imagename=b\ncell=x", "cell="),
        ("imagename=b\nphasecentre=1", "no parameter 'phasecentre'. Did you mean 'phasecenter'"),
        ("imagename=b imsize=32", "one name=value on each line"),
        ("imagename=b\nimsize=32\nimsize=40", "b sets imsize twice"),
        ("imagename=b\nspecmode=cubedata", "Make that cube the main field"),
    ],
)
def test_a_bad_outlier_file_is_refused(vis, text, words):
    Path("a.txt").write_text(text)
    with pytest.raises(ParameterError, match=f"outlierfile=.*{words}"):
        tdobclean(vis=vis, imagename="a", outlierfile="a.txt", **GEOMETRY)


def test_comments_and_commas_are_no_part_of_a_value(vis):
    Path("a.txt").write_text(
        "imagename=b#1 # it's bright\nImSize=[32, 40], # px\n\nimagename='c # 2'  # more\ncell=2\" # x"
    )
    first, second = check({"vis": vis, "imagename": "a", "outlierfile": "a.txt"}).outliers
    assert [Path(field.outputs.imagename).name for field in (first, second)] == ["b#1", "c # 2"]
    assert (first.geometry.imsize, second.geometry.cell) == ([32, 40], ["2.0arcsec"] * 2)


@pytest.mark.parametrize(("main", "other"), [("cube", "mfs"), ("cubedata", "mfs"), ("mfs", "cube")])
def test_continuum_beside_a_cube(main, other):
    line = {"spectrum": (1, 2, 0.5)}
    sky = [TARGET, replace(BEYOND, **line)] if main == "mfs" else [replace(TARGET, **line), BEYOND]
    vis = simulate("a.ms", sky, replace(SETUP, channels=(3,)))
    Path("a.txt").write_text(f"imagename=far\nimsize=32\nspecmode={other}\nphasecenter={direction(BEYOND)}\n")
    options = {"specmode": main, "interpolation": "nearest", "weighting": "briggs"} | GEOMETRY
    result = tdobclean(vis=vis, imagename="a", outlierfile="a.txt", **options)
    for name, source in zip(("a", "far"), sky, strict=True):
        expected = source.flux * np.array(source.spectrum or [1])
        assert read_image(f"{name}.model").sum(axis=(0, 1, 2)) == pytest.approx(expected, abs=0.005)
    assert (result["warnings"], result["chi2"]) == ([], pytest.approx(1, abs=0.1))


def test_a_source_beyond_a_snapshot_is_found_though_the_image_could_imitate_it():
    sky = [Source(1.0, 3 * CELL, 0, 5 * CELL), Source(0.6, 9 * CELL, -41 * CELL)]
    vis = simulate("a.ms", sky, replace(VLBA, hours=1.0, integration=180.0))
    result = tdobclean(vis=vis, imagename="a", imsize=64, cell=CELL)
    assert [result["flux"], result["outliers"][0]["flux"]] == pytest.approx([1.0, 0.6], rel=0.05)


def test_a_found_field_leaves_the_image_its_emission():
    vis = simulate("a.ms", [Source(0.2, 36, -8, 10), Source(0.3, 80, -20)], SETUP)
    result = tdobclean(vis=vis, imagename="a", **GEOMETRY)
    assert [result["flux"], result["outliers"][0]["flux"]] == pytest.approx([0.2, 0.3], abs=0.005)


def test_what_a_source_at_the_edge_leaves_is_no_source_beyond_it():
    setup = replace(SETUP, channels=(4,), channel_width=2e8, noise=0.002)
    vis = simulate("a.ms", [Source(1.0, 60.7, 9, spectrum=(frequencies(setup) / 5e9) ** -1.2)], setup)
    result = tdobclean(vis=vis, imagename="a", fitgains=False, **GEOMETRY)
    assert (result["outliers"], result["findings"][0]["code"]) == ([], "too-few-terms")


def test_a_source_beyond_the_image_is_found_with_w_projection(vis):
    result = tdobclean(vis=vis, imagename="a", gridder="wproject", wprojplanes=4, **GEOMETRY)
    assert [result["flux"], result["outliers"][0]["flux"]] == pytest.approx([0.05, 0.3], abs=0.005)


def test_a_steep_source_beyond_the_image_gets_a_third_taylor_term():
    setup = replace(SETUP, channels=(5,), frequency=3.8e9, channel_width=6e8, stations=12)
    vis = simulate("a.ms", [TARGET, replace(BEYOND, flux=1.0, spectrum=(frequencies(setup) / 5e9) ** -2.5)], setup)
    options = {"vis": vis, "imagename": "a", "deconvolver": "mtmfs", "imsize": 64, "cell": 1.5}
    result = tdobclean(**options)
    assert [result["flux"], result["outliers"][0]["flux"]] == pytest.approx([0.05, 1.0], rel=0.05)
    bend = plane("a.outlier1.model.tt2").sum()
    assert bend == pytest.approx(2.5 * 3.5 / 2, rel=0.25)
    tdobclean(niter=0, **options)
    assert plane("a.outlier1.model.tt2").sum() == pytest.approx(bend)


def test_a_mosaic_names_a_source_beyond_its_image():
    setup = replace(ALMA, pointings=((-15, 0), (15, 0)), primary_beam=True, integration=1800.0)
    vis = simulate("a.ms", [Source(0.2, -10, 2), far := Source(1.0, 45, 6)], setup)
    result = tdobclean(vis=vis, imagename="a", gridder="mosaic", imsize=96, cell=0.8)
    named = re.search(r"beyond the field, at J2000 10h00m([\d.]+)s -29d59m([\d.]+)s", " ".join(result["warnings"]))
    assert named and not result["outliers"]
    east, north = float(named[1]) * 15 * math.cos(math.radians(30)), 60 - float(named[2])
    assert (east, north) == pytest.approx((far.east, far.north), abs=0.5)


def test_a_few_gaussians_are_fitted_within_their_reach():
    random = np.random.default_rng(2)
    uvw, sky = random.normal(size=(3, 500)) * 1e4, np.array([[1, 2e-5, -1e-4, 0], [0.5, -2e-4, 5e-5, 4e-10]])
    phases = sky[:, 1:3] @ uvw[:2] - np.outer((sky[:, 1:3] ** 2).sum(axis=1) / 2, uvw[2])
    vis = sky[:, 0] @ np.exp(2j * np.pi * phases - 2 * np.pi**2 * np.outer(sky[:, 3], (uvw[:2] ** 2).sum(axis=0)))
    _, wide = itertools.islice(shallow_fits(uvw, vis, np.ones(500), np.full(2, 4e-4)), 2)
    assert (abs(wide - sky) < [0.01, 1e-6, 1e-6, 2e-11]).all()
    _, narrow = itertools.islice(shallow_fits(uvw, vis, np.ones(500), np.full(2, 1.2e-4)), 2)
    assert abs(narrow[:, 1:3]).max() <= 1.2e-4


def test_the_dirty_image_is_the_fourier_sum():
    random = np.random.default_rng(0)
    (u, v), values = random.uniform(-0.4, 0.4, (2, 40)), random.normal(size=(40, 2)) @ [1, 1j]
    x, y = (np.exp(-2j * np.pi * np.outer(np.arange(16) - 8, k)) for k in (u, v))
    assert_close(nufft.dirty_image(u, v, values, (16, 16)), (x * values @ y.T).real, 1e-4)


def test_the_search_finds_points_with_their_w_terms_and_none_in_noise():
    random = np.random.default_rng(1)
    uvw = random.normal(size=(3, 4000)) * 3e3 * 10 ** random.uniform(-1, 0.7, 4000)
    sources, box = [(1.0, 8e-3, -5e-3), (0.4, -1e-3, 2e-3)], np.array([[0, 0, 5e-4, 5e-4]])
    noise = random.normal(0, 0.3, (4000, 2)) @ [1, 1j]
    vis = sum(f * np.exp(2j * np.pi * ([x, y, math.sqrt(1 - x**2 - y**2) - 1] @ uvw)) for f, x, y in sources)
    baseline = np.arange(4000) // 40
    found = np.array(search_widely(uvw, vis + noise, np.ones(4000), baseline, 0.02, box))
    assert found[:, 0] == pytest.approx([1.0, 0.4], abs=0.03)
    assert found[:, 1:] == pytest.approx(np.array(sources)[:, 1:], abs=3e-6)
    assert search_widely(uvw, noise, np.ones(4000), baseline, 0.02, box) == []
    seen_by_few = np.where(baseline < 20, 3 * vis, 0)
    assert search_widely(uvw, seen_by_few + noise, np.ones(4000), baseline, 0.02, box) == []
