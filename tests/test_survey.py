"""A few quick seeds of the benchmarks' random survey."""

from dataclasses import replace

import pytest

from benchmarks.suites import survey


@pytest.mark.parametrize("seed", [1, 5, 6, 7])
def test_an_ordinary_call_is_right_and_not_falsely_warned(seed):
    drawn = survey.draw(seed)
    assert survey.outcome(drawn, survey.image(drawn, survey.observe(drawn))) in ("right", "right, and fairly warned")


def test_points_in_a_snapshot_are_not_hidden_by_their_own_sidelobes():
    drawn = replace(survey.draw(1), mode="IQUV", array="EVN", declination=22, is_track=False, band=0, snr=600)
    drawn = replace(
        drawn, sky="points", has_flags=False, gains=0, weighting="uvtaper", pixels=3.9, imsize=192, seed=1133
    )
    assert survey.outcome(drawn, survey.image(drawn, survey.observe(drawn))) == "right"


def test_a_dirty_image_is_wrong():
    drawn = survey.draw(6)
    seen = survey.observe(drawn)
    seen.call["niter"] = 0
    assert survey.outcome(drawn, survey.image(drawn, seen)) == "wrong, and warned"
