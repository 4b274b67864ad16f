"""Small versions of the image-quality checks, through the whole task with its defaults."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from peers import plane
from scipy.ndimage import binary_dilation, gaussian_filter
from simulation import ARCSEC, LIGHT_SPEED, VLA, VLBA, Source, edit_table, simulate
from toy import gaussian, transform

from casa_dobclean import tdobclean

SIZE = 96
SHAPE = (SIZE, SIZE)
X, Y = np.indices(SHAPE) - SIZE // 2
JET = gaussian(SHAPE, 1, 34, 36, 1.2) + sum(
    gaussian(SHAPE, 0.06, 39 + 2.5 * i, 38 + 0.25 * i**2, 1.5 + 0.2 * i) for i in range(11)
)
DENSE = replace(VLA, integration=600.0)


def observe(sky, setup, weight_scale=1.0):
    """A MeasurementSet of a sky in pixels, by direct Fourier sum."""
    vis = simulate(f"sky{setup.seed}.ms", [], replace(setup, gain_error=(0, 0)))
    with edit_table(vis) as table:
        uvw = table.getcol("UVW")
        signal = transform(sky, uvw[:2] * [[1], [-1]] * setup.frequency / LIGHT_SPEED * setup.cell * ARCSEC)
        scan = (table.getcol("TIME") - table.getcol("TIME").min()).astype(int) // 1800
        gains = np.exp(setup.gain_error[0] * np.random.default_rng(setup.seed).normal(size=(40, 40, 2)) @ [1, 1j])
        signal *= gains[scan, table.getcol("ANTENNA1")] * gains[scan, table.getcol("ANTENNA2")].conj()
        table.putcol("DATA", table.getcol("DATA") + signal)
        table.putcol("WEIGHT", table.getcol("WEIGHT") * weight_scale)
        table.putcol("SIGMA", table.getcol("SIGMA") / np.sqrt(weight_scale))
    return vis


def image(vis, setup, name="ours", **options):
    summary = tdobclean(vis=vis, imagename=name, **{"imsize": SIZE, "cell": setup.cell, **options})
    model = plane(f"{name}.model")
    assert (Table.read(f"{name}.components.ecsv")["flux"] > 0).all()
    return model, summary


def error(model, truth):
    return np.linalg.norm(model - truth) / np.linalg.norm(truth)


def extent(sky):
    return binary_dilation(sky > 2e-4 * sky.max(), iterations=4)


def tclean_at_its_best(vis, setup, sky):
    """The error of multiscale CLEAN with the true mask, a deep threshold and the ideal blur."""
    from casatasks import tclean

    from casa_dobclean.casa.tools import open_image

    common = {"vis": vis, "imagename": "theirs", "imsize": SIZE, "cell": setup.cell, "weighting": "briggs"}
    tclean(niter=0, **common | {"imagename": "support"})
    with open_image("support.residual") as support:
        support.putchunk(extent(sky).astype(float)[:, :, None, None])
    tclean(niter=3000, threshold="1mJy", deconvolver="multiscale", scales=[0, 4, 8], mask="support.residual", **common)
    return min(error(gaussian_filter(plane("theirs.model"), sigma), sky) for sigma in np.linspace(0, 3, 13))


def test_a_jet_is_truer_than_tclean_at_its_best():
    vis = observe(JET, VLBA)
    model, summary = image(vis, VLBA)
    assert error(model, JET) < 0.5 * tclean_at_its_best(vis, VLBA, JET)
    assert summary["chi2"] < 1.05
    assert model.sum() == pytest.approx(JET.sum(), rel=0.01)


def test_sharp_edges_are_as_true_as_tclean_at_its_best():
    sky = 1e-3 * (np.hypot(X + 14, Y - 6) < 10) + 2e-3 * ((abs(X - 16) < 5) & (abs(Y + 12) < 9))
    vis = observe(sky, DENSE)
    model, summary = image(vis, DENSE)
    assert error(model, sky) < tclean_at_its_best(vis, DENSE, sky)
    assert summary["chi2"] < 1.05
    assert model.sum() == pytest.approx(sky.sum(), rel=0.03)


def test_calibration_errors_leave_the_field_clean():
    """The shortest baseline sets the flux, and the mean of its gains errs by 1.5%. So this takes six sets of them."""
    fluxes, strays = [], []
    for seed in range(6):
        setup = replace(VLBA, noise=0.003, gain_error=(0.04, 0), seed=seed)
        model, summary = image(observe(JET, setup), setup, f"ours{seed}")
        assert summary["chi2"] > 10
        fluxes.append(model.sum() / JET.sum())
        strays.append(model[~extent(JET)].sum() / JET.sum())
    assert fluxes == pytest.approx([1] * 6, abs=0.06)
    assert np.mean(fluxes) == pytest.approx(1, abs=0.03)
    assert np.mean(strays) < 0.02


def test_crowded_points_between_pixels_span_a_thousand_to_one():
    places = np.random.default_rng(2).uniform(-42, 42, (16, 2))
    fluxes = np.geomspace(1, 1e-3, len(places))
    sources = [Source(f, -x * DENSE.cell, y * DENSE.cell) for f, (x, y) in zip(fluxes, places, strict=True)]
    image(simulate("a.ms", sources, replace(DENSE, noise=0.003)), DENSE)
    table = Table.read("ours.components.ecsv")
    near = np.hypot(places[:, :1] + SIZE // 2 - table["x"], places[:, 1:] + SIZE // 2 - table["y"]) < 1
    np.testing.assert_allclose(near @ table["flux"], fluxes, rtol=0.01, atol=5e-4)  # gridding errors of the 1 Jy
    assert np.sum(table["flux"][~near.any(axis=0)]) < 1e-3


def test_a_source_at_the_edge_is_imaged():
    sky = gaussian(SHAPE, 1, 2, 60, 3) + gaussian(SHAPE, 0.5, 50, 40, 2)
    model, summary = image(observe(sky, DENSE), DENSE)
    assert error(model, sky) < 0.1
    assert summary["chi2"] < 1.05


@pytest.mark.parametrize("cells_per_beam", [2, 15])
def test_coarse_and_fine_cells(cells_per_beam):
    setup = replace(DENSE, cell=4 * DENSE.cell / cells_per_beam)
    model, summary = image(observe(JET, setup), setup)
    assert error(model, JET) < (0.03 if cells_per_beam == 2 else 0.35)
    assert summary["chi2"] < 1.05
    assert model.sum() == pytest.approx(JET.sum(), rel=0.01)


@pytest.mark.parametrize(
    ("weight_scale", "weighting"), [(1e-6, "natural"), (1e6, "natural"), (1, "briggs"), (1, "uniform")]
)
def test_any_weights(weight_scale, weighting):
    model, _ = image(observe(JET, VLBA, weight_scale), VLBA, weighting=weighting)
    assert error(model, JET) < 0.08
    assert model.sum() == pytest.approx(JET.sum(), rel=0.01)


@pytest.mark.parametrize("weighting", ["natural", "uniform"])
def test_pure_noise_gives_an_empty_model(weighting):
    model, summary = image(simulate("a.ms", [], VLBA), VLBA, weighting=weighting)
    assert not model.any()
    assert summary["iterdone"] == 0


def test_the_same_input_gives_the_same_bits():
    vis = observe(JET, VLBA)
    np.testing.assert_array_equal(image(vis, VLBA, "first")[0], image(vis, VLBA, "second")[0])
