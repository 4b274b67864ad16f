"""Bands that each have their core at the centre, though it moves with frequency."""

from dataclasses import replace

import numpy as np
import pytest
from peers import CELL, plane
from simulation import VLBA, Source, simulate
from toy import gaussian

from casa_dobclean import tdobclean
from casa_dobclean.imaging.alignment import thin_shift

KNOTS = [(0.4, 16, 9, 3), (0.25, 27, 20, 5)]  # flux, and pixels east, north and across
CALL = {"imagename": "a", "imsize": 96, "cell": CELL, "deconvolver": "mtmfs", "nterms": 2, "reffreq": "13.5GHz"}


def band(frequency, core, knots):
    """`core` is how many pixels further down the jet it lies."""
    scale, (east, north) = (frequency / 13.5e9) ** -0.8, core * np.array([0.8, 0.6])
    jet = [Source(flux * scale, (x - east) * CELL, (y - north) * CELL, size * CELL) for flux, x, y, size in knots]
    return simulate(f"{frequency:g}.ms", [Source(1.0), *jet], replace(VLBA, frequency=frequency, integration=1800.0))


def test_the_lower_band_is_moved_onto_the_thin_jet_of_the_higher():
    vis = [band(15e9, 0, KNOTS), band(12e9, 2, KNOTS)]
    shifts = tdobclean(vis=vis, **CALL)["gains"]["shifts"]
    np.testing.assert_allclose(np.array(shifts) / CELL, [[0, 0], [1.6, 1.2]], atol=0.15)
    assert plane("a.alpha")[[32, 33, 31], [57, 56, 58]] == pytest.approx(-0.8, abs=0.2)

    left = plane("a.residual.tt0")
    assert tdobclean(vis=vis, niter=0, **CALL)["gains"]["shifts"] == shifts  # the finished model keeps its frame
    np.testing.assert_allclose(plane("a.residual.tt0"), left, atol=0.1 * left.std())


def test_a_bare_core_is_left_where_it_is():
    result = tdobclean(vis=[band(15e9, 0, []), band(12e9, 2, [])], **CALL | {"imsize": 48})
    assert [finding["code"] for finding in result["findings"]] == ["bands-not-aligned"]
    assert not np.any(result["gains"]["shifts"])


@pytest.mark.parametrize("seed", range(4))
def test_a_bright_core_beside_the_first_knot_does_not_pull_the_shift(seed):
    """The core is flat, and the jet steepens outwards. Both lie further down it in the lower band."""
    random, along, core_shift = np.random.default_rng(seed), np.array([0.9, 0.44]), 2.5
    jet = [(random.uniform(0.5, 2) / t, t, 1 + t / 15) for t in (random.uniform(10, 14), *random.uniform(15, 50, 2))]
    jet += [(0.5 / t**1.3, t, 1 + t / 9) for t in range(4, 60, 2)]

    def sky(is_low):
        parts = [(flux * 1.8 ** (is_low * (0.5 + t / 80)), t - is_low * core_shift, size) for flux, t, size in jet]
        return sum(gaussian((96, 96), flux, *(20 + t * along), size) for flux, t, size in [(1.5, 0, 1), *parts])

    found = thin_shift(sky(True), sky(False), np.array([[8.0, 1], [1, 17]]))
    assert found == pytest.approx(core_shift * along, abs=0.2)
