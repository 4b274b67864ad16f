"""Post-processing, on arrays."""

import numpy as np
import pytest
from toy import Observation, annuli, gaussian, transform

from casa_dobclean.core.problem import State
from casa_dobclean.dobclean.dictionary import build_dictionary
from casa_dobclean.dobclean.postprocessing import (
    MEASURED,
    clip_and_blur,
    hogbom,
    measured_share,
    missing_scales,
    split_by_scale,
)

SHAPE = (96, 81)
DICTIONARY = build_dictionary([4, 6, 10, 20], 4, 0.0)
GAPPED = annuli((0.0, 0.09), (0.177, 0.25), count=4000)  # nothing in the second ring


def test_atoms_in_a_gap_are_the_unmeasured_ones():
    for atom in DICTIONARY.atoms:
        assert (measured_share(atom, GAPPED, SHAPE) < MEASURED) == (atom.scale == 1)


def test_coverage_is_the_root_of_the_sampled_share_whatever_the_weights():
    every_cell = np.array(np.meshgrid(np.fft.fftfreq(96), np.fft.fftfreq(81))).reshape(2, -1)
    two_quadrants = every_cell[:, every_cell.prod(axis=0) > 0]
    atom = DICTIONARY.atoms[0]
    assert measured_share(atom, every_cell, SHAPE) == 1
    assert measured_share(atom, np.tile(two_quadrants, 3), SHAPE) == pytest.approx(0.5**0.5, abs=0.03)


def test_scales_add_up_to_the_model_and_part_its_sizes():
    model = gaussian(SHAPE, 1, 25, 40, 1.0) + gaussian(SHAPE, 1, 65, 40, 7.0)
    parts = list(split_by_scale(model, DICTIONARY))
    np.testing.assert_allclose(sum(parts), model, atol=1e-6 * model.max())
    assert parts[1][25, 40] > 30 * abs(parts[1][65, 40])
    assert parts[-1][65, 40] > 0.5 * model[65, 40]


def test_filling_restores_the_gap_of_a_compact_source():
    truth = gaussian(SHAPE, 1, 52, 37, 1.0)
    radius = np.hypot(np.fft.fftfreq(96)[:, None], np.fft.fftfreq(81))
    holed = np.fft.ifft2(np.fft.fft2(truth) * ((radius < 1 / 10) | (radius > 1 / 6))).real
    addition = missing_scales(holed, DICTIONARY, GAPPED)
    gap = annuli((0.11, 0.155), count=200)
    errors = [abs(transform(holed + fraction * addition - truth, gap)).mean() for fraction in (0, 0.5, 1)]
    assert errors[2] < errors[1] < 0.9 * errors[0]
    assert np.unravel_index(addition.argmax(), SHAPE) == (52, 37)
    assert abs(addition.sum()) < 0.01  # only what falls off the image
    assert abs(missing_scales(truth, DICTIONARY, GAPPED)).max() < 0.2 * addition.max()


def test_nothing_is_filled_without_a_gap_or_beyond_the_last_baseline():
    for outer in (0.25, 0.15):
        assert not missing_scales(gaussian(SHAPE, 1, 52, 37, 1.0), DICTIONARY, annuli((0, outer), count=4000)).any()


def test_clip_and_blur_treat_pixels_and_components_alike():
    model = gaussian(SHAPE, 1, 30, 40, 2.0) + gaussian(SHAPE, 1e-4, 70, 20, 2.0)
    rows = np.array([[1, 30, 40, 4, 0, 4], [1e-4, 70, 20, 4, 0, 4]])
    blur = np.array([[5.0, -2.0], [-2.0, 3.0]])
    (image,), state = clip_and_blur([model], State(rows), 2e-4, blur)
    np.testing.assert_allclose(state.components, [[1, 30, 40, 9, -2, 7]])
    offsets = np.indices(SHAPE).reshape(2, -1)
    np.testing.assert_allclose(np.cov(offsets, aweights=image.ravel(), ddof=0), [[9, -2], [-2, 7]], atol=0.02)
    assert image[60:].max() < 1e-12
    assert image.min() >= 0


@pytest.mark.parametrize(("positive", "negative_flux"), [(True, 0.0), (False, -0.5)])
def test_hogbom_finds_points_inside_the_mask_only(positive, negative_flux):
    sky, mask = np.zeros(SHAPE), np.ones(SHAPE, bool)
    sky[20, 60], sky[70, 15], sky[90, 70], mask[85:] = 1.0, -0.5, 0.05, False
    observation = Observation(sky, annuli((0, 0.45), count=4000), noise=1e-3)
    model = hogbom(observation.plane(np.zeros(SHAPE), mask), 25, 0.5, positive)
    assert model[20, 60] == pytest.approx(1.0, abs=0.03)
    assert model[70, 15] == pytest.approx(negative_flux, abs=0.03)
    assert not model[~mask].any()
