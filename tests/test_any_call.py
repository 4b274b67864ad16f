"""Random calls give tclean's products for the same model, and the sky that was simulated.

Ask for a long run with, for example, DOBCLEAN_SEEDS=100-399 scripts/test tests/test_any_call.py
"""

import contextlib
import functools
import os
import random
import tempfile
from dataclasses import dataclass, replace

import numpy as np
import pytest
from peers import assert_equals_tclean
from simulation import ALMA, RIGHT_ASCENSION, Source, edit_table, read_image, simulate

from casa_dobclean import tdobclean

FIRST, LAST = map(int, os.environ.get("DOBCLEAN_SEEDS", "3-5").split("-"))
CELL = ALMA.cell
SKY = (Source(1.0, east=-2 * CELL, quv=(0.3, -0.2, 0.1)), Source(0.5, east=2 * CELL, north=3 * CELL, major=3 * CELL))
FLUX = {"I": 1.5, "Q": 0.3, "U": -0.2, "V": 0.1, "RR": 1.6, "LL": 1.4, "XX": 1.8, "YY": 1.2}
HANDS = {"circular": "RR RL LR LL", "linear": "XX XY YX YY"}
STOKES = {
    "circular": ["I", "pseudoI", "V", "Q", "IV", "QU", "IQUV", "RR", "RRLL"],
    "linear": ["I", "pseudoI", "U", "IQ", "UV", "IQUV", "YY", "XXYY"],
}
FRAME_CODES = {"LSRK": 1, "BARY": 3, "TOPO": 5}


@dataclass(frozen=True)
class Data:
    feeds: str
    frame: str
    channel_width: float  # Hz. The narrow channels are a small part of the shift between frames
    has_weight_spectrum: bool
    primary_beam: bool


def observe(folder, data):
    """Two fields and two windows, the second in falling frequency, with scans, intents, uneven weights and flags."""
    setup = replace(ALMA, channels=(4, 3), channel_width=data.channel_width, correlations=HANDS[data.feeds], noise=0.05)
    setup = replace(setup, pointings=((0, 0), (3 * CELL, 0)), integration=1800.0, autocorrelations=True)
    vis = simulate(tempfile.mkdtemp(dir=folder) + "/any.ms", SKY, replace(setup, primary_beam=data.primary_beam))
    with edit_table(f"{vis}/SPECTRAL_WINDOW") as table:
        table.putcol("MEAS_FREQ_REF", [FRAME_CODES[data.frame]] * 2)
        table.putcell("CHAN_FREQ", 1, table.getcell("CHAN_FREQ", 1)[::-1])
        table.putcell("CHAN_WIDTH", 1, -table.getcell("CHAN_WIDTH", 1))
    for name in ("OBSERVATION", "STATE"):
        with edit_table(f"{vis}/{name}") as table:
            table.copyrows(f"{vis}/{name}", 0, -1, 1)
    with edit_table(f"{vis}/STATE") as table:
        table.putcol("OBS_MODE", ["OBSERVE_TARGET#ON_SOURCE"] + ["CALIBRATE_PHASE#ON_SOURCE"] * (table.nrows() - 1))
    with edit_table(vis) as table:
        step = ((table.getcol("TIME") - table.getcol("TIME").min()) / setup.integration).round().astype(int)
        table.putcol("SCAN_NUMBER", step + 1)
        table.putcol("OBSERVATION_ID", (step > 3).astype(int))
        table.putcol("STATE_ID", (step % 3 == 2).astype(int))
        table.putcol("FLAG_ROW", np.arange(table.nrows()) % 11 == 0)
        if data.has_weight_spectrum:
            cells = {"valueType": "float", "ndim": 2, "option": 0, "maxlen": 0, "comment": ""}
            table.addcols({"WEIGHT_SPECTRUM": cells | {"dataManagerGroup": "Spectra", "dataManagerType": ""}})
        for window in (0, 1):
            with contextlib.closing(table.query(f"DATA_DESC_ID=={window}")) as rows:
                _roughen(rows, data, falls=window == 1)
    return vis


