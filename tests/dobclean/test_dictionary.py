"""The mathematics of the two dictionaries."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special
from toy import annuli

from casa_dobclean.dobclean.dictionary import MOST_ATOMS, Disc, build_dictionary, widths_from_gaps

KX, KY = np.meshgrid(*[np.linspace(-0.5, 0.5, 101) + 1e-4] * 2, indexing="ij")
dictionaries = st.builds(
    lambda first, ratios, nangles, angle: build_dictionary(first * np.cumprod([1, *ratios]), nangles, angle),
    st.floats(2.1, 5),
    st.lists(st.floats(1.1, 2.5), min_size=1, max_size=4),
    st.integers(1, 6),
    st.floats(-3, 3),
)
quick = settings(max_examples=20)


@quick
@given(dictionaries)
def test_atoms_add_up_to_the_finest_scale(dictionary):
    radius = np.hypot(KX, KY) * dictionary.widths[0]
    dob = sum(atom.weight * atom.dob_spectrum(KX, KY) for atom in dictionary.atoms)
    dog = sum(atom.weight * atom.dog_spectrum(KX, KY) for atom in dictionary.atoms)
    np.testing.assert_allclose(dob, radius <= 1, atol=1e-12)
    np.testing.assert_allclose(dog, np.exp(-2 * (np.pi * 0.2523 * radius) ** 2), atol=1e-12)


@quick
@given(dictionaries)
def test_rings_are_orthogonal(dictionary):
    spectra = [(atom.scale, atom.dob_spectrum(KX, KY)) for atom in dictionary.atoms]
    assert any(spectrum.any() for _, spectrum in spectra)
    for (scale, spectrum), (other_scale, other) in itertools.combinations(spectra, 2):
        assert scale == other_scale or abs(spectrum * other).max() < 1e-12


@quick
@given(dictionaries)
def test_only_the_last_atom_holds_flux(dictionary):
    origin = np.zeros(1)
    expected = [0] * (len(dictionary.atoms) - 1) + [1]
    assert [atom.dob_spectrum(origin, origin)[0] for atom in dictionary.atoms] == pytest.approx(expected, abs=1e-12)
    assert [atom.dog_spectrum(origin, origin)[0] for atom in dictionary.atoms] == pytest.approx(expected, abs=1e-12)


def test_atoms_of_a_ring_have_one_norm():
    norms = [np.linalg.norm(atom.dog_spectrum(KX, KY)) for atom in build_dictionary([6, 11], 4, 0.3).atoms[:-1]]
    assert norms == pytest.approx([norms[0]] * 5, rel=1e-3)


@pytest.mark.parametrize("radius", [0.05, 0.3])
def test_gaussian_width_maximises_the_correlation_with_the_bessel_function(radius):
    def correlation(sigma):
        def product(r):
            return special.j1(2 * np.pi * radius * r) * np.exp(-(r**2) / (2 * sigma**2))

        return integrate.quad(product, 0, 10 * sigma)[0] / sigma  # a Gaussian's norm goes as its width

    best = optimize.minimize_scalar(lambda sigma: -correlation(sigma), bounds=(0.05 / radius, 1 / radius)).x
    assert np.sqrt(Disc(radius, radius).covariance[0]) == pytest.approx(best, rel=1e-3)


def test_directions_start_at_the_beam_and_span_half_a_turn():
    atoms = build_dictionary([4, 8], 4, np.radians(30)).atoms[:4]
    for atom, expected in zip(atoms, [30, 75, 120, 165], strict=True):
        xx, xy, yy = atom.terms[1][1].covariance
        west, north = np.linalg.eigh([[xx, xy], [xy, yy]])[1][:, 1]
        assert np.degrees(np.arctan2(-west, north)) % 180 == pytest.approx(expected)


def test_widths_cut_at_both_sides_of_each_gap():
    uv = annuli((0.01, 0.04), (0.07, 0.1), (0.18, 0.25))
    radii = 1 / np.array(widths_from_gaps(uv, (256, 256), 4))
    for edge in (0.04, 0.07, 0.1, 0.18, 0.25):
        assert abs(radii / edge - 1).min() < 0.01


@quick
@given(st.integers(0, 1000), st.integers(2, 300), st.integers(1, 8))
def test_dictionary_stays_small_and_holds_every_baseline(seed, count, nangles):
    uv = 0.4 * np.random.default_rng(seed).uniform(-1, 1, (2, count)) ** 3
    widths = widths_from_gaps(uv, (512, 512), nangles)
    assert len(build_dictionary(widths, nangles, 0).atoms) <= MOST_ATOMS
    assert list(widths) == sorted(set(widths))
    assert 1 / widths[0] >= np.hypot(*uv).max()
