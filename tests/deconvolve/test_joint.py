"""Planes fitted together, against the same planes fitted alone, on skies made by direct Fourier sums."""

import dataclasses

import numpy as np
import pytest
from scipy import ndimage
from toy import Observation, annuli, deconvolve, dirty, gaussian, transform

from casa_dobclean.core.problem import Settings, State
from casa_dobclean.deconvolve.joint.shared_field import decompose, line_profiles, mixed
from casa_dobclean.deconvolve.joint.sharing import fit_together
from casa_dobclean.deconvolve.joint.stack import Blurrer, PriorRoot, boxes_around, channels_per_measurement, power_law
from casa_dobclean.deconvolve.refit import minor_cycle
from casa_dobclean.operators.hessian import VaryingHessian

SHAPE = (48, 48)
UV = annuli((0.004, 0.2), count=700)
NOISE = 0.01 / np.sqrt(700)  # Jy/beam


def alone(sky, seed, positive=False, mask=None):
    observed, settings, state = Observation(sky, UV, seed=seed), Settings(positive=positive), State()
    model = np.zeros(SHAPE)
    for _ in range(8):
        step = minor_cycle(observed.plane(model, mask), settings, state)
        model, state = step.model, step.state
        if step.stop:
            break
    return observed.plane(model, mask), settings, state


def both_ways(skies, mask=None):
    """The models alone and together, in the order of `skies`, a dictionary by Stokes parameter and channel."""
    posed = {label: alone(sky, seed, mask=mask) for seed, (label, sky) in enumerate(skies.items())}
    steps = fit_together(posed)
    apart = {label: plane.model for label, (plane, _, _) in posed.items()}
    together = apart | {label: step.model for label, step in steps.items()}
    return np.array(list(apart.values())), np.array(list(together.values()))


def as_cube(cube):
    return {("I", channel): sky for channel, sky in enumerate(cube)}


def error(model, truth):
    return np.linalg.norm(model - truth) / np.linalg.norm(truth)


def clouds(flux):
    mottle = ndimage.gaussian_filter(np.random.default_rng(4).normal(size=SHAPE), 1.5)
    sky = gaussian(SHAPE, 1, 24, 24, 5) * np.exp(0.7 * mottle / mottle.std())
    return flux * sky / sky.sum()


def rotating_disc(flux, channels):
    velocity = 5.5 + 2 * np.tanh((np.arange(SHAPE[0])[:, None] - 24) / 6)
    return clouds(flux) * np.exp(-0.5 * ((np.arange(channels)[:, None, None] - velocity) / 1.5) ** 2)


@pytest.fixture(scope="module")
def galaxy():
    """With a maser in channel 5, and no line in the last three."""
    cube = rotating_disc(0.1, 17)
    cube[14:] = 0
    cube[5] += gaussian(SHAPE, 0.03, 9.3, 37.6, 0.6)
    return cube, *both_ways(as_cube(cube))


def test_channels_gain_from_their_neighbours(galaxy):
    cube, apart, together = (each[:, 14:, :34] for each in galaxy)
    assert error(together, cube) < 0.85 * error(apart, cube)
    assert together.sum() == pytest.approx(cube.sum(), rel=0.04)


def test_a_maser_stays_in_its_one_channel(galaxy):
    cube, apart, together = (each[:, 5:14, 33:43] for each in galaxy)
    assert error(together[5], cube[5]) < 1.05 * error(apart[5], cube[5])
    assert abs(together[[4, 6]].sum(axis=(1, 2))).max() < NOISE


def test_line_free_channels_stay_empty(galaxy):
    assert not galaxy[2][14:].any()


def test_a_sharp_absorption_line_keeps_its_depth():
    spectrum = np.array([1, 1, 1, 1, 0, 1, 1, 1, 0.4, 1, 1, 1])
    cube = spectrum[:, None, None] * gaussian(SHAPE, 0.04, 22, 25, 2.5)
    apart, together = both_ways(as_cube(cube))
    assert together.sum(axis=(1, 2)) == pytest.approx(0.04 * spectrum, abs=0.003)
    for channel in (4, 8):
        assert np.linalg.norm((together - cube)[channel]) < 1.1 * np.linalg.norm((apart - cube)[channel]) + 0.1 * NOISE


