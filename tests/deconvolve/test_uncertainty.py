"""Stated errors against real ones, on skies made by direct Fourier sums."""

import dataclasses

import numpy as np
import pytest
from scipy import ndimage
from toy import Observation, annuli, gaussian

from casa_dobclean.core.problem import Settings, State
from casa_dobclean.deconvolve.gaussians.coverage import Coverage
from casa_dobclean.deconvolve.gaussians.stamps import Canvas
from casa_dobclean.deconvolve.refit import minor_cycle
from casa_dobclean.deconvolve.uncertainty.gaussians import deviations
from casa_dobclean.deconvolve.uncertainty.noise_spectrum import NoiseSpectrum
from casa_dobclean.deconvolve.uncertainty.posterior import Posterior
from casa_dobclean.deconvolve.uncertainty.sources import divided_by, merged, merged_covariance, separate
from casa_dobclean.operators.hessian import VaryingHessian

UV = annuli((0.003, 0.2), count=2000)
NOISE = 0.01 / np.sqrt(2000)  # Jy/beam


def fitted(observed):
    settings, state, model = Settings(), State(), np.zeros(observed.sky.shape)
    for _ in range(12):
        step = minor_cycle(observed.plane(model), settings, state)
        model, state = step.model, step.state
        if step.stop:
            break
    return observed.plane(model), settings, state


def posterior(plane, settings, state):
    coverage = Coverage.of(plane.psf, plane.uv, plane.uv_weight)
    return Posterior(plane, state, settings.positive, coverage, NoiseSpectrum.of(plane, coverage))


def sources_of(plane, settings, state):
    return posterior(plane, settings, state).sources(np.ones(plane.model.shape))


def with_points(shape, points, seed):
    observed = Observation(np.zeros(shape), UV, seed=seed)
    observed.vis += np.exp(-2j * np.pi * UV.T @ (points[:, 1:] - np.array(shape) // 2).T) @ points[:, 0]
    return observed


def test_the_pulls_of_points_are_one():
    pulls = []
    for seed in range(3):
        places = np.mgrid[12:90:24, 12:90:24].reshape(2, -1).T + np.random.default_rng(seed).uniform(-4, 4, (16, 2))
        points = np.column_stack([np.geomspace(500, 15, 16) * NOISE, places])
        sources = sources_of(*fitted(with_points((96, 96), points, seed)))
        assert len(sources) == 16
        for point in points:
            source = min(sources, key=lambda source: np.hypot(*(source.values[1:3] - point[1:])))
            pulls.append((source.values[:3] - point) / np.sqrt(source.covariance.diagonal()[:3]))
    assert np.log(np.sqrt(np.mean(np.square(pulls), axis=0))) == pytest.approx([0, 0, 0], abs=np.log(1.4))


@pytest.mark.parametrize(("widths", "most"), [((0.4, 0.8, 1.5, 3), 0.9), ((1, 2, 4), 0.96)])
def test_the_errors_of_a_mottled_nebula_are_true(widths, most):
    """The second has no structure just beyond the longest baseline. No data show that, so its errors are wide."""
    white = np.random.default_rng(3).normal(size=(72, 72))
    mottle = sum(sigma * ndimage.gaussian_filter(white, sigma) for sigma in widths)
    sky = gaussian((72, 72), 15, 36, 36, 8) * np.exp(0.6 * mottle / mottle.std())
    plane, settings, state = fitted(Observation(sky, UV))
    result = posterior(plane, settings, state)
    for sigma, beam in ((0, None), (1, np.eye(2))):
        misses = abs(ndimage.gaussian_filter(plane.model - sky, sigma)) / np.sqrt(result.variance(beam))
        assert 0.5 < np.mean(misses[sky > 0.05 * sky.max()] < 1) < most
        assert np.mean(misses[sky > 0.05 * sky.max()] < 3) > 0.93
    error, model = (np.sum(ndimage.gaussian_filter(image, 1) ** 2) for image in (plane.model - sky, plane.model))
    variance, squares = result.error_sums(np.eye(2))
    assert squares == pytest.approx(model, rel=0.01)
    assert 0.5 < np.sqrt(result.variance(np.eye(2)).sum() / error) < 2
    assert 0.5 < np.sqrt(variance / error) < 2
    (source,) = sources_of(plane, settings, state)
    assert abs(source.values[0] - sky.sum()) < 4 * np.sqrt(source.covariance[0, 0]) < 0.05 * sky.sum()


def test_the_errors_see_what_the_hessian_sees():
    """Half of the nebula is in a mosaic's shade, which the PSF and the uv points know nothing of."""
    white = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(48, 48)), 1)
    sky = gaussian((48, 48), 5, 24, 24, 7) * np.exp(0.5 * white / white.std())
    plane, gain = Observation(sky, UV).plane(sky), np.where(np.arange(48)[:, None] < 24, 1, 1e-3).astype(np.float32)
    shaded = dataclasses.replace(plane, hessian=VaryingHessian(plane.psf, lambda s: gain * plane.hessian(gain * s)))
    plain, uneven = (
        posterior(each, Settings(), State(has_pixels=True)).variance(np.eye(2)) for each in (plane, shaded)
    )
    assert uneven[12:18, 18:30].sum() == pytest.approx(plain[12:18, 18:30].sum(), rel=0.3)
    assert uneven[30:36, 18:30].sum() > 10 * plain[30:36, 18:30].sum()


