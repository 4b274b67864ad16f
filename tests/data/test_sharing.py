"""Rows that are shared out, and hands that are merged, give the images of the data as they are."""

import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from peers import assert_close, describe
from simulation import ALMA, Source, edit_table, read_image, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa import batches, visibilities
from casa_dobclean.casa.tools import open_image
from casa_dobclean.core.execution import Executor, executing_on
from casa_dobclean.core.records import Checksum
from casa_dobclean.data import gridder_input, summary
from casa_dobclean.imaging import gridder
from casa_dobclean.interface.checking import check

SETUP = replace(ALMA, channels=(2, 1), channel_width=2e9, pointings=((0, 0), (9, 4)), integration=2700.0, stations=12)


class ThreeInTurn(Executor):
    count, is_remote = 3, True


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Two data sets of two fields and two windows, with uneven weights, flags and large w; and a start model."""
    folder, names = tmp_path_factory.mktemp("data"), []
    for seed, hands in enumerate(["XX XY YX YY", "XX YY"]):
        setup = replace(SETUP, correlations=hands, seed=seed, hours=3.0 + seed, autocorrelations=True)
        names.append(simulate(folder / f"{seed}.ms", [Source(1.0, east=5, north=-4, quv=(0.2, 0, 0))], setup))
        with edit_table(names[-1]) as table:
            random = np.random.default_rng(seed)
            table.putcol("WEIGHT", table.getcol("WEIGHT") * random.uniform(0.3, 3, table.getcol("WEIGHT").shape))
            table.putcol("UVW", table.getcol("UVW") * np.array([[1], [1], [3000]]))
            for row in range(0, table.nrows(), 13):
                table.putcell("FLAG", row, random.random(table.getcell("FLAG", row).shape) < 0.3)
    options = {"vis": names, "imsize": 40, "cell": ALMA.cell, "niter": 0}
    tdobclean(imagename=folder / "start", **options)
    with edit_table(folder / "start.model") as table:
        table.putcell("map", 0, np.random.default_rng(0).random((40, 40, 1, 1)) ** 30)
    return options | {"startmodel": str(folder / "start.model")}


@pytest.mark.parametrize(
    ("merges", "options"),
    [
        (True, {"weighting": "briggsabs", "noise": "0.001Jy", "npixels": 30, "uvtaper": "1arcsec"}),
        (True, {"weighting": "briggs", "gridder": "mosaic"}),
        (False, {"weighting": "briggs", "gridder": "mosaic", "mosweight": False, "stokes": "Q"}),
        (True, {"weighting": "superuniform", "gridder": "wproject", "wprojplanes": -1}),
    ],
)
def test_shared_rows_give_the_same_images(data, monkeypatch, merges, options):
    tdobclean(imagename="whole", **data, **options)
    monkeypatch.setattr(gridder_input, "FEWEST_TO_MERGE", 0)
    forms, prepare = [], gridder_input.prepare
    monkeypatch.setattr(gridder_input, "prepare", lambda *arguments: forms.append(prepare(*arguments)) or forms[-1])
    with executing_on(ThreeInTurn()):
        tdobclean(imagename="shared", **data, **options)
    assert (len(forms[0].batches), forms[0].merges_hands) == (3, merges)
    for suffix in (".sumwt", ".psf", ".pb", ".residual", ".image"):
        assert_close(read_image("shared" + suffix), read_image("whole" + suffix), name=suffix)


@pytest.mark.parametrize(
    ("options", "passes"),
    [
        ({"weighting": "briggs", "imsize": [45, 50], "phasecenter": 1, "spw": "0:1,1"}, 1),
        ({"deconvolver": "mtmfs", "reffreq": "229GHz", "uvtaper": "1arcsec"}, 1),
        ({"cell": 4 * ALMA.cell, "deconvolver": "mtmfs"}, 2),
    ],
)
def test_one_pass_gives_both_psfs_of_large_data(data, monkeypatch, options, passes):
    options = data | {"niter": 1, "nmajor": 1, "startmodel": "", "findoutliers": False} | options
    tdobclean(imagename="plain", **options)
    monkeypatch.setattr(gridder_input, "FEWEST_TO_MERGE", 0)
    monkeypatch.setattr(gridder, "FEWEST_TO_FOLD", 0)
    made, makepsf = [], batches.SummingTool.makepsf
    monkeypatch.setattr(batches.SummingTool, "makepsf", lambda tool: made.append(makepsf(tool)))
    with executing_on(ThreeInTurn()):
        tdobclean(imagename="ours", **options)
    assert len(made) == passes
    suffixes = sorted(path.name.removeprefix("plain") for path in Path().glob("plain.*"))
    assert suffixes == sorted(path.name.removeprefix("ours") for path in Path().glob("ours.*"))
    for suffix in (suffix for suffix in suffixes if suffix.startswith((".psf", ".sumwt", ".pb"))):
        # With so few samples, the rounding in CASA's table of its kernel does not average out.
        tolerance, scale = (1e-3, 1.0) if suffix.startswith(".psf") else (1e-5, None)
        assert_close(read_image("ours" + suffix), read_image("plain" + suffix), tolerance, scale, suffix)
        ours, plain = describe("ours" + suffix), describe("plain" + suffix)
        np.testing.assert_allclose(ours["corners"], plain["corners"], rtol=1e-12)
        np.testing.assert_allclose(ours["beams"][:, :2], plain["beams"][:, :2], rtol=1e-4)
        np.testing.assert_allclose(ours["beams"][:, 2:], plain["beams"][:, 2:], atol=0.05)
        assert ours["frames"] == plain["frames"]
        with open_image("ours" + suffix) as one, open_image("plain" + suffix) as other:
            assert one.miscinfo().keys() == other.miscinfo().keys()


def test_the_profile_does_not_depend_on_who_reads_the_rows(data, monkeypatch):
    monkeypatch.setattr(visibilities, "CHUNK_SAMPLES", 200)
    monkeypatch.setattr(visibilities, "CHUNK_ROWS", 400)
    monkeypatch.setattr(summary, "SAMPLE_SIZE", 150)
    monkeypatch.setattr(summary, "NOISE_SAMPLES", 2000)
    selection = check({"vis": data["vis"], "imagename": "a", "antenna": "!S02"}).selection
    whole = summary.summarise(selection, "I")
    with executing_on(ThreeInTurn()):
        shared = summary.summarise(selection, "I")
    assert (shared.fingerprint, shared.variance, len(shared.sample)) == (whole.fingerprint, whole.variance, 150)
    np.testing.assert_array_equal(shared.sample.vis, whole.sample.vis)
    np.testing.assert_array_equal(shared.extremes.u, whole.extremes.u)
    np.testing.assert_allclose(np.hstack(list(shared.weights.values())), np.hstack(list(whole.weights.values())))


@given(st.binary(), st.binary())
def test_checksums_of_parts_join_into_that_of_the_whole(first, second):
    assert Checksum().extended(first).followed_by(Checksum().extended(second)).value == zlib.crc32(first + second)


def test_taylor_terms_and_an_outlier_field_are_shared(data, monkeypatch):
    Path("fields.txt").write_text("imagename=far\nimsize=[24, 24]\nphasecenter=J2000 150.01deg -30.005deg\n")
    options = data | {"deconvolver": "mtmfs", "weighting": "briggs", "outlierfile": "fields.txt", "overwrite": True}
    names = ("a.psf.tt2", "a.residual.tt1", "a.image.tt0", "far.psf.tt0", "far.pb.tt0", "far.residual.tt1")
    tdobclean(imagename="a", **options)
    whole = [read_image(name) for name in names]
    monkeypatch.setattr(gridder_input, "FEWEST_TO_MERGE", 0)
    with executing_on(ThreeInTurn()):
        tdobclean(imagename="a", **options)
    for name, expected in zip(names, whole, strict=True):
        assert_close(read_image(name), expected, name=name)