def test_the_gap_between_two_lines_is_not_bridged():
    spectrum = 0.5 + 0.5 * np.sin(np.arange(28) / 3)
    together = both_ways(as_cube(spectrum[:, None, None] * gaussian(SHAPE, 25 * NOISE, 22, 25, 2.5)))[1]
    assert abs(together[13:16].sum(axis=(1, 2))).mean() < 2 * NOISE


def test_a_smooth_sky_is_not_roughened():
    cube = gaussian(SHAPE, 0.1, 22, 25, 3) * np.exp(-0.5 * ((np.arange(12)[:, None, None] - 5) / 3) ** 2)
    apart, together = both_ways(as_cube(cube))
    assert error(together, cube) < error(apart, cube)


def test_a_line_too_faint_for_any_one_channel_is_found():
    cube = np.ones((16, 1, 1)) * gaussian(SHAPE, 3.5 * NOISE, 30, 20, 1.5)
    apart, together = both_ways(as_cube(cube))
    assert apart.sum() < 0.3 * cube.sum()
    assert together.sum() == pytest.approx(cube.sum(), rel=0.4)


def test_noise_alone_gives_nothing():
    assert not both_ways(as_cube(np.zeros((12, *SHAPE))))[1].any()


def test_nothing_is_found_off_the_mask():
    cube = np.ones((10, 1, 1)) * (gaussian(SHAPE, 0.01, 12, 24, 1.5) + gaussian(SHAPE, 4 * NOISE, 38, 24, 1.5))
    together = both_ways(as_cube(cube), np.indices(SHAPE)[0] < 24)[1]
    assert together[:, :24].sum() == pytest.approx(0.1, rel=0.1)
    assert abs(together[:, 30:]).sum() < 0.1 * NOISE


def test_a_missing_channel_is_bridged_and_a_positive_model_stays_positive():
    posed = {("I", c): alone(sky, c, positive=True) for c, sky in enumerate(rotating_disc(0.05, 9)) if c != 5}
    steps = fit_together(posed)
    assert {("I", 4), ("I", 6)} <= set(steps) <= set(posed)
    assert min(step.model.min() for step in steps.values()) >= 0


def test_polarisation_follows_total_intensity_and_is_found_without_it():
    total = clouds(3.0)
    linear = 0.03 * total * np.exp(1j * np.arange(SHAPE[0])[:, None] / 8) + gaussian(SHAPE, 0.01, 6, 41, 1.2)
    apart, together = both_ways({("I", 0): total, ("Q", 0): linear.real, ("U", 0): linear.imag, ("V", 0): 0 * total})
    before, after = (models[1] + 1j * models[2] for models in (apart, together))
    assert error(after, linear) < 0.75 * error(before, linear)
    assert after[:12, 35:].sum() == pytest.approx(0.01, abs=6 * NOISE)
    assert np.array_equal(together[0], apart[0])
    assert not together[3].any()


def test_polarisation_that_is_finer_than_total_intensity_still_fits_the_data():
    total = gaussian(SHAPE, 3.0, 24, 24, 5)
    q = 0.2 * total * np.sin(np.arange(SHAPE[0])[:, None] * 0.8)
    posed = {("I", 0): alone(total, 0), ("Q", 0): alone(q, 1)}
    step = fit_together(posed).get(("Q", 0))
    model = step.model if step else posed["Q", 0][0].model
    assert Observation(q, UV, seed=1).chi2(model) < 1.1
    assert error(model, q) < 1.2 * error(posed["Q", 0][0].model, q)


def test_the_planes_that_it_is_given_are_left_as_they_were():
    posed = {("I", c): alone(gaussian(SHAPE, 0.02, 24, 24, 3), c) for c in range(4)}
    before = [dataclasses.replace(plane, model=plane.model.copy()) for plane, _, _ in posed.values()]
    assert fit_together(posed)
    assert all(np.array_equal(old.model, new.model) for old, (new, _, _) in zip(before, posed.values(), strict=True))


def test_the_blur_of_a_box_is_the_direct_sum():
    psf = Observation(np.zeros(SHAPE), UV).psf
    images = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(2, 30, 21)), (0, 1, 1))
    direct = np.array([dirty(transform(image, UV), UV, image.shape) for image in images])
    assert error(Blurrer([psf], (30, 21), 0.2)(images), direct) < 3e-3


