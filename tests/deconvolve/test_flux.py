"""The total flux, and what the fit takes for a source, with direct Fourier sums for the major cycles."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from toy import Observation, annuli, deconvolve, dirty, gaussian, transform

from casa_dobclean.deconvolve.flux import measured_flux
from casa_dobclean.operators.hessian import PsfHessian

SHAPE = (80, 72)
EMPTY = np.zeros(SHAPE)
UV = annuli((0.02, 0.1), (0.1, 0.24), count=3000)


def snapshot():
    """The baselines of eight stations, in an hour."""
    random = np.random.default_rng(0)
    stations = random.normal(0, 0.045, (8, 2)) @ [1, 1j]
    baselines = (stations[:, None] - stations)[np.triu_indices(8, 1)]
    points = np.outer(baselines, np.exp(1j * np.linspace(0, 0.25, 20))).ravel()
    return np.array([points.real, points.imag])


@pytest.mark.parametrize("sigma", [0.5, 4, 8])
def test_the_measured_flux_of_a_gaussian_is_about_that_on_the_shortest_baseline(sigma):
    sky = gaussian(SHAPE, 2, 40, 36, sigma)
    assert measured_flux(sky, UV, np.ones(3000)) == pytest.approx(abs(transform(sky, UV)).max(), rel=0.03)


def test_a_field_of_points_is_measured_and_a_pedestal_is_not():
    points = EMPTY.copy()
    points[tuple(np.random.default_rng(0).integers(0, 72, (2, 30)))] = 1
    assert measured_flux(points, UV, np.ones(3000)) == pytest.approx(points.sum(), rel=0.02)
    assert measured_flux(points + 0.02, UV, np.ones(3000)) < 0.45 * (points + 0.02).sum()


@pytest.mark.parametrize("neighbour", [0, 300])
@pytest.mark.parametrize("seed", range(4))
def test_a_faint_point_is_taken_from_a_snapshot(seed, neighbour):
    uv = snapshot()
    noise, sky = 0.01 / np.sqrt(uv.shape[1]), EMPTY.copy()
    sky[55, 22], sky[30, 40] = 8 * noise, neighbour * noise
    model = deconvolve(Observation(sky, uv, seed=seed)).model
    assert model[48:63, 15:30].sum() == pytest.approx(8 * noise, abs=4 * noise)


def test_blank_snapshots_stay_blank():
    assert not any(deconvolve(Observation(EMPTY, snapshot(), seed=seed)).changed for seed in range(30))


def test_an_oversubtracted_region_between_sources_is_negative():
    hollow = gaussian(SHAPE, 0.25, 40, 46, 2.5)
    sky = gaussian(SHAPE, 2, 48, 34, 3) + gaussian(SHAPE, 1.5, 32, 34, 3) - hollow
    observation = Observation(sky, annuli((0.01, 0.05), (0.05, 0.14)), 0.3)
    model = deconvolve(observation).model
    assert model.sum() == pytest.approx(sky.sum(), rel=0.05)
    assert model[model < 0].sum() == pytest.approx(sky[sky < 0].sum(), rel=0.3)


def test_errors_are_not_stood_on_a_pedestal():
    random = np.random.default_rng(0)
    texture, errors = gaussian_filter(random.normal(size=(2, *SHAPE)), (0, 1.5, 1.5))
    sky, around = gaussian(SHAPE, 8, 40, 36, 5) * np.exp(0.7 * texture / texture.std()), gaussian(SHAPE, 1, 40, 36, 20)
    errors *= 0.008 * around / around.max() / errors.std()
    observation = Observation(sky + errors, annuli((0.04, 0.1), (0.1, 0.24), count=3000), 0.2)
    assert deconvolve(observation).model.sum() < 2 * sky.sum()  # it would take six times the flux to fit them


def test_weighing_short_baselines_down_does_not_lose_a_faint_halo():
    uv = annuli((0.005, 0.03), (0.03, 0.24), count=3000)
    observation = Observation(gaussian(SHAPE, 0.1, 40, 36, 1) + gaussian(SHAPE, 0.05, 44, 30, 9), uv, 0.1)
    weight = np.minimum(np.hypot(*uv) / 0.12, 1) ** 1.5
    weight /= weight.mean()
    psf = dirty(weight, uv, [2 * n for n in SHAPE])

    def reweighted(plane):
        residual = dirty(weight * (observation.vis - transform(plane.model, uv)), uv, SHAPE)
        return replace(plane, residual=residual, hessian=PsfHessian(psf[None]))

    assert deconvolve(observation, change=reweighted).model.sum() == pytest.approx(0.15, abs=0.03)


def test_a_nebula_that_the_shortest_baseline_half_resolves_reaches_the_noise():
    texture = gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), 2)
    sky = gaussian((96, 96), 4, 48, 46, 9) * np.exp(0.5 * texture / texture.std())
    observation = Observation(sky, annuli((0.025, 0.08), (0.08, 0.2)))
    model = deconvolve(observation, model=0 * sky).model
    assert sky.sum() > 2 * abs(observation.vis).max()
    assert (model.sum(), observation.chi2(model)) == pytest.approx((sky.sum(), 1), rel=0.12)


def test_a_pedestal_that_an_earlier_fit_refused_keeps_its_price():
    texture = gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), 2)
    sky = gaussian((96, 96), 4, 48, 46, 9) * np.exp(0.5 * texture / texture.std())
    observation = Observation(sky, annuli((0.025, 0.08), (0.08, 0.2)))
    step = deconvolve(observation, has_pedestal=True)
    assert step.state.has_pedestal
    assert step.model.sum() < 0.88 * sky.sum()  # the least that the test above allows without it
