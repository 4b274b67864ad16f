"""The parts of the joint step against dense sums, and the step against gains that a model has taken up."""

import numpy as np
import pytest

from casa_dobclean.calibrate.calibration import Calibration
from casa_dobclean.calibrate.gains import GainSums, logs_at_both_ends, product
from casa_dobclean.calibrate.joint_step import Drift, Posterior
from casa_dobclean.calibrate.patches import SHAPES, Patches, pixels_of
from casa_dobclean.calibrate.update import Rules, update
from casa_dobclean.operators.nufft import predict

X, Y = np.indices((48, 48)) - 24


def blob(flux, x, y, width):
    shape = np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 2 / width**2)
    return flux * shape / shape.sum()


SKY = blob(1.0, 0, 0, 1.2) + blob(0.6, 7, -4, 2.5)


def test_patches_add_up_to_the_model_and_their_change_is_that_of_their_derivatives():
    random = np.random.default_rng(0)
    (u, v), none = random.uniform(-0.1, 0.1, (2, 200)), np.zeros(200, int)
    patches = Patches.of(*pixels_of(SKY, (1.0, 1.0)), 7.0, 40)
    drawn = patches.visibilities(u, v, none, none, none)
    np.testing.assert_allclose(drawn.sum(axis=1), predict(SKY, -u, v), atol=0.03)  # each is only nearly a Gaussian
    amounts, parts = random.normal(size=SHAPES * len(patches)), np.zeros((2, SHAPES * len(patches), 200))
    patches.derivatives(drawn, u, v, parts)
    np.testing.assert_allclose(patches.change(drawn, u, v, amounts), amounts @ (parts[0] + 1j * parts[1]), atol=1e-5)


def test_the_banded_posterior_is_the_dense_one():
    random, times, width = np.random.default_rng(1), np.array([0, 1, 3, 3.5, 9]), np.array([0.1, 0.3, 0.2])
    roots, slope = random.normal(size=(5, 3, 3)), random.normal(size=(5, 3))
    curvature = 30 * roots @ roots.swapaxes(1, 2)
    prior = np.kron(np.exp(-abs(times[:, None] - times) / 2.0), np.diag(width**2))
    data = np.einsum("ts,tab->tasb", np.eye(5), curvature).reshape(15, 15)
    mean = np.linalg.solve(data + np.linalg.inv(prior), slope.ravel())
    posterior = Posterior(Drift(width, 2.0), np.diff(times, prepend=-np.inf), curvature)
    np.testing.assert_allclose(posterior.mean(slope).ravel(), mean)
    assert posterior.doubt(slope) == pytest.approx(
        np.linalg.slogdet(np.eye(15) + prior @ data)[1] - slope.ravel() @ mean
    )


def test_the_step_finds_gains_that_a_wrong_model_hides():
    random, (one, other) = np.random.default_rng(2), np.triu_indices(7, 1)
    moment, first, second = np.repeat(np.arange(30), 21), np.tile(one, 30), np.tile(other, 30)
    places = random.normal(0, 0.035, (7, 2)) @ [1, 1j]
    track = (places[first] - places[second]) * np.exp(0.08j * moment)
    u, v, none = track.real, track.imag, 0 * moment
    levels = random.normal(0, 0.06, 7)
    true = np.exp(levels[first] + levels[second] - 2 * levels.mean())
    data = true * predict(SKY, -u, v) + random.normal(0, 0.002, (len(u), 2)) @ [1, 1j]
    wrong = blob(1.0, 0, 0, 0.8) + blob(0.68, 7, -4, 2.8)
    model, weight = predict(wrong, -u, v), none + 0.002**-2
    products = weight * data * model.conj(), weight * abs(model) ** 2, weight * abs(data) ** 2, none + 1
    labels = none, none, first, second, none, none, none, 600.0 * moment, none, none
    sums = GainSums(*products, weight, weight * data, weight * model, u, v, 0 * u, *labels)

    def error(patches):
        found = update(sums, [Calibration()], Rules(1.0), ("auto", "auto"), patches).calibrations[0].gains
        return np.std(np.log(product(logs_at_both_ends([found], sums)) / true))

    assert error(Patches.of(*pixels_of(wrong, (1.0, 1.0)), 1 / abs(track).max(), 30)) < 0.3 * error(None)
