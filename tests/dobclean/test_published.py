"""The minor cycle of refit=False."""

from dataclasses import replace

import numpy as np
import pytest
from toy import Observation, annuli, dirty, gaussian, transform

from casa_dobclean.core.problem import Ending, Settings, State
from casa_dobclean.deconvolve.refit import minor_cycle
from casa_dobclean.dobclean.cycle import Descent, select
from casa_dobclean.dobclean.dictionary import build_dictionary
from casa_dobclean.dobclean.selection import PlacedAtom, build_rings
from casa_dobclean.operators.hessian import Convolver

SHAPE = (64, 57)
EVERYWHERE = np.ones(SHAPE, bool)
SKY = gaussian(SHAPE, 1.0, 30, 34, 1.8) + gaussian(SHAPE, 0.6, 38, 20, 4.0)
UV = annuli((0.005, 0.08), (0.12, 0.2))
DICTIONARY = build_dictionary([4.5, 8, 15], 4, 0.4)
PUBLISHED = Settings(refit=False)


@pytest.fixture(scope="module")
def observation():
    return Observation(SKY, UV, noise=0.03)


@pytest.fixture(scope="module")
def full_coverage():
    point = np.zeros((2 * SHAPE[0], 2 * SHAPE[1]))
    point[SHAPE] = 1
    convolver = Convolver(point, SHAPE)
    return convolver, build_rings(DICTIONARY, convolver, EVERYWHERE)


def deconvolve(observation, settings=PUBLISHED, mask=None, model=None):
    """The last step, and chi-squared at the start and after each cycle."""
    model, state = np.zeros(SHAPE) if model is None else model, State()
    misfits = [observation.chi2(model)]
    for _ in range(40):
        step = minor_cycle(observation.plane(model, mask), settings, state)
        model, state = step.model, State.from_dict(step.state.to_dict())
        misfits.append(observation.chi2(model))
        if step.stop:
            return step, misfits
    raise AssertionError("it did not stop")


def atom_image(spectrum, convolver, x, y):
    return convolver.image(spectrum * np.exp(-2j * np.pi * (convolver.kx * x + convolver.ky * y)))


@pytest.mark.parametrize("atom", [atom for atom in DICTIONARY.atoms if atom.direction != 4])
def test_injected_atom_is_found_at_its_scale_angle_and_pixel(atom, full_coverage):
    convolver, rings = full_coverage
    # Wide rings are sampled every second and every fourth pixel or so; (32, 30) is near a sample of each.
    image = 3 * atom_image(atom.dob_spectrum(convolver.kx, convolver.ky), convolver, 32, 30)
    bands = [ring.bands(convolver.spectrum(image)) for ring in rings]
    ((ring, (found,)),) = select(rings, bands, 1e-9, gain=1.0, most=1).items()
    assert ring.atoms[found.direction] == atom
    assert np.hypot(found.x - 32, found.y - 30) <= atom.scale
    assert found.amplitude == pytest.approx(3, rel=0.2)  # less what the image's edge cuts off


def test_rule_prefers_the_larger_coefficient_not_the_higher_peak(full_coverage):
    convolver, rings = full_coverage
    fine, wide = (DICTIONARY.atoms[index].dob_spectrum(convolver.kx, convolver.ky) for index in (0, 5))
    fine, wide = atom_image(fine, convolver, 20, 20), 1.5 * atom_image(wide, convolver, 40, 36)
    assert fine.max() > wide.max()
    bands = [ring.bands(convolver.spectrum(fine + wide)) for ring in rings]
    assert list(select(rings, bands, 1e-9, gain=1.0, most=1)) == [rings[1]]


def test_bands_on_their_small_grids_equal_the_full_convolution(observation):
    convolver = Convolver(observation.psf, SHAPE)
    spectrum = convolver.spectrum(observation.plane(np.zeros(SHAPE)).residual)
    ring = build_rings(build_dictionary([8.01, 16], 4, 0.4), convolver, EVERYWHERE)[0]  # 64 by 60 samples of 128 by 120
    for atom, band in zip(ring.atoms, ring.bands(spectrum), strict=True):
        full = convolver.image(spectrum * atom.dob_spectrum(convolver.kx, convolver.ky))
        np.testing.assert_allclose(band, full[::2, ::2], atol=1e-5 * abs(full).max())


def test_dog_atoms_equal_their_sampled_gaussians(full_coverage):
    convolver, rings = full_coverage
    spectrum = np.zeros(convolver.transfer.shape, np.complex64)
    rings[1].add_dog([PlacedAtom(2, 20, 33, 1.5)], spectrum)
    offsets = np.moveaxis(np.indices(SHAPE), 0, -1) - [20, 33]
    expected = np.zeros(SHAPE)
    for factor, disc in rings[1].atoms[2].terms:
        xx, xy, yy = disc.covariance
        exponent = np.einsum("xyi,ij,xyj->xy", offsets, np.linalg.inv([[xx, xy], [xy, yy]]), offsets)
        expected += 1.5 * factor * np.exp(-exponent / 2) / (2 * np.pi * np.sqrt(xx * yy - xy**2))
    np.testing.assert_allclose(convolver.image(spectrum), expected, atol=1e-4 * expected.max())


