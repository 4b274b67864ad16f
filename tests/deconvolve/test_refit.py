"""The default minor cycle, with direct Fourier sums for its major cycles."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from toy import Observation, annuli, deconvolve, error, gaussian

from casa_dobclean.core.problem import Ending, Settings
from casa_dobclean.deconvolve.refit import minor_cycle
from casa_dobclean.operators.hessian import PsfHessian

SHAPE = (81, 72)
UV = annuli((0.005, 0.1), (0.1, 0.22))
EMPTY = np.zeros(SHAPE)
PAIR = gaussian(SHAPE, 1, 30.3, 40.6, 1.2) + gaussian(SHAPE, 0.5, 52, 24, 4)


def test_two_gaussians_come_back_as_two_components():
    observation = Observation(PAIR, UV)
    step = deconvolve(observation)
    rows = step.state.components[np.argsort(-step.state.components[:, 0])]
    assert step.stop is Ending.CONVERGED
    np.testing.assert_allclose(rows[:, :3], [[1, 30.3, 40.6], [0.5, 52, 24]], atol=0.02)
    np.testing.assert_allclose(rows[:, [3, 5]], [[1.44, 1.44], [16, 16]], rtol=0.02)
    assert observation.chi2(step.model) < 1.05


def test_a_finished_model_is_left_alone():
    observation = Observation(PAIR + gaussian(SHAPE, 0.4, 34, 43, 2), UV)
    step = deconvolve(observation)
    again = minor_cycle(observation.plane(step.model), Settings(), step.state)
    assert (again.changed, again.stop) == (False, Ending.CONVERGED)


def test_signed_sources_keep_their_signs():
    sky = gaussian(SHAPE, 1, 30, 40, 2) - gaussian(SHAPE, 0.6, 38, 36, 3)
    assert error(deconvolve(Observation(sky, UV), positive=False).model, sky) < 0.02


def test_a_negative_source_is_not_imitated_with_positive_flux():
    assert deconvolve(Observation(-gaussian(SHAPE, 1, 40, 36, 1), UV)).model.sum() < 0.05


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_noise_gives_no_components(seed, known):
    observation = Observation(EMPTY, UV, seed=seed)
    step = deconvolve(observation, change=lambda plane: replace(plane, thermal_noise=known * plane.thermal_noise))
    assert (step.changed, step.stop) == (False, Ending.CONVERGED)


@pytest.mark.parametrize("factor", [0, 0.05, 30])
def test_a_wrong_thermal_noise_does_little_harm(factor):
    step = deconvolve(Observation(PAIR, UV), change=lambda p: replace(p, thermal_noise=factor * p.thermal_noise))
    assert error(step.model, PAIR) < 0.02
    assert len(step.state.components) <= 4


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_unit_of_flux_does_not_matter(scale):
    assert error(deconvolve(Observation(scale * PAIR, UV, 0.01 * scale)).model / scale, PAIR) < 0.02


def test_data_without_noise_end():
    assert error(deconvolve(Observation(PAIR, UV, noise=0.0)).model, PAIR) < 1e-3


def test_components_are_centred_on_the_mask():
    mask = np.zeros(SHAPE, bool)
    mask[20:40, 30:50] = True
    step = deconvolve(Observation(PAIR, UV), mask=mask)
    assert mask[tuple(np.rint(step.state.components[:, 1:3]).astype(int).T)].all()
    assert step.model[24:37, 34:47].sum() == pytest.approx(1, rel=0.1)


def test_pixels_that_are_not_data_hold_no_flux():
    valid = np.indices(SHAPE)[0] < 54
    sky = PAIR * valid
    step = deconvolve(Observation(sky, UV), change=lambda p: replace(p, valid=valid, residual=p.residual * valid))
    assert not step.model[~valid].any()
    assert error(step.model, sky) < 0.03


@pytest.mark.parametrize(
    ("limit", "stop"),
    [({"niter": 1}, Ending.NITER), ({"threshold": 0.3}, Ending.THRESHOLD), ({"nsigma": 25}, Ending.NSIGMA)],
)
def test_limits_end_the_fit_early(limit, stop):
    sky = gaussian(SHAPE, 1, 30, 40, 0.8) + gaussian(SHAPE, 0.01, 52, 24, 1)
    step = deconvolve(Observation(sky, annuli((0.03, 0.22), count=4000), 0.05), **limit)
    assert step.stop is stop
    assert len(step.state.components) == 1


def test_a_start_model_that_helps_is_kept():
    start = np.where(np.hypot(*(np.indices(SHAPE) - np.array([[[52]], [[24]]]))) < 7, 0.01, 0)
    sky = start + gaussian(SHAPE, 1, 30, 40, 2)
    step = deconvolve(Observation(sky, UV), model=start)
    assert len(step.state.components) == 1
    assert error(step.model, sky) < 0.01


def test_a_start_model_that_is_too_bright_is_given_up():
    assert error(deconvolve(Observation(PAIR, UV), model=2 * PAIR).model, PAIR) < 0.02


def test_a_ring_seen_with_few_cells_is_closed():
    x, y = np.indices((64, 64)) - 32
    ring = np.exp(-((np.hypot(x, y) - 10) ** 2) / 10)
    observation = Observation(ring / ring.sum(), annuli((0.01, 0.03), (0.05, 0.085), count=400), 0.003)
    assert error(deconvolve(observation, model=0 * ring).model, observation.sky) < 0.15


def test_only_a_dominant_negative_source_holds_the_fit_back():
    sky = PAIR + gaussian(SHAPE, 0.004, 60, 55, 1) - gaussian(SHAPE, 0.01, 15, 15, 1)
    model = deconvolve(Observation(sky, annuli((0.005, 0.22), count=4000))).model
    assert model[55:66, 50:61].sum() == pytest.approx(0.004, rel=0.3)


def test_a_psf_that_is_slightly_too_low_does_not_feed_invisible_flux():
    observation = Observation(PAIR, annuli((0.03, 0.22)), noise=0.001)
    step = deconvolve(observation, change=lambda plane: replace(plane, hessian=PsfHessian(plane.psf[None] - 5e-5)))
    assert step.model.sum() == pytest.approx(PAIR.sum(), rel=0.02)


def test_components_that_a_new_mask_leaves_out_stay():
    observation = Observation(PAIR, UV)
    step = deconvolve(observation)
    corner = np.zeros(SHAPE, bool)
    corner[:3, :3] = True
    assert not minor_cycle(observation.plane(step.model, corner), Settings(), step.state).changed


@pytest.mark.parametrize("seed", range(8))
def test_points_are_not_mistaken_for_their_aliases(seed):
    """A small array with one distant station, whose fringes repeat almost exactly."""
    track, random = np.random.default_rng(0), np.random.default_rng(seed)
    angle, radius = track.uniform(0, 1, 400), track.uniform(0.17, 0.2, 400)
    uv = np.hstack([annuli((0.003, 0.035), count=1100), radius * np.array([np.cos(angle), np.sin(angle)])])
    sky = EMPTY.copy()
    sky[tuple(random.integers(28, 48, (2, 3)))] = random.uniform(0.2, 0.5, 3)
    observation = Observation(sky, uv)
    model = deconvolve(observation).model
    assert error(gaussian_filter(model, 1), gaussian_filter(sky, 1)) < 0.1  # the data leave half a pixel of width open
    assert observation.chi2(model) < 1.05


def test_a_step_says_what_its_pixels_cost_in_misfit():
    observation = Observation(EMPTY, UV)
    observation.vis += np.exp(-2j * np.pi * ((30.5, 40.5) - np.array(SHAPE) // 2) @ UV)
    step = deconvolve(observation, strict=True)
    beyond_noise = 2 * observation.noise**2 * (observation.chi2(step.model) - 1)
    assert observation.chi2(step.model) > 10
    assert step.given_up == pytest.approx(beyond_noise, rel=0.02)
