"""Cases that break other imagers."""

from dataclasses import replace

import numpy as np
import pytest
from peers import CELL, JET, SMALL, describe, plane
from simulation import VLA, VLBA, Source, edit_table, simulate

from casa_dobclean import tdobclean
from casa_dobclean.core.beam import Beam
from casa_dobclean.deconvolve import spectra
from casa_dobclean.deconvolve.refit import minor_cycle
from casa_dobclean.imaging import beams


def assert_sane(summary, flux, tolerance=0.1):
    assert summary["flux"] == pytest.approx(flux, rel=tolerance)
    assert summary["history"][-1]["peak"] < 0.1 * summary["history"][0]["peak"]
    assert np.isfinite(plane("a.image")).all()
    assert (describe("a.image")["beams"][0, :2] > 0).all()


@pytest.mark.parametrize("refit", [True, False])
def test_pure_noise_gives_an_empty_model(refit):
    summary = tdobclean(vis=simulate("a.ms", []), imagename="a", nsigma=3, refit=refit, **SMALL)
    assert (summary["stopcode"], summary["flux"], summary["iterdone"]) == (8, 0, 0)
    assert summary["noise"] == pytest.approx(plane("a.residual").std(), rel=0.25)


def test_data_that_are_all_zero():
    summary = tdobclean(vis=simulate("a.ms", [], replace(VLBA, noise=0.0)), imagename="a", **SMALL)
    assert (summary["flux"], summary["chi2"]) == (0, 0)


def test_data_without_noise():
    assert_sane(tdobclean(vis=simulate("a.ms", JET, replace(VLBA, noise=0.0)), imagename="a", **SMALL), 1.5, 0.01)


@pytest.mark.parametrize(
    "options",  # only the published method has a gain
    [{"refit": False, "gain": 0.9}, {"refit": False, "widths": [4, 12, 500, 5000]}, {"widths": [4, 12, 500, 5000]}],
)
def test_rash_settings_converge(jet, options):
    assert_sane(tdobclean(vis=jet, imagename="a", **SMALL, **options), 1.5)


@pytest.mark.parametrize(
    ("setup", "geometry"),
    [
        (VLBA, {"imsize": 32, "cell": 5 * CELL}),
        (VLBA, {"imsize": 32, "cell": CELL / 2}),
        (VLBA, {"imsize": 32, "cell": CELL / 6, "psfcutoff": 0.01}),
        (replace(VLA, hours=0.01, integration=36.0), {}),
        (replace(VLBA, stations=3), {}),
    ],
    ids=["beam-of-a-pixel", "beam-of-a-third", "beam-of-the-image", "snapshot", "three-stations"],
)
def test_awkward_beams_and_arrays(setup, geometry):
    assert_sane(tdobclean(vis=simulate("a.ms", [Source(1.0)], setup), imagename="a", **geometry), 1.0)


def test_one_visibility_is_not_told_from_noise():
    vis = simulate("a.ms", [Source(1.0)], replace(VLA, stations=2, hours=0.01, integration=36.0))
    assert tdobclean(vis=vis, imagename="a")["flux"] == 0
    assert plane("a.image").max() == pytest.approx(1, abs=0.05)


def test_a_beam_that_casa_cannot_fit(messages):
    vis = simulate("a.ms", [Source(1.0)], VLA)
    with edit_table(vis) as table:  # an east-west array looking at the equator: the beam is a stripe
        table.putcol("UVW", table.getcol("UVW") * [[1], [0], [0]])
    assert_sane(tdobclean(vis=vis, imagename="a", imsize=48, cell=VLA.cell), 1.0)
    assert "could not fit the beam" in messages()


def test_the_main_lobe_of_a_gaussian_is_that_gaussian():
    beam, cell = Beam(30.0, 12.0, 0.5), (1.0, 1.5)
    offsets = np.indices((96, 64)) - np.array([48, 32])[:, None, None]
    psf = np.exp(-0.5 * np.einsum("ixy,ij,jxy->xy", offsets, np.linalg.inv(beam.covariance(cell)), offsets))
    measured = beams.main_lobe(psf, cell)
    assert (measured.major, measured.minor, measured.angle) == pytest.approx((30, 12, 0.5), rel=0.03)


@pytest.mark.parametrize(("worst_error", "stopcode", "flux"), [(0.05, 8, 1.5), (1.0, 5, 0.0)])
def test_a_step_that_raises_the_misfit_is_undone(jet, monkeypatch, messages, worst_error, stopcode, flux):
    def overshooting(plane, settings, state):
        step = minor_cycle(plane, settings, state)
        return replace(step, model=3 * step.model) if settings.psf_error < worst_error else step

    monkeypatch.setattr(spectra, "minor_cycle", overshooting)
    summary = tdobclean(vis=jet, imagename="a", **SMALL)
    assert "misfit rose" in messages()
    assert (summary["stopcode"], summary["flux"]) == (stopcode, pytest.approx(flux, rel=0.02))
    assert abs(plane("a.residual")).max() <= summary["history"][0]["peak"] * (1 + 1e-4)  # the gridder's error


def test_a_rise_that_is_only_the_pixels_is_not_undone(jet, monkeypatch, messages):
    def coarse(plane, settings, state):
        step = minor_cycle(plane, settings, state)
        return replace(step, model=3 * step.model, given_up=4 * step.model.sum() ** 2)

    monkeypatch.setattr(spectra, "minor_cycle", coarse)
    assert tdobclean(vis=jet, imagename="a", nmajor=1, **SMALL)["flux"] == pytest.approx(4.5, rel=0.05)
    assert "misfit rose" not in messages()
