"""The sky and the gains from one likelihood. Lengths are in fringes of about the longest baseline."""

import dataclasses

import numpy as np
import pytest

from casa_dobclean.calibrate import search
from casa_dobclean.calibrate.intervals import stretches
from casa_dobclean.calibrate.likelihood import Likelihood
from casa_dobclean.calibrate.search import fit_jointly
from casa_dobclean.calibrate.starting_model import LogNormalField, StartingModel
from casa_dobclean.calibrate.tracks import condensed, site_limit
from casa_dobclean.core.arrays import numbered
from casa_dobclean.core.visibilities import Visibilities

TRIPLE = [(0.5, 0, 0, 0.15), (0.3, 0.9, 0.3, 0.2), (0.2, 0.2, -0.8, 0.15)]  # flux, east, north, σ
AXIS = (np.arange(128) - 64) / 8


def transform(parts, u, v):
    return sum(f * np.exp(2j * np.pi * (u * x + v * y) - 2 * (np.pi * s) ** 2 * (u**2 + v**2)) for f, x, y, s in parts)


def observe(parts, stations=6, times=10, step=1800.0, lasting=1, turns=1.0, noise=0.003, twin=False):
    """The gains last for `lasting` times. With `twin`, the last two stations share a site."""
    random = np.random.default_rng(4)
    places = np.sqrt(np.linspace(0.1, 1, stations)) * np.exp(2.4j * np.arange(stations)) / 1.8
    if twin:
        places[-1] = places[-2] + 1e-4
    pairs = np.transpose(np.triu_indices(stations, 1))
    moment, (first, second) = np.repeat(np.arange(times), len(pairs)), np.tile(pairs, (times, 1)).T
    baseline = (places[second] - places[first]) * np.exp(7.3e-5j * step * moment)
    gains = np.exp(0.1 * random.normal(size=(times, stations)) + 2j * np.pi * turns * random.random((times, stations)))
    gains = gains[np.arange(times) // lasting]
    vis = transform(parts, baseline.real, baseline.imag) * gains[moment, first] * gains[moment, second].conj()
    vis, ones = vis + random.normal(0, noise, (len(vis), 2)) @ [1, 1j], np.ones(len(vis), int)
    weight, time = ones / noise**2, step * moment
    stretch = moment if lasting == 1 else stretches(time, ones, numbered(first, second), vis, weight)
    labels = {"first": first, "second": second, "time": time, "scan": stretch, "stations": ["S"] * stations}
    return Visibilities.of(baseline.real, v=baseline.imag, vis=vis, weight=weight, frequency=1e9 * ones, **labels)


def as_sketch(parts, fringe):
    sky = StartingModel(LogNormalField.drawn(0, 8, 0.2, 1.0, 1e-12, 0.3))
    for flux, *lengths in parts:
        sky = sky.with_knot(flux, *np.divide(lengths, fringe))
    return sky


@pytest.fixture
def sketch():
    return StartingModel(LogNormalField.drawn(1, 12, 0.2, 4.0, 1.0, 0.4)).with_knot(0.2, 3.0, -1.0, 0.2)


def test_derivatives_are_the_slopes_of_the_visibilities(sketch):
    random = np.random.default_rng(0)
    u, v = random.uniform(-1, 1, (2, 30))
    step = 1e-4 * random.normal(size=len(sketch.parameters))
    change = sketch.moved(step).visibilities(u, v) - sketch.moved(-step).visibilities(u, v)
    assert np.allclose(sketch.derivatives(u, v) @ (2 * step), change, rtol=1e-3, atol=1e-8)


def test_mirror_image_has_the_conjugate_visibilities(sketch):
    u, v = np.random.default_rng(0).uniform(-1, 1, (2, 30))
    assert np.allclose(sketch.mirrored().visibilities(u, v), sketch.visibilities(u, v).conj(), atol=1e-6)


def test_drawn_sky_gives_the_fitted_visibilities_by_the_plain_sum(sketch):
    u, v = np.random.default_rng(0).uniform(-0.9, 0.9, (2, 30))
    image = search.on_grid(sketch, (128, 128), np.array([-1, 1]) / 8, np.array([0.3, -0.5]))
    plain = np.einsum(
        "xy,px,py->p", image, np.exp(-2j * np.pi * np.outer(u, AXIS)), np.exp(2j * np.pi * np.outer(v, AXIS))
    )
    assert np.allclose(plain, sketch.visibilities(u, v) * np.exp(2j * np.pi * (0.3 * u - 0.5 * v)), atol=1e-3)


def test_slope_and_curvature_are_those_of_the_cost_once_the_gains_have_followed(sketch):
    tracks = observe([(1.0, 0, 0, 0.1)])
    tracks = dataclasses.replace(tracks, vis=sketch.visibilities(tracks.u, tracks.v))
    fit = Likelihood(tracks, 0.1, floor=0.02).at(sketch)
    step = 1e-3 * np.random.default_rng(0).normal(size=len(fit.parameters))
    ahead, behind = fit.moved(step).cost, fit.moved(-step).cost
    assert (ahead + behind) / 2 - fit.cost == pytest.approx(step @ fit.curvature @ step, rel=0.01)
    fit = fit.moved(30 * step)
    assert (fit.moved(-step).cost - fit.moved(step).cost) / 4 == pytest.approx(fit.downhill @ step, rel=0.01)


def test_stretches_end_where_the_gains_jump():
    tracks = observe(TRIPLE, times=40, step=60.0, lasting=10)
    assert np.array_equal(tracks.scan, tracks.time // 600)


def test_averaging_keeps_the_amplitudes_when_every_integration_has_its_own_phases():
    tracks = observe([(1.0, 0, 0, 0.0)], times=40, step=10.0, noise=0.2)
    averaged = condensed(dataclasses.replace(tracks, scan=0 * tracks.scan), 1000)
    assert len(averaged) == 15
    assert abs(averaged.vis).mean() == pytest.approx(1, abs=0.05)


def test_three_blobs_come_back_from_random_phases_without_the_flux_that_only_one_site_sees():
    tracks = observe([*TRIPLE, (1.0, 0, 0, 100)], stations=7, twin=True)
    fit = fit_jointly(tracks, field=4.0)
    truth = as_sketch(TRIPLE, fit.fringe)
    assert search.difference(fit.sky, truth) < 0.1 < 0.3 < search.difference(fit.sky, truth.mirrored())
    assert fit.sky.flux == pytest.approx(1.0, rel=0.1)
    assert fit.is_decided and not fit.has_position
    assert fit.site_limit == pytest.approx(site_limit(tracks.distance)) and fit.site_flux == pytest.approx(2.0, rel=0.1)


def test_far_companion_is_found_and_good_phases_keep_the_position():
    fit = fit_jointly(observe([(1.0, 1.0, -0.5, 0.1), (0.5, -6.0, 5.0, 0.15)], turns=0.05, step=1100.0), field=10.0)
    image = fit.image((128, 128), np.array([1, 1]) / 8)
    near = np.hypot(AXIS[:, None] + 6, AXIS - 5) < 1
    assert fit.has_position
    assert AXIS[list(np.unravel_index(image.argmax(), image.shape))] == pytest.approx([1.0, -0.5], abs=0.13)
    assert image[near].sum() == pytest.approx(0.5, rel=0.15)


def test_three_stations_do_not_decide():
    assert not fit_jointly(observe(TRIPLE, stations=3, times=4, noise=0.02), field=4.0).is_decided


def test_noise_and_a_single_baseline_give_no_sky():
    assert fit_jointly(observe([(1e-4, 0, 0, 0.1)]), field=4.0) is None
    assert fit_jointly(observe(TRIPLE, stations=2), field=4.0) is None
