"""The report of real runs."""

import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
from simulation import ALMA, VLBA, Source, edit_table, simulate

from casa_dobclean import tdobclean
from casa_dobclean.imaging import comparison
from casa_dobclean.report import page

CELL = VLBA.cell
SKY = [Source(1.0, major=2 * CELL), Source(0.4, east=7 * CELL, north=-4 * CELL, major=4 * CELL)]


@pytest.fixture
def shown(monkeypatch):
    """What the runs hand to the page, which is then not drawn."""
    results = []
    monkeypatch.setattr(page, "write_report", lambda result, *_: results.append(result) or [])
    return results


def chi2(samples):
    return (samples.weight * abs(samples.vis - samples.model) ** 2).mean() / 2


def test_bad_station_is_named_and_its_name_stays_text_in_a_browser():
    vis = simulate("a.ms", SKY)
    markup = "<img src=x onerror=alert(1)>"
    with edit_table(vis) as table:
        table.putcol(
            "DATA",
            table.getcol("DATA") * (1 - 0.4 * (table.getcol("ANTENNA1") == 0)) ** (table.getcol("TIME") // 900 % 2),
        )
    with edit_table(f"{vis}/ANTENNA") as table:
        table.putcell("NAME", 0, markup)
    result = tdobclean(vis=vis, imagename="<b>é", imsize=64, cell=CELL, fitgains=False, report=True)
    assert any(f"Station {markup} fits badly" in text for text in result["warnings"])
    page = Path("<b>é.report.html")
    assert ".dobclean" not in page.read_text("utf-8")
    assert Path("<b>é.report/model.png").read_bytes().startswith(b"\x89PNG")
    browser = shutil.which("chromium") or pytest.skip("Chromium is not installed")
    flags = "--headless --disable-gpu --no-first-run --disable-background-networking --disable-component-update"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={Path.cwd()}/profile", "--dump-dom", page.resolve().as_uri()]
    document = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<h1>&lt;b&gt;é</h1>" in document
    assert "Station &lt;img src=x" in document
    assert len(re.findall("<img ", document)) == len(list(Path("<b>é.report").iterdir())) == 10


def test_large_data_are_judged_on_whole_instants(shown, monkeypatch):
    monkeypatch.setattr(comparison, "MOST_SAMPLES", 3000)
    vis = simulate("a.ms", SKY, replace(VLBA, channels=(16, 8), integration=600.0))
    phasecenter = f"J2000 150deg {40 + 3 * CELL / 3600:.14f}deg"
    tdobclean(vis=vis, imagename="a", imsize=64, cell=CELL, phasecenter=phasecenter, report=True)
    samples = shown[0].samples
    assert samples.u.size == pytest.approx(3000, rel=0.25)
    assert samples.u.size / len(set(zip(samples.time, samples.channel, strict=True))) > 20  # baselines
    assert len(set(samples.channel)) == 24
    assert chi2(samples) == pytest.approx(1, abs=0.15)


def test_cube_has_a_spectrum_and_a_moment_map(shown):
    line = Source(1.0, east=2.0, major=1.0, spectrum=(0.2, 1.0, 0.5))
    vis = simulate("a.ms", [line], replace(ALMA, channels=(3,), channel_width=1e8, integration=1800.0))
    tdobclean(vis=vis, imagename="a", imsize=32, cell=0.5, specmode="cube", restfreq="100GHz", report=True)
    (result,) = shown
    assert result.spectrum.flux == pytest.approx(line.spectrum, abs=0.02)
    assert "channel 1" in result.sky.label
    assert result.spectrum.moment[12, 16] == pytest.approx(1.7 * 299.8 * result.sky.restored.max(), rel=0.02)
    assert chi2(result.samples) < 1.3


def test_mosaic_is_judged_with_its_primary_beams(shown):
    setup = replace(ALMA, pointings=((-14.0, 0.0), (14.0, 0.0)), primary_beam=True, integration=1800.0, noise=0.05)
    vis = simulate("a.ms", [Source(1.0, east=9.0, major=2.0)], setup)
    centre = "J2000 150deg -30deg"
    tdobclean(vis=vis, imagename="a", imsize=180, cell=0.7, gridder="mosaic", phasecenter=centre, report=True)
    assert chi2(shown[0].samples) < 1.5
    with edit_table(vis) as table:
        assert "MODEL_DATA" not in table.colnames()


def test_image_without_total_intensity_has_no_fit_to_show():
    vis = simulate("a.ms", [Source(1.0, quv=(0, 0, 0.1))])
    assert tdobclean(vis=vis, imagename="a", imsize=48, cell=CELL, stokes="V", report=True)["warnings"] == []
    assert Path("a.report/coverage.png").exists()
    assert not Path("a.report/stations.png").exists()