@pytest.mark.parametrize("positive", [True, False])
def test_every_step_lowers_the_misfit_of_the_visibilities_by_what_it_says(observation, positive):
    plane = observation.plane(np.zeros(SHAPE))
    descent = Descent(plane, Convolver(plane.psf, SHAPE), positive)
    random, falls = np.random.default_rng(0), []
    for _ in range(10):
        before = observation.chi2(descent.model)
        proposals = [gaussian(SHAPE, *random.uniform([-9, 20, 15, 1], [9, 45, 40, 5])) for _ in range(3)]
        falls.append(descent.advance(proposals) / (2 * observation.noise**2))
        assert before - observation.chi2(descent.model) == pytest.approx(falls[-1], rel=1e-3, abs=1e-3)
    assert min(falls) >= 0 < max(falls)
    np.testing.assert_allclose(descent.residual, observation.plane(descent.model).residual, atol=1e-5)


def test_line_search_finds_the_exact_amplitude(observation):
    residual = dirty(transform(SKY, UV), UV, SHAPE)
    descent = Descent(
        replace(observation.plane(np.zeros(SHAPE)), residual=residual),
        Convolver(observation.psf, SHAPE),
        positive=False,
    )
    descent.advance([7 * SKY])
    np.testing.assert_allclose(descent.model, SKY, atol=1e-3 * SKY.max())


@pytest.mark.parametrize("gain", [0.1, 0.9])
def test_converges_unattended_to_a_positive_image_that_fits(observation, gain):
    step, misfits = deconvolve(observation, replace(PUBLISHED, gain=gain))
    assert step.stop is Ending.CONVERGED
    assert np.diff(misfits).max() <= 1e-6
    assert misfits[-1] < 1.1
    assert step.model.min() >= 0
    assert step.model.sum() == pytest.approx(SKY.sum(), rel=0.03)
    assert np.linalg.norm(step.model - SKY) < 0.15 * np.linalg.norm(SKY)


def test_signed_plane_keeps_its_negative_source():
    sky = gaussian(SHAPE, 1.0, 22, 34, 2.5) - gaussian(SHAPE, 0.7, 42, 20, 2.5)
    step, misfits = deconvolve(Observation(sky, UV, noise=0.03), replace(PUBLISHED, positive=False))
    assert misfits[-1] < 1.1
    assert step.model[32:52, 10:30].sum() == pytest.approx(-0.7, rel=0.1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("known_noise", [True, False])
def test_pure_noise_gives_an_empty_model(seed, known_noise):
    plane = Observation(np.zeros(SHAPE), UV, seed=seed).plane(np.zeros(SHAPE))
    step = minor_cycle(plane if known_noise else replace(plane, thermal_noise=0.0), PUBLISHED, State())
    assert (step.stop, step.changed, step.model.any()) == (Ending.CONVERGED, False, False)


def test_limits_stop_it_early(observation):
    step = minor_cycle(observation.plane(np.zeros(SHAPE)), replace(PUBLISHED, niter=7), State())
    assert (step.stop, step.iterations) == (Ending.NITER, 7)
    step, _ = deconvolve(observation, replace(PUBLISHED, threshold=0.05))
    assert step.stop is Ending.THRESHOLD
    assert 0.01 < abs(observation.plane(step.model).residual).max() < 0.05
    assert deconvolve(observation, replace(PUBLISHED, nsigma=6))[0].stop is Ending.NSIGMA


def test_mask_of_one_pixel_holds_every_component(observation):
    mask = np.zeros(SHAPE, bool)
    mask[31, 33] = True
    convolver = Convolver(observation.psf, SHAPE)
    spectrum = convolver.spectrum(observation.plane(np.zeros(SHAPE)).residual)
    for ring in build_rings(DICTIONARY, convolver, mask):
        found = ring.clean(ring.bands(spectrum), np.zeros(len(ring.atoms)), 0.5, 5)
        assert {(component.x, component.y) for component in found} == {(31, 33)}


@pytest.mark.parametrize("widths", [(300.0, 900.0), (0.5, 1.0), (7.0,)])
def test_unsuitable_widths_do_not_run_away(observation, widths):
    step, misfits = deconvolve(observation, replace(PUBLISHED, widths=widths))
    assert np.diff(misfits).max() <= 1e-6 * misfits[0]
    assert np.isfinite(step.model).all()


def test_wrong_start_model_is_undone(observation):
    step, misfits = deconvolve(observation, model=gaussian(SHAPE, 0.5, 12, 12, 2.0))
    assert misfits[-1] < 1.2
    assert step.model[4:20, 4:20].sum() < 0.02
