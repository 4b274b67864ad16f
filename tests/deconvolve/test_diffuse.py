"""The smooth field, and emission that the rules keep out, with direct Fourier sums for the major cycles."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from toy import Observation, annuli, deconvolve, error, gaussian

from casa_dobclean.core.problem import Ending, Settings, State
from casa_dobclean.deconvolve import refit
from casa_dobclean.deconvolve.diffuse.annealing import boxes_around
from casa_dobclean.deconvolve.diffuse.prior import Levels, Smoothness, smooth_weights
from casa_dobclean.deconvolve.refit import minor_cycle
from casa_dobclean.deconvolve.solvers import conjugate_gradients
from casa_dobclean.operators.hessian import Convolver, VaryingHessian

SHAPE = (80, 72)
UV = annuli((0.004, 0.1), (0.1, 0.24), count=3000)


def texture(seed, width):
    values = gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), width)
    return values / values.std()


NEBULA = gaussian(SHAPE, 1, 40, 34, 7) * np.exp(0.7 * texture(0, 1.5))
BLANK = gaussian(SHAPE, 1, 40, 34, 7) < 1e-7


def test_the_preconditioned_steps_reach_the_direct_solution():
    shape, random = (20, 18), np.random.default_rng(0)
    psf = Observation(np.zeros(shape), UV).psf
    smoothness, dirty, seen = Smoothness(shape, 4.0, 3.0), Convolver(psf, shape), gaussian(shape, 3e3, 10, 9, 3)
    seen, slope = seen.astype(np.float32), (seen * dirty(random.normal(size=shape))).astype(np.float32)

    def curvature(t):
        return smoothness.stiffened(t) + seen * dirty(seen * t)

    matrix = np.array([curvature(unit.reshape(shape)).ravel() for unit in np.eye(seen.size, dtype=np.float32)])
    best = slope.ravel() @ np.linalg.solve(matrix.astype(float), slope.ravel())
    levels = Levels(seen, smoothness.power, smooth_weights(psf, shape, 4.0), 0.0)
    eased, plain = (np.vdot(slope, conjugate_gradients(curvature, slope, 25, ease)) for ease in (levels, np.copy))
    assert eased == pytest.approx(best, rel=1e-3)
    assert best - plain > 10 * abs(best - eased)


def test_boxes_hold_every_lit_pixel_once():
    lit = np.random.default_rng(1).random((1500, 1200)) < 1e-5
    count = np.zeros(lit.shape, int)
    for box in (boxes := boxes_around(lit, 4.0)):
        count[box] += 1
    assert len(boxes) > 1
    assert (count[lit].min(), count.max()) == (1, 1)


@pytest.mark.parametrize("unit", [1e-9, 1.0])
def test_a_rich_sky_is_fitted_to_the_noise_and_then_left_alone(unit):
    observation = Observation(unit * NEBULA, UV, unit * 0.002)
    step = deconvolve(observation)
    assert step.stop is Ending.CONVERGED
    assert 0 < step.state.sketched < 80
    assert observation.chi2(step.model) < 1.02
    assert error(step.model, observation.sky) < 0.06
    assert step.model.min() >= -1e-4 * step.model.max()
    assert step.model[BLANK].sum() < 0.003 * unit
    assert not minor_cycle(observation.plane(step.model), Settings(), step.state).changed


def test_a_rich_sky_of_both_signs():
    observation = Observation(NEBULA * np.cos(2 * texture(1, 6)), UV, 0.001)
    step = deconvolve(observation, positive=False)
    assert step.state.sketched
    assert 0.85 < observation.chi2(step.model) < 1.05
    assert error(step.model, observation.sky) < 0.1


def test_the_field_does_not_turn_calibration_errors_into_emission():
    observation = Observation(NEBULA, UV, 0.001)
    observation.vis *= 1 + np.random.default_rng(2).normal(0, 0.02, (UV.shape[1], 2)) @ [1, 1j]
    step = deconvolve(observation)
    assert step.state.sketched
    assert step.model.sum() == pytest.approx(NEBULA.sum(), rel=0.02)
    assert abs(step.model[BLANK]).sum() < 0.003


def test_the_true_response_is_used_where_the_psf_is_wrong():
    """The array's gain changes fourfold across the image."""
    gain, observation = np.geomspace(0.5, 2, SHAPE[0])[:, None], Observation(0 * NEBULA, UV, 0.002)
    convolver = Convolver(observation.psf, SHAPE)

    def response(model):
        return gain * convolver(gain * model)

    def through_it(plane):
        noise = observation.plane(0 * NEBULA).residual
        return replace(
            plane, residual=response(NEBULA - plane.model) + gain * noise, hessian=VaryingHessian(plane.psf, response)
        )

    step = deconvolve(observation, change=through_it)
    assert step.stop is Ending.CONVERGED
    assert error(step.model, NEBULA) < 0.07


