"""Rotation measures, and samples that lack a cross hand."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from peers import CELL, flux_near, plane
from simulation import LIGHT_SPEED, VLBA, Source, edit_table, frequencies, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.tools import open_image
from casa_dobclean.imaging.polarisation import faraday_peak

FULL = replace(VLBA, correlations="RR RL LR LL", integration=1800.0)
CALL = {"vis": "a.ms", "imagename": "a", "imsize": 48, "cell": CELL, "stokes": "IQUV"}
CORE = Source(1.0, quv=(0.1, 0, 0))


def rotated(setup, measure):
    """The angle is 0 in the middle of the band, so that U has a slope and no mean."""
    squares = (LIGHT_SPEED / frequencies(setup)) ** 2
    turn = np.exp(2j * measure * (squares - squares.mean()))
    parts = [Source(0, quv=(0.1, 0, 0), spectrum=turn.real), Source(0, quv=(0, 0.1, 0), spectrum=turn.imag)]
    return simulate("a.ms", [Source(1.0), *parts], setup)


@pytest.mark.parametrize(
    ("mode", "measure"), [({"specmode": "cube"}, 30_000), ({"deconvolver": "mtmfs", "nterms": 2}, -2000)]
)
def test_the_rotation_measure_is_right_within_its_error(mode, measure):
    rotated(replace(FULL, channels=(4,), channel_width=6e8), measure)
    tdobclean(fits=True, **CALL, **mode)
    found, error = plane("a.rm")[24, 24], plane("a.rm.error")[24, 24]
    assert abs(found - measure) < 3 * error < 0.15 * abs(measure)
    with open_image("a.rm") as image:
        shown = image.getchunk(getmask=True)
        assert (shown.shape, shown[24, 24], shown[4, 4]) == ((48, 48, 1, 1), True, False)
    assert Path("a.rm.error.fits").exists()


def test_a_narrow_band_gives_no_rotation_measure():
    rotated(replace(FULL, channels=(2,)), 0)
    tdobclean(specmode="cube", **CALL)
    assert Path("a.sharp.pola").exists()
    assert not Path("a.rm").exists()


@pytest.mark.parametrize("gigahertz", [np.linspace(4, 8, 16), [4, 4.02, 8, 8.02]])
def test_the_pulls_are_one_even_where_turns_of_the_angle_are_ambiguous(gigahertz):
    squares, random = (LIGHT_SPEED / 1e9 / np.array(gigahertz)) ** 2, np.random.default_rng(0)
    linear = 10 * np.exp(2j * 300 * squares)[:, None] + random.normal(size=(len(squares), 2000, 2)) @ [1, 1j]
    measure, error, _ = faraday_peak(linear, squares, np.ones(len(squares)))
    assert np.sqrt(np.mean(((measure - 300) / error) ** 2)) == pytest.approx(0.9, abs=0.3)


@pytest.mark.parametrize("options", [{"stokes": "I"}, {}, {"selfcal": "auto"}])
def test_a_flagged_cross_hand_costs_the_total_intensity_nothing(options):
    """Only the short baselines see the halo, and they all lack a cross hand."""
    simulate("a.ms", [CORE, Source(1.0, major=12 * CELL)], FULL)
    with edit_table("a.ms") as table:
        flags, length = table.getcol("FLAG"), np.hypot(*table.getcol("UVW")[:2])
        flags[1] = length < 0.45 * length.max()
        table.putcol("FLAG", flags)
    result = tdobclean(**CALL | options)
    assert result["flux"] == pytest.approx(2, abs=0.03)
    assert plane("a.model").sum() == pytest.approx(2, abs=0.03)
    assert "lack only a cross hand" in result["warnings"][0]
    if "stokes" not in options:
        assert flux_near(plane("a.model", 1), CORE, CELL)[0] == pytest.approx(0.1, abs=0.01)
