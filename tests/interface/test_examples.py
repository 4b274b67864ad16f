"""The scripts in docs/examples.md run, and the docs' links lead somewhere."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from peers import JET, plane
from simulation import ALMA, VLA, Source, frequencies, simulate

from casa_dobclean.casa.tools import casatools, closing

ROOT = Path(__file__).resolve().parents[2]


def run_example(heading):
    section = (ROOT / "docs/examples.md").read_text().partition(f"## {heading}\n")[2]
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
    assert plane("galaxy.polarised").max() == pytest.approx(0.05, rel=0.03)


def test_alma_cube():
    setup = replace(ALMA, frequency=115.2682e9, channels=(16,), channel_width=0.4e6, integration=1800.0)
    velocity = (1 - frequencies(setup) / 115.2712e9) * 299792.458
    simulate("disk.ms", [Source(1.0, major=3, spectrum=np.exp(-0.5 * (velocity / 1.5) ** 2))], setup)
    run_example("An ALMA cube")
    # On a line this narrow, CASA's linear interpolation adds 4.5% to the integral, in tclean's model as well.
    assert plane("disk.moment0").sum() == pytest.approx(1.045 * 1.5 * np.sqrt(2 * np.pi), rel=0.02)


def test_links_between_pages():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
