"""The scripts in docs/tclean.md run, and the docs' links lead somewhere."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from peers import JET, plane
from simulation import ALMA, VLA, Source, frequencies, simulate

from casa_dobclean.casa.images import Images
from casa_dobclean.casa.tools import casatools, closing
from casa_dobclean.core.units import ARCSEC

ROOT = Path(__file__).resolve().parents[2]


def run_example(heading):
    section = (ROOT / "docs/tclean.md").read_text().partition(f"## {heading}\n")[2]
    exec(re.search(r"```python\n(.*?)```", section, re.DOTALL)[1], {})


def test_vlba_continuum(jet, capsys):
    with closing(casatools.ms()) as ms:
        ms.open(jet)
        ms.tofits("jet.uvfits", column="data")
    run_example("A VLBA continuum source")
    assert capsys.readouterr().out == "1.50 Jy: no significant emission is left\n"
    assert fits.getdata("jet.model.fits", memmap=False).sum() == pytest.approx(sum(s.flux for s in JET), rel=0.02)


def test_vla_polarisation():
    simulate("galaxy.ms", [Source(1.0, east=20, quv=(0.03, -0.04, 0))], replace(VLA, correlations="RR RL LR LL"))
    run_example("VLA polarisation")
    assert plane("galaxy.sharp.poli").max() == pytest.approx(0.05, rel=0.03)


def test_vla_wide_band():
    setup = replace(VLA, frequency=1.2e9, channels=(4,), channel_width=0.2e9, integration=3600.0)
    ratio = frequencies(setup) / 1.5e9
    lobe, core = Source(1.0, east=50, major=30, spectrum=ratio**-0.8), Source(0.3, north=-75, spectrum=ratio**0.2)
    simulate("lband.ms", [lobe, core], setup)
    run_example("A wide-band VLA field")
    assert plane("field.model.tt0").sum() == pytest.approx(1.3, rel=0.03)
    for product in ("field.alpha", "field.model.alpha", "field.sharp.alpha"):
        assert plane(product)[[38, 48], [48, 33]] == pytest.approx([-0.8, 0.2], abs=0.07)


def test_alma_mosaic(capsys):
    setup = replace(ALMA, pointings=((-14, -8), (14, -8), (0, 16)), primary_beam=True, integration=1800.0)
    simulate("cloud.ms", [Source(1.0, east=15, major=3), Source(0.5, east=-10, north=18, major=2)], setup)
    run_example("An ALMA mosaic")
    assert float(capsys.readouterr().out.split()[-2]) == pytest.approx(1.5, rel=0.03)


def test_alma_cube():
    setup = replace(ALMA, frequency=115.2682e9, channels=(16,), channel_width=0.4e6, integration=1800.0)
    velocity = (1 - frequencies(setup) / 115.2712e9) * 299792.458
    simulate("disk.ms", [Source(1.0, major=3, spectrum=np.exp(-0.5 * (velocity / 1.5) ** 2))], setup)
    run_example("An ALMA cube")
    # On a line this narrow, CASA's linear interpolation adds 4.5% to the integral, in tclean's model as well.
    with Images("disk") as images:
        area = images.beams(".sharp")[0, 0].area((0.4 * ARCSEC,) * 2)
    assert plane("disk.moment1")[32, 32] == pytest.approx(0, abs=0.1)
    assert plane("disk.moment0").sum() / area == pytest.approx(1.045 * 1.5 * np.sqrt(2 * np.pi), rel=0.02)


def test_links_between_pages():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
