"""Bands that each have their core at the centre, though it moves with frequency."""

from dataclasses import replace

import numpy as np
import pytest
from peers import CELL, plane
from simulation import VLBA, Source, simulate

from casa_dobclean import tdobclean

KNOTS = [(0.4, 16, 9, 3), (0.25, 27, 20, 5)]  # flux, and pixels east, north and across
CALL = {"imagename": "a", "imsize": 96, "cell": CELL, "deconvolver": "mtmfs", "nterms": 2, "reffreq": "13.5GHz"}


def band(frequency, core, knots):
    """`core` is how many pixels further down the jet it lies."""
    scale, (east, north) = (frequency / 13.5e9) ** -0.8, core * np.array([0.8, 0.6])
    jet = [Source(flux * scale, (x - east) * CELL, (y - north) * CELL, size * CELL) for flux, x, y, size in knots]
    return simulate(f"{frequency:g}.ms", [Source(1.0), *jet], replace(VLBA, frequency=frequency, integration=1800.0))


def test_the_lower_band_is_moved_onto_the_thin_jet_of_the_higher():
    result = tdobclean(vis=[band(15e9, 0, KNOTS), band(12e9, 2, KNOTS)], **CALL)
    np.testing.assert_allclose(np.array(result["gains"]["shifts"]) / CELL, [[0, 0], [1.6, 1.2]], atol=0.15)
    assert plane("a.alpha")[[32, 33, 31], [57, 56, 58]] == pytest.approx(-0.8, abs=0.2)


def test_a_bare_core_is_left_where_it_is():
    result = tdobclean(vis=[band(15e9, 0, []), band(12e9, 2, [])], **CALL | {"imsize": 48})
    assert [finding["code"] for finding in result["findings"]] == ["bands-not-aligned"]
    assert not np.any(result["gains"]["shifts"])