def _roughen(rows, data, falls):
    chance, values = np.random.default_rng(3), rows.getcol("DATA")
    rows.putcol("DATA", values[:, ::-1] if falls else values)
    rows.putcol("FLAG", rows.getcol("FLAG") | (chance.random(values.shape) < 0.002))
    rows.putcol("WEIGHT", rows.getcol("WEIGHT") * chance.uniform(0.7, 1.3, rows.nrows()))
    if data.has_weight_spectrum:
        rows.putcol("WEIGHT_SPECTRUM", rows.getcol("WEIGHT")[:, None] * chance.uniform(0.7, 1.3, values.shape))


SELECTIONS = {
    "field": ["0", "1", "f*"],
    "spw": ["0", "1", "0:1~3", "1:0~1", "0:0;2~3,1"],
    "antenna": ["!S03", "0~11&"],
    "uvrange": [">15m", "<70klambda"],
    "scan": ["1~5", "1,3,4,6"],
    "observation": ["0", "0~1"],
    "intent": ["*TARGET*"],
}
WEIGHTINGS = [
    {},
    {"weighting": "uniform"},
    {"weighting": "briggs", "robust": 0.0},
    {"weighting": "briggs", "robust": 1.0, "perchanweightdensity": False, "mosweight": False},
    {"weighting": "briggs", "npixels": 40},
    {"weighting": "briggsabs", "noise": "0.05Jy"},
    {"weighting": "superuniform", "npixels": 1},
    {"weighting": "radial"},
    {"uvtaper": ["1.5arcsec", "1arcsec", "30deg"]},
]
GRIDDERS = [{}, {}, {"gridder": "wproject", "wprojplanes": 3}, {"gridder": "mosaic"}]
LAYOUTS = [
    {},
    {"phasecenter": 1},
    {"phasecenter": f"ICRS {RIGHT_ASCENSION}deg -30.0003deg"},
    {"projection": "TAN"},
    {"imsize": [50, 60]},
]
CUBE = {"restfreq": "100GHz", "interpolation": "nearest"}
MODES = [
    {},
    {},
    {},
    CUBE | {"specmode": "cube"},
    CUBE | {"specmode": "cubedata"},
    CUBE | {"specmode": "cube", "width": 2},
]
FRAMES = [{}, {"outframe": "BARY"}, {"outframe": "TOPO"}, {"outframe": "GEO"}]


def draw(seed):
    pick = random.Random(seed).choice
    options = {"imsize": 48, "cell": CELL}
    options |= {name: pick(texts) for name, texts in SELECTIONS.items() if pick([True, False, False])}
    for group in (WEIGHTINGS, GRIDDERS, LAYOUTS, MODES, FRAMES):
        options |= pick(group)
    if "specmode" in options and options.get("npixels") == 40:  # in a cube it is a box, as for superuniform
        options["npixels"] = 1
    is_mosaic = options.get("gridder") == "mosaic"
    data = Data(pick(list(HANDS)), pick(list(FRAME_CODES)), pick([2e7, 2e4]), pick([False, True]), is_mosaic)
    planes = [name for name in STOKES[data.feeds] if not (is_mosaic and name in ("IQ", "UV"))]
    return data, options | {"stokes": pick(["I", pick(planes)])}


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    return functools.cache(functools.partial(observe, tmp_path_factory.mktemp("data")))


def drifts(data, options):
    """Where tclean takes other samples than were selected: docs/data.md says how."""
    is_narrow_continuum = data.channel_width < 1e6 and "specmode" not in options
    return is_narrow_continuum and (":" in options.get("spw", "") or "outframe" in options)


def check(vis, data, options):
    result = tdobclean(vis=vis, imagename="ours", **options)
    if not drifts(data, options):
        assert_equals_tclean("ours", vis=vis, **options)
    stokes = options["stokes"].removeprefix("pseudo")
    names = list(stokes) if stokes[0] in "IQUV" and stokes != "RR" else [stokes[:2], stokes[2:]]
    fluxes, weights = read_image("ours.model").sum(axis=(0, 1)), read_image("ours.sumwt")[0, 0]
    for name, flux, weight in zip(names, fluxes, weights, strict=False):
        # A channel that the data only graze has too few baselines to give the flux.
        np.testing.assert_allclose(flux[weight > 0.3 * weight.max()], FLUX[name], atol=0.06, err_msg=name)
    assert result["chi2"] is None or 0.8 < result["chi2"] < 1.3


@pytest.mark.parametrize("seed", range(FIRST, LAST + 1))
def test_a_random_call(observed, seed):
    data, options = draw(seed)
    print(data, options)
    check(observed(data), data, options)