def test_calibration_errors_widen_the_errors():
    point, errors = np.array([[1.0, 24.3, 23.6]]), []
    for share in (0, 0.1):
        observed = with_points((48, 48), point, 1)
        observed.vis *= 1 + share * np.random.default_rng(5).normal(size=(UV.shape[1], 2)) @ [1, 1j]
        errors.append(np.sqrt(sources_of(*fitted(observed))[0].covariance[1, 1]))
    assert errors[1] / errors[0] == pytest.approx(np.hypot(0.1, 0.01) / 0.01, rel=0.3)


def test_blank_sky_has_no_source_and_no_error_where_there_are_no_data():
    plane = Observation(np.zeros((32, 32)), UV).plane(np.zeros((32, 32)))
    valid = np.indices((32, 32))[0] < 24
    fit = dataclasses.replace(plane, valid=valid, residual=plane.residual * valid), Settings(), State()
    assert not sources_of(*fit)
    assert np.array_equal(posterior(*fit).variance() > 0, valid)


def test_a_gaussian_over_a_primary_beam_has_the_moments_of_its_pixels():
    gain, (x, y) = gaussian((80, 80), 1, 30, 45, 15), np.indices((80, 80))
    sky = gaussian((80, 80), 2, 42, 38, 4) / gain
    pixels = np.column_stack([sky.ravel(), x.ravel(), y.ravel(), np.zeros((sky.size, 3))])
    assert divided_by(np.array([[2.0, 42, 38, 16, 0, 16]]), gain)[0] == pytest.approx(merged(pixels), 2e-3, 0.02)


def test_the_covariance_is_that_of_least_squares():
    row, plane = np.array([[2.0, 20, 22, 5, 1, 3]]), Observation(np.zeros((48, 48)), UV).plane(np.zeros((48, 48)))
    noise = NoiseSpectrum(np.array([0.1]), np.array([NOISE]))
    stated = merged_covariance(row, deviations(row, Coverage.of(plane.psf, UV, None), noise, 2.0), row[0])

    def visibilities(flux, x, y, xx, xy, yy):
        kx, ky = 2 * np.pi * UV
        return flux * np.exp(-1j * (kx * x + ky * y) - (xx * kx**2 + 2 * xy * kx * ky + yy * ky**2) / 2)

    slopes = np.array([visibilities(*(row[0] + step)) - visibilities(*row[0]) for step in 1e-6 * np.eye(6)]) / 1e-6
    expected = np.linalg.inv((slopes @ slopes.conj().T).real) * 0.01**2
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert stated / scale == pytest.approx(expected / scale, abs=0.06)


def test_merging_gaussians_carries_their_changes():
    rows = np.array([[2.0, 20, 22, 5, 1, 3], [1.0, 26, 19, 2, 0, 4]])
    step = np.random.default_rng(0).normal(size=rows.shape) * 1e-6
    changes = step * np.column_stack([np.ones(2), *[rows[:, 0]] * 5])
    moved = merged(rows + step) - merged(rows)
    covariance = merged_covariance(rows, changes[..., None], merged(rows))
    assert covariance * 1e12 == pytest.approx(np.outer(moved, moved) * 1e12, abs=1e-3)


@pytest.mark.parametrize(("apart", "faint", "count"), [(6, 1, 1), (14, 1, 2), (16, 1e-3, 2), (16, 1e-6, 1)])
def test_peaks_are_separate_sources_if_the_pass_between_them_is_low(apart, faint, count):
    height = gaussian((40, 20), 1, 10, 10, 2) + gaussian((40, 20), faint, 10 + apart, 10, 2 if faint == 1 else 1)
    labels = separate(height, np.ones(height.shape, bool), 1e-5)
    assert (labels.min(), labels.max()) == (1, count)


def test_a_point_on_a_wide_negative_bowl_is_measured():
    rows = np.array([[1.0, 24, 24, 0.1, 0, 0.1], [-0.08, 24, 24, 9, 0, 9]])  # their second moments add up to under zero
    model = Canvas((slice(0, 48),) * 2, 0.2).draw(rows).astype(float)
    (source,) = sources_of(Observation(model, UV).plane(model), Settings(positive=False), State(rows, drawn_to=NOISE))[
        :1
    ]
    assert source.values[0] == pytest.approx(0.92, abs=0.08)
    assert not source.is_resolved
