"""What a run says of its own image."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pytest
from peers import CELL, JET, SMALL, plane
from simulation import ALMA, VLA, VLBA, Source, simulate

from casa_dobclean import tdobclean
from casa_dobclean.core.problem import Ending
from casa_dobclean.data import gridder_input
from casa_dobclean.imaging import verdict
from casa_dobclean.imaging.diagnostics import Diagnostics
from casa_dobclean.imaging.expected_noise import weighting_penalty
from casa_dobclean.operators import nufft

CONVERGED = "no significant emission is left"
LINE = replace(JET[0], spectrum=(0, 0, 0.1, 1, 0.2, 0, 0, 0))


def the_warning(result):
    assert result["stopDescription"] != CONVERGED
    return result["warnings"][0]


@pytest.mark.parametrize(
    ("sky", "options"),
    [(JET, {"weighting": "uniform"}), (JET, {"uvtaper": "1mas", "stokes": "RRLL"}), ([], {"weighting": "briggs"})],
)
def test_a_right_image_draws_no_warning(sky, options):
    result = tdobclean(vis=simulate("a.ms", sky), imagename="a", **SMALL, **options)
    assert (result["warnings"], result["stopDescription"]) == ([], CONVERGED)


@pytest.mark.parametrize("taper", ["2.5mas", "36Mlambda"])
def test_baselines_that_the_taper_removes_do_not_judge_the_model(taper):
    sky = [Source(1.0, 9 * CELL, -14 * CELL), Source(0.15, -21 * CELL, 33 * CELL), Source(0.1, 30 * CELL, 40 * CELL)]
    vis = simulate("a.ms", sky, replace(VLBA, hours=1.0, integration=180.0, noise=0.03))
    result = tdobclean(vis=vis, imagename="a", imsize=128, cell=CELL, uvtaper=taper)
    assert (result["warnings"], result["flux"]) == ([], pytest.approx(1.25, abs=0.02))


def test_a_cube_on_other_channels_has_no_false_chi_squared():
    vis = simulate("a.ms", [LINE], replace(VLBA, channels=(8,), channel_width=2e4, integration=1800.0))
    result = tdobclean(vis=vis, imagename="a", specmode="cube", restfreq="15GHz", width="0.9km/s", **SMALL)
    assert result["chi2"] is None or result["chi2"] == pytest.approx(1, abs=0.2)
    assert not any("calibrat" in text for text in result["warnings"])


@pytest.mark.parametrize("options", [{}, {"specmode": "cube", "parallel": True, "nworkers": 1}])
def test_random_phases_are_named(options, messages):
    vis = simulate("a.ms", JET, replace(VLBA, channels=(2,), gain_error=(0.0, 200.0), integration=1800.0))
    result = tdobclean(vis=vis, imagename="a", **SMALL, **options)
    assert "selfcal='auto'" in the_warning(result)
    assert the_warning(result) in messages()
    assert result["stopcode"] == 4


def test_random_phases_are_named_in_a_mosaic():
    setup = replace(ALMA, pointings=((0, 0), (25, 0)), primary_beam=True, gain_error=(0.0, 200.0), integration=2700.0)
    result = tdobclean(
        vis=simulate("a.ms", [Source(1.0)], setup), imagename="a", imsize=128, cell=0.8, gridder="mosaic"
    )
    assert "uncalibrated" in the_warning(result)


def test_small_errors_beside_a_bright_source_are_a_dynamic_range():
    vis = simulate("a.ms", [Source(10.0)], replace(VLBA, gain_error=(0.01, 0.5)))
    result = tdobclean(vis=vis, imagename="a", fitgains=False, **SMALL)
    assert result["chi2"] > 100
    assert (result["warnings"], result["stopcode"]) == ([], 8)
    assert "dynamic range" in result["stopDescription"]
    assert result["dynamicrange"] == pytest.approx(10 / plane("a.residual").std(), rel=0.3)


def judged(vis, monkeypatch, ending, **options):
    """The verdict on the products, had the solver made them and ended so."""

    def ended(evidence):
        planes = {index: replace(plane, ending=ending) for index, plane in evidence.result.planes.items()}
        job = replace(evidence.job, parameters=evidence.job.parameters.replace(niter=-1))
        return judge(Diagnostics(replace(evidence.result, job=job, planes=planes)))

    judge = verdict.judge
    monkeypatch.setattr(verdict, "judge", ended)
    return tdobclean(vis=vis, imagename="a", niter=0, **SMALL | options)


def test_a_fit_that_stalls_on_perfect_data_has_reached_no_dynamic_range(monkeypatch):
    tdobclean(vis=simulate("a.ms", [Source(10.0)], VLA), imagename="b", imsize=64, cell=2)
    vis = simulate("b.ms", [Source(10.0), Source(0.05, 20, 14)], VLA)
    result = judged(vis, monkeypatch, Ending.CONVERGED, startmodel="b.model", cell=2)
    assert (result["stopcode"], result["findings"][0]["code"]) == (4, "cause-unknown")


def test_a_point_that_is_left_in_a_snapshot_is_no_dynamic_range(monkeypatch):
    setup = replace(VLBA, hours=1.0, stations=6, noise=0.001)
    tdobclean(vis=simulate("a.ms", [Source(10.0)], setup), imagename="b", **SMALL)
    vis = simulate("b.ms", [Source(10.0), Source(0.01, 12 * CELL, 9 * CELL)], setup)
    assert judged(vis, monkeypatch, Ending.CONVERGED, startmodel="b.model", fitgains=False)["stopcode"] == 4


def test_a_cube_at_the_noise_has_converged_whatever_the_solver_says(monkeypatch):
    vis = simulate("a.ms", [], replace(VLBA, channels=(3,), integration=3600.0))
    result = judged(vis, monkeypatch, Ending.STALLED, specmode="cubedata")
    assert (result["warnings"], result["stopDescription"]) == ([], CONVERGED)


def test_a_field_of_a_few_beams_is_too_small():
    result = tdobclean(vis=simulate("a.ms", [Source(1.0)]), imagename="a", imsize=16, cell=CELL / 2)
    assert "less than 4 beams" in " ".join(result["warnings"])


def test_a_dirty_image_is_not_judged_but_its_beam_is(jet):
    (warning,) = tdobclean(vis=jet, imagename="a", niter=0, restoringbeam=f"{CELL / 2}arcsec", **SMALL)["warnings"]
    assert "restoringbeam" in warning


def test_a_source_past_pblimit_is_modelled():
    sky = [Source(0.01, east=6), Source(0.5, east=-44, north=32)]
    vis = simulate("a.ms", sky, replace(ALMA, integration=2700.0))
    result = tdobclean(vis=vis, imagename="a", imsize=256, cell=0.5)
    assert (result["flux"], result["warnings"]) == (pytest.approx(0.51, abs=0.005), [])


@pytest.mark.parametrize("fewest_to_merge", [0, np.inf])
def test_the_noise_of_uniform_weights_draws_no_warning(monkeypatch, fewest_to_merge):
    monkeypatch.setattr(gridder_input, "FEWEST_TO_MERGE", fewest_to_merge)
    vis = simulate("a.ms", [], replace(VLA, channels=(32,), channel_width=4e6, integration=120.0, stations=12))
    summary = tdobclean(vis=vis, imagename="a", imsize=128, cell=VLA.cell, weighting="uniform")
    assert (summary["warnings"], summary["stopcode"], summary["flux"]) == ([], 8, 0)


@pytest.mark.parametrize(
    ("setup", "options"),
    [
        (replace(VLBA, hours=1.0, integration=180.0, channels=(6,)), SMALL | {"specmode": "cubedata"}),
        (replace(VLBA, hours=1.0, integration=30.0), SMALL | {"uvtaper": "0.3mas"}),
        (
            replace(ALMA, pointings=((0, 0), (25, 0)), integration=600.0),
            {"gridder": "mosaic", "imsize": 96, "cell": 1, "uvrange": "<80klambda"},
        ),
    ],
    ids=["cube", "taper", "mosaic"],
)
def test_the_expected_noise_is_that_of_uniform_weights(monkeypatch, setup, options):
    seen, judge = [], verdict.judge
    monkeypatch.setattr(verdict, "judge", lambda evidence: seen.append(evidence) or judge(evidence))
    result = tdobclean(vis=simulate("a.ms", [], setup), imagename="a", weighting="uniform", **options)
    assert (result["warnings"], result["stopDescription"]) == ([], CONVERGED)
    assert np.mean([seen[0].roughness(index) for index in seen[0].result.live]) == pytest.approx(1, abs=0.25)


def test_the_weighting_penalty_is_the_sum_over_the_samples():
    uv = np.random.default_rng(0).normal(0, 0.06, (2, 4000))
    natural, used = np.ones(4000), 0.1 + np.hypot(*uv) ** 2 / 0.003
    psf = nufft.point_response(*uv, used, (64, 64))
    assert weighting_penalty(psf, uv, natural) == pytest.approx(np.sqrt(4000 * (used**2).sum()) / used.sum(), rel=0.05)
