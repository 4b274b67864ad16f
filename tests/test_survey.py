"""A few quick seeds of the benchmarks' random survey."""

import pytest

from benchmarks.suites import survey


@pytest.mark.parametrize("seed", [1, 5, 6, 7])
def test_an_ordinary_call_is_right_and_not_falsely_warned(seed):
    drawn = survey.draw(seed)
    assert survey.outcome(drawn, survey.image(drawn, survey.observe(drawn))) in ("right", "right, and fairly warned")


def test_a_dirty_image_is_wrong():
    drawn = survey.draw(6)
    seen = survey.observe(drawn)
    seen.call["niter"] = 0
    assert survey.outcome(drawn, survey.image(drawn, seen)) == "wrong, and warned"
