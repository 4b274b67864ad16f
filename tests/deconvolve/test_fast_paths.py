"""Each fast path of the refit against the slow, obvious sum."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, signal
from toy import Observation, annuli, dirty, gaussian, transform

from casa_dobclean.deconvolve.gaussians import drawing
from casa_dobclean.deconvolve.gaussians.bands import Finder
from casa_dobclean.deconvolve.gaussians.coverage import Coverage, GaussianVisibilities
from casa_dobclean.deconvolve.gaussians.drawing import drawn
from casa_dobclean.deconvolve.gaussians.groups import divide
from casa_dobclean.deconvolve.gaussians.instrument import Instrument
from casa_dobclean.deconvolve.gaussians.patch import misfit_fall
from casa_dobclean.deconvolve.gaussians.proposals import best_pixels
from casa_dobclean.deconvolve.gaussians.shapes import halved, moments_from_axes, moved, principal_axes
from casa_dobclean.deconvolve.gaussians.stamps import Canvas, gradient
from casa_dobclean.deconvolve.solvers import non_negative
from casa_dobclean.dobclean.dictionary import build_dictionary
from casa_dobclean.operators.hessian import Convolver, LocalConvolver

SHAPE = (75, 64)
CENTRE = np.array(SHAPE) // 2
UV = annuli((0.01, 0.08), (0.12, 0.22), count=1200)
PSF = dirty(np.ones(UV.shape[1]), UV, (150, 128))
CANVAS = Canvas((slice(0, SHAPE[0]), slice(0, SHAPE[1])), 0.22)
COVERAGE = Coverage.of(PSF, UV, None).binned(np.array([1e-4, 1e-4]))
INSTRUMENT = Instrument(Observation(np.zeros(SHAPE), UV).plane(np.zeros(SHAPE)), COVERAGE)


def row(flux, x, y, major, minor, angle):
    return np.array([[flux, x, y, *moments_from_axes(major**2, minor**2, angle)]])


sigmas = st.floats(0.05, 4)
gaussians = st.builds(row, st.floats(0.1, 3), st.floats(28, 44), st.floats(26, 36), sigmas, sigmas, st.floats(0, 3.2))
SEVERAL = np.vstack([row(1, 30.3, 31, 0.3, 0.2, 1), row(2, 40, 28.5, 14, 12, 2), row(0.5, 44, 35, 3, 1, 0.4)])


def analytic(rows, uv):
    kx, ky = 2 * np.pi * uv
    flux, x, y, xx, xy, yy = rows.T[..., None]
    phase = kx * (x - CENTRE[0]) + ky * (y - CENTRE[1])
    return (flux * np.exp(-(xx * kx * kx + 2 * xy * kx * ky + yy * ky * ky) / 2 - 1j * phase)).sum(axis=0)


def differences(function, rows, step):
    nudges = step * np.eye(rows.size).reshape(rows.size, *rows.shape)
    return np.array([(function(rows + nudge) - function(rows - nudge)) / (2 * step) for nudge in nudges])


def test_convolution_is_the_sum_over_visibilities():
    image = np.random.default_rng(0).normal(size=SHAPE)
    np.testing.assert_allclose(Convolver(PSF, SHAPE)(image), dirty(transform(image, UV), UV, SHAPE), atol=1e-4)


def test_local_convolution_is_right_between_the_sources():
    image = gaussian((48, 40), 1, 15, 14, 1) + gaussian((48, 40), 1, 30, 27, 2)
    expected = signal.convolve(image, PSF[1:, 1:], mode="same")
    inner = (slice(10, 36), slice(9, 32))
    np.testing.assert_allclose(LocalConvolver(PSF, (72, 60), 0.22)(image)[inner], expected[inner], atol=2e-4)


@given(gaussians)
@settings(max_examples=40)
def test_drawn_gaussians_have_their_own_visibilities(rows):
    np.testing.assert_allclose(transform(CANVAS.draw(rows), UV), analytic(rows, UV), atol=1e-3 * rows[0, 0])


def test_a_gaussian_at_the_edge_is_only_cut():
    rows = np.vstack([row(1, 0.4, 62.7, 0.3, 0.1, 1), row(1, 73, 2, 5, 3, 1)])
    larger = Canvas((slice(-40, 120), slice(-40, 110)), 0.22).draw(rows)
    np.testing.assert_allclose(CANVAS.draw(rows), larger[40:115, 40:104], atol=1e-6)


def test_gradient_is_that_of_the_visibilities():
    vis = [1, 1j] @ np.random.default_rng(1).normal(size=(2, UV.shape[1]))
    rows = SEVERAL[[0, 2]]
    expected = differences(lambda rows: np.vdot(vis, analytic(rows, UV)).real / len(vis), rows, 1e-4)
    found = gradient(CANVAS.stamps(rows), rows, dirty(vis, UV, SHAPE).astype(np.float32))
    np.testing.assert_allclose(found.ravel(), expected, atol=2e-3 * abs(expected).max())


def test_curvature_is_the_product_of_the_derivatives():
    rows = SEVERAL.copy()
    rows[:, 0] = 1
    response = GaussianVisibilities(COVERAGE, CENTRE)
    jacobian = differences(lambda rows: analytic(rows, UV), rows, 1e-4)
    expected = (jacobian @ jacobian.conj().T).real / UV.shape[1]
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    unit = response.unit(rows)
    np.testing.assert_allclose(response.products(rows, unit) / scale, expected / scale, atol=0.02)
    np.testing.assert_allclose(response.products(rows, unit, unit), response.products(rows, unit)[:, ::6], atol=1e-5)


def test_forward_and_adjoint_are_a_pair():
    random, response = np.random.default_rng(2), GaussianVisibilities(COVERAGE, CENTRE)
    unit, change = response.unit(SEVERAL), random.normal(size=SEVERAL.shape)
    vis = ([1, 1j] @ random.normal(size=(2, unit.shape[1]))).astype(np.complex64)
    forward = np.vdot(vis, response.forward(unit, change)).real
    assert forward == pytest.approx((response.adjoint(unit, vis) * change).sum(), rel=1e-4)


def test_coverage_finds_the_imaging_weights_in_the_psf():
    weight = np.hypot(*UV) ** 2
    psf = dirty(weight / weight.mean(), UV, (150, 128))
    coverage = Coverage.of(psf, UV, None)
    rebuilt = dirty(coverage.weight * coverage.weight.size, coverage.uv, (40, 40))
    np.testing.assert_allclose(rebuilt, psf[55:95, 44:84], atol=0.02)
    assert coverage.variance.sum() == pytest.approx((weight**2).mean() / weight.mean() ** 2, rel=0.05)


def test_bands_on_small_grids_are_samples_of_the_full_ones():
    shape = (128, 128)
    residual = np.random.default_rng(3).normal(size=shape)
    bands = Finder(build_dictionary([8, 16, 40], 3, 0.3), COVERAGE, np.ones(shape, bool)).bands(residual)
    assert all(band.image.size < residual.size for band in bands)
    k = np.fft.fftfreq(128)
    for band in bands:
        spectrum = np.fft.fft2(residual) * band.filter.atom.dob_spectrum(k[:, None], k)
        x, y = (
            np.exp(2j * np.pi * np.outer(np.arange(n) * s, k)) for n, s in zip(band.image.shape, band.step, strict=True)
        )
        assert np.corrcoef((x @ spectrum @ y.T).real.ravel(), band.image.ravel())[0, 1] > 0.995


def test_misfit_fall_is_the_fall_in_chi_squared():
    observation = Observation(gaussian(SHAPE, 1, 40, 30, 2), UV)
    old, new = gaussian(SHAPE, 0.5, 38, 30, 3), gaussian(SHAPE, 0.9, 40, 31, 2)
    before, after = observation.plane(old), observation.plane(new)
    expected = 2 * UV.shape[1] * (observation.chi2(old) - observation.chi2(new))
    assert misfit_fall(before.residual, after.residual, new - old, before.thermal_noise) == pytest.approx(expected)


@given(gaussians)
@settings(max_examples=25)
def test_positive_pixels_keep_flux_and_centroid(rows):
    image = drawn(rows, INSTRUMENT, True, np.inf)
    assert image.min() == 0
    assert image.sum() == pytest.approx(rows[0, 0], rel=1e-4)
    np.testing.assert_allclose((np.indices(SHAPE) * image).sum(axis=(1, 2)) / image.sum(), rows[0, 1:3], atol=1e-3)


def test_matching_pixels_uses_the_emission_around_a_point():
    rows = np.vstack([row(0.1, 30.5, 31.5, 0.1, 0.1, 0), row(2, 31, 31, 2, 2, 0)])
    plain = drawn(rows, INSTRUMENT, True, np.inf)
    matched = drawing.matched_image(plain, CANVAS.draw(rows), PSF, 1e-5)
    before, after = (abs(transform(image, UV) - analytic(rows, UV)).max() for image in (plain, matched))
    assert matched.min() >= 0
    assert after < before / 10


def test_the_non_negative_solution_is_that_of_the_least_squares():
    random = np.random.default_rng(4)
    matrix, data = random.normal(size=(60, 30)), random.normal(size=60)
    found = non_negative(matrix.T @ matrix, matrix.T @ data)
    np.testing.assert_allclose(found, optimize.nnls(matrix, data)[0], atol=1e-9)


@given(gaussians, st.lists(st.floats(-200, 200), min_size=6, max_size=6), st.booleans())
@settings(max_examples=60)
def test_any_step_leaves_a_gaussian_on_the_image(rows, change, by_moments):
    after = moved(rows, np.array(change), np.ones(SHAPE, bool), by_moments)
    assert after[0, 0] > 0
    assert principal_axes(after[:, 3:])[1] > 0
    assert (abs(after[0, 1:3] - CENTRE) <= CENTRE + 0.5).all()


def test_halves_have_nearly_the_visibilities_of_the_whole():
    rows = np.vstack([row(1, 36, 30, 6, 2, 0.5), row(1, 40, 33, 2, 2, 0)])
    halves = halved(rows, rows[:0], np.ones(SHAPE, bool), 3.0)
    assert len(halves) == 3
    np.testing.assert_allclose(analytic(halves, UV), analytic(rows, UV), atol=0.03)


def test_groups_hold_every_component_once():
    places = np.random.default_rng(5).uniform(5, 251, (400, 2))
    rows = np.vstack([row(1, x, y, 1, 1, 0) for x, y in places])
    plane = Observation(np.zeros((256, 256)), UV).plane(np.zeros((256, 256)))
    groups = divide(Instrument(plane, COVERAGE), rows[:300], rows[300:])
    assert max(len(group.members) for group in groups) <= 150
    assert sorted(np.vstack([group.members for group in groups])[:, 1]) == sorted(places[:300, 0])
    assert sorted(np.vstack([group.proposals for group in groups])[:, 1]) == sorted(places[300:, 0])


def test_the_best_pixels_are_those_of_a_plain_non_negative_fit():
    places = CENTRE + np.argwhere(np.ones((14, 12))) - 6
    sky = gaussian(SHAPE, 1, 35.4, 30.7, 0.6) + gaussian(SHAPE, 0.3, 41, 35, 1)
    observation, noise = Observation(sky, UV), 0.01 / np.sqrt(UV.shape[1])
    waves = np.exp(-2j * np.pi * (places - CENTRE) @ UV).T
    least = optimize.nnls(np.vstack([waves.real, waves.imag]), np.r_[observation.vis.real, observation.vis.imag])[1]
    chosen, fluxes = best_pixels(places, dirty(observation.vis, UV, SHAPE)[tuple(places.T)] / noise, PSF)
    ours = np.linalg.norm(observation.vis - waves[:, chosen] @ fluxes * noise)
    assert fluxes.min() > 0
    assert (ours**2 - least**2) / 0.01**2 == pytest.approx(0, abs=5)  # chi-squared


def test_wide_gaussians_meet_a_dirty_image_on_fewer_pixels():
    image = dirty(np.random.default_rng(0).normal(size=(UV.shape[1], 2)) @ [1, 1j], UV, SHAPE)
    rows = np.vstack([SEVERAL, row(1, 37.2, 31.4, 6, 4, 0.7), row(1, 35.5, 30.1, 6.5, 6, 0)])
    assert CANVAS.dots_with_dirty(rows, image) == pytest.approx(CANVAS.dots(rows, image), abs=1e-4 * image.std())
