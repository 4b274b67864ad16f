"""The wide PSF, the noise and the sample, each against the slow and obvious."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest
from peers import CELL, JET, SMALL, assert_close, plane
from simulation import ALMA, VLBA, edit_table, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa import visibilities
from casa_dobclean.data import summary
from casa_dobclean.deconvolve import spectra
from casa_dobclean.interface.checking import check


@contextlib.contextmanager
def planes_given_to_the_minor_cycle():
    planes, minor_cycle = [], spectra.minor_cycle
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spectra, "minor_cycle", lambda plane, *rest: planes.append(plane) or minor_cycle(plane, *rest))
        yield planes


@pytest.mark.parametrize(("specmode", "error"), [("mfs", 1e-5), ("cube", 3e-3)])
def test_the_wide_psf_is_the_sum_over_the_uv_points(specmode, error):
    vis = simulate("a.ms", [], replace(VLBA, channels=(2,), channel_width=1e9))
    with planes_given_to_the_minor_cycle() as planes:
        tdobclean(vis=vis, imagename="a", imsize=[33, 48], cell=[CELL, 1.2 * CELL], specmode=specmode)
    given = planes[-1]
    x, y = (np.exp(2j * np.pi * np.outer(np.arange(1 - n, n), k)) for n, k in zip((33, 48), given.uv, strict=True))
    assert_close(given.psf[1:, 1:], (x * given.uv_weight @ y.T).real / given.uv_weight.sum(), error)


@pytest.mark.parametrize("specmode", ["mfs", "cube"])
@pytest.mark.parametrize(
    "options", [{"nsigma": 3}, {"weighting": "uniform"}, {"weighting": "briggs", "uvtaper": "0.6mas"}]
)
def test_the_wide_psf_of_casas_major_cycles_has_the_images_own_weights(specmode, options):
    vis = simulate("a.ms", JET, replace(VLBA, channels=(2,)))
    with edit_table(vis) as table:  # CASA takes the hands' mean weight, which is not that of their mean
        table.putcol("WEIGHT", table.getcol("WEIGHT") * 30 ** np.outer([0, 1], table.getcol("ANTENNA2") > 7))
    with planes_given_to_the_minor_cycle() as planes:
        tdobclean(vis=vis, imagename="a", imsize=[40, 64], cell=CELL, specmode=specmode, **options)
    assert_close(planes[0].psf[20:60, 32:96], plane("a.psf"), 3e-3)


@pytest.mark.parametrize(
    "options",
    [{"stokes": "RR"}, {"stokes": "RRLL"}, {"specmode": "cube", "width": 2}, {"gridder": "mosaic", "cell": 1.2}],
)
def test_the_thermal_noise_is_that_of_a_naturally_weighted_image(options):
    setup = replace(ALMA, correlations="RR LL", channels=(4,), pointings=((0, 0), (25, 0)), integration=1200.0)
    with planes_given_to_the_minor_cycle() as planes:
        tdobclean(vis=simulate("a.ms", [], setup), imagename="a", **{"imsize": 128, "cell": 0.6} | options)
    assert planes[0].thermal_noise == pytest.approx(planes[0].residual[planes[0].valid].std(), rel=0.12)


@pytest.mark.parametrize(
    ("setup", "copies"),
    [
        (VLBA, False),
        (replace(VLBA, correlations="RR", channels=(4,)), False),
        (replace(VLBA, integration=120.0), True),
        (replace(VLBA, gain_error=(0.1, 60.0)), False),
    ],
    ids=["hands", "channels", "times", "bad-gains"],
)
def test_the_noise_is_measured_beside_a_bright_source(setup, copies):
    vis = simulate("a.ms", JET, setup)
    with edit_table(vis) as table:
        table.putcol("WEIGHT", 7 * table.getcol("WEIGHT"))
        if copies:
            table.putcol("DATA", table.getcol("DATA")[[0, 0]])
    measured = summary.summarise(check({"vis": vis, "imagename": "a"}).selection, "I").variance
    assert measured == pytest.approx(7 * (1 + copies), rel=0.1)


def test_reading_in_small_pieces_keeps_a_bounded_sample_and_the_same_totals(jet, monkeypatch):
    selection = check({"vis": jet, "imagename": "a"} | SMALL).selection
    whole = summary.summarise(selection, "I")
    monkeypatch.setattr(visibilities, "CHUNK_SAMPLES", 100)
    monkeypatch.setattr(visibilities, "CHUNK_ROWS", 333)
    monkeypatch.setattr(summary, "SAMPLE_SIZE", 200)
    pieces = summary.summarise(selection, "I")
    assert max(chunk.data.size for chunk in visibilities.read_chunks(selection)) <= 100
    assert (len(pieces.sample), pieces.count) == (200, len(whole.sample))
    assert pieces.sample.time.mean() == pytest.approx(whole.sample.time.mean(), abs=1800)
    lengths = np.hypot(whole.sample.u, whole.sample.v)
    assert list(np.hypot(pieces.extremes.u, pieces.extremes.v)) == [lengths.min(), lengths.max()]
