"""Gains against a known sky: a point of 1 Jy."""

import numpy as np
import pytest
from scipy import optimize

from casa_dobclean.calibrate import stations
from casa_dobclean.calibrate.gains import GainSums
from casa_dobclean.calibrate.solving import solve_gains

STATIONS, TIMES, SCAN = 8, 36, 9


def random_gains(seed, lasting=1, amplitude=0.0, phase=np.pi):
    """[time, station]"""
    logs = np.random.default_rng(seed).normal(size=(TIMES, STATIONS, 2)) @ [amplitude, 1j * phase]
    return np.exp(logs[np.arange(TIMES) // lasting])


def sums_of(*windows):
    """Each window is its gains, its flux and its noise."""
    pairs, pieces = np.transpose(np.triu_indices(STATIONS, 1)), []
    moment, (first, second) = np.repeat(np.arange(TIMES), len(pairs)), np.tile(pairs, (TIMES, 1)).T
    ones = np.ones(len(moment), int)
    for number, (gains, flux, noise) in enumerate(windows):
        vis = flux * gains[moment, first] * gains[moment, second].conj()
        vis = vis + np.random.default_rng(number).normal(0, noise, (len(vis), 2)) @ [1, 1j]
        weight, none = ones / noise**2, 0 * ones
        sums = weight * vis, weight, weight * abs(vis) ** 2, ones, weight, weight * vis, weight + 0j
        labels = first, second, none, number * ones, none, 10.0 * moment, moment // SCAN, none
        pieces.append(GainSums(*sums, *[1.0 * ones] * 3, none, number * ones, *labels))
    return GainSums.join(pieces)


def left_over(solution, window, gains):
    """What the errors that remain multiply the window's visibilities by, on average."""
    own = solution.gains.window == window
    ratio = gains / np.exp(solution.gains.log_amplitude + 1j * solution.gains.phase)[own, 0]
    first, second = np.triu_indices(STATIONS, 1)
    return np.mean(ratio[:, first] * ratio[:, second].conj()).real


def test_phases_and_amplitudes_are_those_of_a_general_minimiser():
    sums = sums_of((random_gains(1, amplitude=0.2), 1, 0.3))
    own = sums.time == 0
    layout = stations.SolutionIntervals(sums.window[own], sums.first[own], sums.second[own], STATIONS)
    cross, power = sums.cross[own], sums.power[own]

    def cost(gains):
        factor = layout.on_points(gains[None])
        return np.sum(power * abs(factor) ** 2 - 2 * (cross * factor.conj()).real)

    turn = stations.solve_phases(layout.matrices(cross))[0]
    starts = np.random.default_rng(0).uniform(-3, 3, (3, STATIONS))
    assert cost(turn) == pytest.approx(min(optimize.minimize(lambda x: cost(np.exp(1j * x)), x).fun for x in starts))
    logs = stations.solve_amplitudes(
        layout.matrices((cross / layout.on_points(turn[None])).real), layout.matrices(power), 0.1
    )
    plain = optimize.minimize(lambda x: cost(turn * np.exp(x)) + np.sum((x / 0.1) ** 2), np.zeros(STATIONS))
    assert logs[0] == pytest.approx(plain.x, abs=1e-3)


@pytest.mark.parametrize(("lasting", "interval"), [(1, "int"), (SCAN, "inf")])
def test_the_interval_is_as_long_as_the_gains_last(lasting, interval):
    gains = random_gains(1, lasting, amplitude=0.1)
    solution = solve_gains(sums_of((gains, 1, 0.05)), 1.0, "auto", "auto", by_hand=True)
    assert solution.intervals == (interval, interval)
    assert solution.chi2 / (solution.count - solution.parameters) == pytest.approx(1, abs=0.1)


def test_perfect_gains_and_a_faint_source_are_left_alone():
    assert solve_gains(sums_of((random_gains(1, phase=0), 1, 0.3)), 1.0, "auto", "auto", True).parameters == 0
    faint = solve_gains(sums_of((random_gains(1, phase=0.5), 1, 5.0)), 1.0, "auto", "auto", True)
    assert faint.parameters == 0
    assert faint.snr == pytest.approx(np.sqrt(SCAN * (STATIONS - 1)) / 5)


def test_windows_too_weak_alone_are_combined_across_their_offsets():
    gains = [random_gains(1) * random_gains(2 + window, TIMES) for window in range(8)]
    solution = solve_gains(sums_of(*((each, 1, 1.2) for each in gains)), 1.0, "auto", "", by_hand=True)
    assert min(left_over(solution, window, each) for window, each in enumerate(gains)) > 0.93
    assert solution.parameters < 1.3 * TIMES * STATIONS


def test_strong_windows_get_their_own_gains_and_keep_the_spectrum():
    gains = [random_gains(window, amplitude=0.05) for window in range(3)]
    windows = [(each, flux, 0.02) for each, flux in zip(gains, (2.0, 1.0, 0.5), strict=True)]
    solution = solve_gains(sums_of(*windows), 1.0, "int", "int", by_hand=True)
    assert [left_over(solution, window, each) for window, each in enumerate(gains)] == pytest.approx([1] * 3, abs=0.02)