def point(flux, x, y):
    return flux * np.exp(-2j * np.pi * ((x, y) - np.array(SHAPE) // 2) @ UV)


def test_a_bright_point_between_pixels_rings_only_as_far_as_the_noise_needs():
    negative = []
    for noise in (10, 0.3, 0.003):
        observation = Observation(0 * NEBULA, UV, noise)
        observation.vis += point(2, 30.5, 40.4)
        step = deconvolve(observation)
        plane = observation.plane(step.model)
        assert abs(plane.residual).max() < 6 * plane.thermal_noise
        negative.append(-step.model.clip(max=0).sum())
    assert negative[0] == 0 < negative[2]
    assert negative[1] < negative[2]


@pytest.mark.parametrize("strict", [False, True])
def test_a_negative_source_hides_nothing(strict):
    sky = gaussian(SHAPE, 0.02, 55, 20, 1.5) - gaussian(SHAPE, 1, 25, 45, 1.5)
    model = deconvolve(Observation(sky, UV), strict=strict).model
    assert model[48:63, 13:28].sum() == pytest.approx(0.02, rel=0.1)
    assert model.sum() == pytest.approx(0.02 if strict else -0.98, abs=0.003)


def test_a_source_outside_the_mask_breeds_none_inside():
    sky, mask = gaussian(SHAPE, 0.02, 55, 20, 1.5) + gaussian(SHAPE, 1, 15, 55, 1.5), np.indices(SHAPE)[0] > 35
    step = deconvolve(Observation(sky, UV), mask=mask)
    assert step.model.sum() == pytest.approx(0.02, rel=0.1)
    assert step.state.left_out[:, 0].sum() == pytest.approx(1, rel=0.01)


def test_a_start_model_keeps_the_flux_that_the_array_cannot_see():
    wide = gaussian(SHAPE, 3, 40, 36, 11)
    sky = wide + gaussian(SHAPE, 0.1, 45, 30, 1.5)
    step = deconvolve(Observation(sky, annuli((0.06, 0.24))), model=gaussian_filter(sky, 8, mode="constant"))
    assert step.model.sum() == pytest.approx(3.1, rel=0.1)


def test_a_cap_on_the_cycles_is_not_convergence(monkeypatch):
    monkeypatch.setattr(refit, "MOST_CYCLES", 1)
    plane = Observation(NEBULA, UV, 0.002).plane(0 * NEBULA)
    assert minor_cycle(plane, Settings(psf_error=0.7), State()).stop is Ending.STALLED


def test_few_uv_cells_leave_an_intricate_source_no_far_halo():
    x, y = np.indices(SHAPE) - np.array([[[40]], [[34]]])
    sky = np.exp(-((np.hypot(x, y) - 9) ** 2) / 10 + 0.4 * texture(3, 3))
    observation = Observation(sky / sky.sum(), annuli((0.004, 0.03), (0.05, 0.085), count=400), 0.002)
    step = deconvolve(observation)
    assert step.state.touched_up
    assert error(step.model, observation.sky) < 0.15
    assert step.model[np.hypot(x, y) > 20].sum() < 0.005