@pytest.mark.parametrize("shape", [(12, 10), (9, 15)])
def test_colouring_and_its_transpose_are_a_pair_that_keeps_the_variance(shape):
    colouring, random = PriorRoot(shape, power_law(shape, 0.1, 1.5)), np.random.default_rng(0)
    field, white = (random.normal(size=size).astype(np.float32) for size in (shape, colouring.white_shape))
    assert np.vdot(colouring(white), field) == pytest.approx(np.vdot(white, colouring.transposed(field)), rel=1e-4)
    point = np.zeros(shape, np.float32)
    point[3, 4] = 1
    assert colouring(colouring.transposed(point))[3, 4] == pytest.approx(1, rel=1e-4)


def test_a_spectrum_is_split_into_continuum_and_a_narrow_line():
    profiles, spectrum = line_profiles(20), np.full(20, 100, np.float32)
    spectrum[7] -= 30
    lines = decompose(spectrum.reshape(1, 20, 1, 1), profiles, 1.0)
    assert mixed(profiles, lines).ravel() == pytest.approx(spectrum, abs=2)
    assert lines.ravel()[:20] == pytest.approx(spectrum - 100, abs=4)


def test_smoothed_channels_count_as_fewer_measurements():
    white = np.random.default_rng(0).normal(size=(1, 14, 40, 40))
    hanning = white[:, :-2] + 2 * white[:, 1:-1] + white[:, 2:]
    assert channels_per_measurement(white) == pytest.approx(1, abs=0.06)
    assert channels_per_measurement(hanning) == pytest.approx(8 / 3, rel=0.05)


def test_boxes_hold_everything_and_do_not_overlap():
    lit = np.random.default_rng(2).random((90, 70)) > 0.998
    count = np.zeros(lit.shape, int)
    for box in boxes_around(lit, 3):
        count[box] += 1
    assert count.max() == 1
    assert count[ndimage.maximum_filter(lit, 7)].all()
    assert not count.all()


@pytest.mark.parametrize("leakage", [0, 0.05])
def test_bright_polarisation_stays_on_a_ring_that_few_baselines_see(leakage):
    x, y = np.indices(SHAPE) - 24
    ring = np.exp(-((np.hypot(x, y) - 8) ** 2) / 8)
    ring /= ring.sum()
    linear, uv = 0.2 * ring * np.exp(2j * np.arctan2(y, x)), annuli((0.01, 0.03), (0.06, 0.11), count=60)
    leaked = leakage * transform(ring, uv) * (np.random.default_rng(0).normal(size=(60, 2)) @ [1, 1j])
    posed = {("I", 0): (Observation(ring, uv, 3e-4).plane(ring), Settings(), State())}
    for name, sky, errors in (("Q", linear.real, leaked), ("U", linear.imag, 1j * leaked)):
        observed = Observation(sky, uv, 3e-4, seed=ord(name))
        observed.vis += errors
        step = deconvolve(observed, positive=False)
        posed[name, 0] = observed.plane(step.model), Settings(positive=False), step.state
    steps = fit_together(posed)
    found = steps["Q", 0].model + 1j * steps["U", 0].model
    assert abs(found)[abs(found) > ring].sum() < 0.01 * abs(found).sum()
    assert error(found, linear) < 0.1 + 5 * leakage


def test_a_mosaic_is_fitted_through_its_own_hessian():
    gain = 0.4 + 1.2 * np.indices(SHAPE)[0] / SHAPE[0]  # far from what the one PSF says
    cube, posed, dirty_of = rotating_disc(0.1, 8), {}, Observation(np.zeros(SHAPE), UV).plane(np.zeros(SHAPE)).hessian
    hessian = VaryingHessian(dirty_of.psfs[0], lambda sky: gain * dirty_of(gain * sky))
    for channel, sky in enumerate(cube):
        plane, settings, state = alone(gain * sky, channel)
        plane = dataclasses.replace(plane, model=plane.model / gain, residual=gain * plane.residual, hessian=hessian)
        posed["I", channel] = plane, settings, state
    steps = fit_together(posed)
    apart = np.array([plane.model for plane, _, _ in posed.values()])
    together = np.array([steps[label].model if label in steps else posed[label][0].model for label in posed])
    assert error(together, cube) < 0.9 * error(apart, cube)
