"""Each finding names its true cause, and goes when its advice is followed."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from peers import CELL, JET, SMALL
from simulation import VLA, VLBA, Source, edit_table, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.tools import casatools, closing

ROOT = Path(__file__).resolve().parents[2]
SHORT = replace(VLBA, integration=1800.0)
CONNECTED = replace(VLA, integration=3600.0)


def findings(vis, **options):
    result = tdobclean(vis=vis, imagename="a", overwrite=True, **SMALL | options)
    found = {finding["code"]: finding["message"] for finding in result["findings"]}
    assert found or result["stopcode"] == 8
    return found


def advice(found, code, name):
    """The value that the only finding gives for a parameter."""
    assert list(found) == [code]
    return re.search(rf"{name}='([^']*)'", found[code])[1]


def spoil(vis, where, size=0.3, seed=0):
    """Add errors that no sky or gain explains to the samples that `where(table)` picks."""
    with edit_table(vis) as table:
        data = table.getcol("DATA")
        errors = np.random.default_rng(seed).normal(0, size, (*data.shape[1:], 2)) @ [1, 1j]
        table.putcol("DATA", data + errors * where(table))
    return vis


def flag(vis, **selection):
    with closing(casatools.agentflagger()) as flagger:
        flagger.open(vis)
        flagger.selectdata()
        flagger.parsemanualparameters(**selection)
        flagger.init()
        flagger.run()


def test_the_manual_lists_the_codes_that_the_source_gives():
    source = "".join(path.read_text() for path in (ROOT / "casa_dobclean").rglob("*.py"))
    given = set(re.findall(r'(?:log\.warn|Finding)\(\s*"([^"]+)"', source))
    listed = re.findall(r"^\| `([a-z-]+)` \|", (ROOT / "docs" / "verdict.md").read_text(), re.MULTILINE)
    listed.remove("stopcode")  # a heading
    assert sorted(listed) == sorted(given)


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("stopped-early", {"niter": 1}),
        ("stopped-early", {"nmajor": 0}),
        ("outside-mask", {"mask": "circle[[38pix, 28pix], 5pix]"}),
    ],
)
def test_a_parameter_that_holds_the_fit_back(jet, code, cause):
    found = findings(jet, **cause)
    assert next(iter(cause)) in found[code]
    assert found.keys() <= {code, "emission-at-edge"}


def test_without_those_parameters_there_is_no_finding(jet):
    assert not findings(jet)


def test_the_method_as_published():
    vis = simulate("a.ms", JET, replace(SHORT, noise=0.002))
    assert "refit=True" in findings(vis, refit=False, fitgains=False)["published-method"]
    assert not findings(vis)


def test_absorption():
    vis = simulate("a.ms", [Source(1.0, 9, 4), Source(-0.3, -20, 12)], CONNECTED)
    assert "positive=False" in findings(vis, cell=2, positive=True)["negative-sky"]
    assert not findings(vis, cell=2, positive=False)


def test_a_wide_band():
    setup = replace(CONNECTED, channels=(4,), channel_width=5e8)
    vis = simulate("a.ms", [Source(0.3, east=9, spectrum=(1.15, 1.05, 0.95, 0.85))], setup)
    assert "deconvolver='mtmfs', nterms=2" in findings(vis, cell=1.5)["too-few-terms"]
    assert not findings(vis, cell=1.5, deconvolver="mtmfs", nterms=2)


def test_a_wide_field():
    sky = [Source(0.5, 7200, 5400), Source(0.5, -6000, 2400), Source(0.5, 600, -7800)]
    vis = simulate("a.ms", sky, replace(CONNECTED, frequency=7.4e7))
    options = {"imsize": 160, "cell": 135, "pblimit": -1e-4}
    assert advice(findings(vis, **options), "w-term", "gridder") == "widefield"
    assert "facets=4" in findings(vis, gridder="wproject", wprojplanes=32, **options)["w-projection"]
    assert not findings(vis, gridder="widefield", facets=4, **options)


def test_a_noisy_station():
    vis = spoil(simulate("a.ms", JET, SHORT), lambda t: (t.getcol("ANTENNA1") == 4) | (t.getcol("ANTENNA2") == 4))
    assert advice(findings(vis, fitgains=False), "bad-station", "antenna") == "!S04"
    assert not findings(vis, antenna="!S04")


def test_a_bad_baseline():
    vis = spoil(simulate("a.ms", JET, SHORT), lambda t: (t.getcol("ANTENNA1") == 2) & (t.getcol("ANTENNA2") == 5), 1.0)
    assert advice(findings(vis, fitgains=False), "bad-baseline", "antenna") == "!S02&S05"
    assert not findings(vis, antenna="!S02&S05")


def test_a_bad_hour():
    def hour(table):
        return np.isin(np.unique(table.getcol("TIME"), return_inverse=True)[1], (6, 7))

    vis = spoil(simulate("a.ms", JET, SHORT), hour)
    flag(vis, time=advice(findings(vis, fitgains=False), "bad-times", "timerange"))
    with edit_table(vis) as table:
        assert table.getcol("FLAG")[0, 0, hour(table)].all() and table.getcol("FLAG").mean() < 0.25
    assert not findings(vis)


@pytest.mark.parametrize("width", [1e6, 2e8])
def test_a_bad_channel(width):
    setup = replace(SHORT, channels=(8,), channel_width=width, integration=3600.0)
    vis = spoil(simulate("a.ms", JET, setup), lambda _: np.arange(8)[:, None] == 7, 0.5)
    flag(vis, spw=advice(findings(vis, fitgains=False), "bad-channels", "spw"))
    with edit_table(vis) as table:
        assert table.getcol("FLAG").all(axis=(0, 2)).tolist() == [False] * 7 + [True]
    assert not findings(vis)


def test_interference_on_the_shortest_baselines():
    def shortest(table):
        lengths = np.hypot(*table.getcol("UVW")[:2])
        return lengths < np.percentile(lengths, 12)

    vis = spoil(simulate("a.ms", [Source(0.2, 6, 3, 5)], CONNECTED), shortest, 0.1)
    uvrange = advice(findings(vis, cell=2, fitgains=False), "short-baselines", "uvrange")
    assert not findings(vis, cell=2, uvrange=uvrange)


def test_gains_that_are_not_fitted():
    vis = simulate("a.ms", JET, replace(SHORT, gain_error=(0.1, 8)))
    assert "leave out fitgains=False" in findings(vis, fitgains=False)["station-gains"]
    assert not findings(vis)


def test_useless_phases():
    vis = simulate("a.ms", [Source(1.0), Source(0.4, 6 * CELL, 9 * CELL)], replace(SHORT, gain_error=(0.0, 200.0)))
    assert advice(findings(vis), "uncalibrated-phases", "selfcal") == "auto"
    assert findings(vis, selfcal="auto").keys() <= {"position-lost"}


@pytest.mark.parametrize("degrees", [15, 200])
def test_errors_that_belong_to_no_station_have_no_known_cause(degrees):
    vis = simulate("a.ms", JET, SHORT)
    with edit_table(vis) as table:
        phases = np.random.default_rng(0).normal(0, np.radians(degrees), table.nrows())
        table.putcol("DATA", table.getcol("DATA") * np.exp(1j * phases))
    found = findings(vis)
    assert "selfcal" not in found["cause-unknown"]


def test_noise_that_the_hands_share_is_not_blamed_on_the_phases():
    vis = simulate("a.ms", [Source(0.05, 6, 3, 5)], CONNECTED)
    spoil(vis, lambda _: True, 0.04)
    assert list(findings(vis, cell=2)) in (["cause-unknown"], ["cause-unknown", "wild-rows"])


def test_without_total_intensity_the_run_says_what_it_cannot_look_for():
    sky = [Source(1.0, 131, -61, quv=(0.3, 0, 0))]
    vis = simulate("a.ms", sky, replace(CONNECTED, correlations="RR RL LR LL"))
    assert "add I to stokes" in findings(vis, cell=2, stokes="Q")["cause-unknown"]
    assert list(findings(vis, cell=2, stokes="IQUV")) == ["outlier-found"]


def test_a_source_beyond_the_field():
    vis = simulate("a.ms", [Source(0.05), Source(0.3, 75, -30)], CONNECTED)
    assert "Enlarge imsize" in findings(vis, cell=2, findoutliers=False)["source-beyond"]
    assert not findings(vis, cell=2, imsize=96, findoutliers=False)


def test_an_outlier_fields_own_residual():
    vis = simulate("a.ms", [Source(1.0), Source(0.3, 131, -61), Source(0.01, 151, -61)], CONNECTED)
    field = "imagename=far\nimsize=48\nphasecenter=+131arcsec -61arcsec\n"
    Path("a.txt").write_text(field + "mask=circle[[24pix, 24pix], 3pix]")
    assert "far: The residual has a peak" in findings(vis, cell=2, outlierfile="a.txt")["outlier-residual"]
    Path("a.txt").write_text(field)
    assert not findings(vis, cell=2, outlierfile="a.txt")


def test_a_source_that_shows_only_in_the_second_taylor_term():
    setup = replace(CONNECTED, channels=(4,), channel_width=5e8)
    vis = simulate("a.ms", [Source(0.05, 9), Source(0.004, -21, 15, spectrum=(-1.5, -0.5, 0.5, 1.5))], setup)
    options = {"cell": 1.5, "deconvolver": "mtmfs", "mask": "circle[[26pix, 32pix], 5pix]"}
    assert "Taylor term 1" in " ".join(findings(vis, **options).values())


def test_the_second_taylor_term_of_an_outlier_field():
    setup = replace(CONNECTED, channels=(4,), channel_width=5e8)
    sky = [Source(0.05), Source(0.05, 131, -61), Source(0.004, 152, -46, spectrum=(-1.5, -0.5, 0.5, 1.5))]
    field = "imagename=far\nimsize=48\nphasecenter=+131arcsec -61arcsec\nmask=circle[[24pix, 24pix], 4pix]"
    Path("a.txt").write_text(field)
    found = findings(simulate("a.ms", sky, setup), cell=1.5, deconvolver="mtmfs", outlierfile="a.txt")
    assert "far: The residual of Taylor term 1" in found["outlier-residual"]


def test_errors_that_change_faster_than_a_sky_can():
    setup = replace(CONNECTED, hours=0.05, integration=6.0)
    vis = spoil(simulate("a.ms", [Source(0.05, 6, 3, 5)], setup), lambda _: True, 0.03)
    assert "from one integration to the next" in findings(vis, cell=2, fitgains=False)["cause-unknown"]


def test_flux_that_no_baseline_measures():
    vis = simulate("a.ms", [Source(1.0, major=60 * CELL)], replace(SHORT, noise=0.002))
    assert "lower limit" in " ".join(findings(vis, imsize=128, cell=1.5 * CELL, uvrange=">14Mlambda").values())
