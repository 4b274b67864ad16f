"""What CASA does without documenting it, and the package relies on. docs/developing.md lists each by its test.

These tests call CASA alone. One that fails says that a CASA release has changed, and its docstring says what to mend.
"""

import contextlib
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from simulation import VLA, Source, edit_table, read_image, simulate

from casa_dobclean.casa.psf import folded
from casa_dobclean.casa.tools import casatools, closing, open_image, open_table

TOPO, SIDE, FAR = 5, 64, 25  # the source is FAR pixels from the centre
NARROW = replace(VLA, channels=(8,), channel_width=1e4, declination=10.0, stations=6, noise=0.0)
IMAGE = {
    "imsize": [SIDE] * 2, "cell": [f"{VLA.cell}arcsec"] * 2, "phasecenter": "", "stokes": "I", "projection": "SIN",
    "specmode": "mfs", "reffreq": "", "nchan": -1, "start": "", "width": "", "outframe": "LSRK", "veltype": "radio",
    "restfreq": ["5GHz"], "deconvolver": "hogbom", "nterms": 1, "restart": True, "startmodel": "",
}  # fmt: skip


@pytest.fixture(scope="module")
def vis(tmp_path_factory):
    """Eight channels in the Earth's frame, narrower than a day's Doppler shift. Channel n has n + 1 Jy."""
    source = Source(1.0, east=FAR * VLA.cell, spectrum=np.arange(1.0, 9))
    name = simulate(tmp_path_factory.mktemp("data") / "narrow.ms", [source], NARROW)
    with edit_table(f"{name}/SPECTRAL_WINDOW") as table:
        table.putcell("MEAS_FREQ_REF", 0, TOPO)
    return name


@contextlib.contextmanager
def imager(vis, name, select=(), weights=(), **image):
    with closing(casatools.synthesisimager()) as tool:
        tool.selectdata({"msname": vis, "readonly": True, "usescratch": False, **dict(select)})
        tool.defineimage(IMAGE | {"imagename": name} | image, {"imagename": name, "interpolation": "nearest"})
        tool.normalizerinfo({"imagename": name, "deconvolver": "hogbom", "nterms": 1, "facets": 1, "pblimit": 0.2})
        tool.setweighting(**{"type": "natural"} | dict(weights))
        yield tool


def sum_of_weights(vis, name, **options):
    with imager(vis, name, **options) as tool:
        tool.makepsf()
    return read_image(f"{name}.sumwt").squeeze()


def weight_of_a_channel(vis):
    with open_table(vis) as table:
        return table.getcol("WEIGHT")[:, ~table.getcol("FLAG_ROW")].sum()


def test_baselines_are_scaled_by_the_frequency_in_lsrk(vis):
    """If not, packing need not keep times of different Doppler shifts apart."""
    with edit_table(shutil.copytree(vis, "lsrk.ms") + "/SPECTRAL_WINDOW") as table:
        table.putcell("MEAS_FREQ_REF", 0, 1)
    sum_of_weights(vis, "topo"), sum_of_weights("lsrk.ms", "lsrk")
    topo, lsrk = read_image("topo.psf"), read_image("lsrk.psf")
    assert abs(topo - lsrk).max() > 1e-4 * lsrk.max()


def test_a_given_grid_shifts_frequencies_unless_outframe_is_rest(vis):
    """Blocks of a cubedata cube pass outframe='REST' for this reason."""
    cube = {"specmode": "cubedata", "select": {"outframe": "Undefined"}}
    with imager(vis, "plan", **cube) as tool:
        cube |= {"csys": tool.getcsys()["coordsys"], "nchan": 8}
    np.testing.assert_allclose(sum_of_weights(vis, "rest", outframe="REST", **cube), weight_of_a_channel(vis), 1e-5)
    assert sum_of_weights(vis, "lsrk", **cube).min() == 0


def test_channels_are_chosen_by_frequency_unless_the_selections_frame_is_undefined(vis):
    """A continuum image selects with outframe='Undefined', so that it holds the channels that were named."""
    exact = sum_of_weights(vis, "exact", select={"spw": "0:3~4", "outframe": "Undefined"})
    assert exact == pytest.approx(2 * weight_of_a_channel(vis), rel=1e-5)
    assert sum_of_weights(vis, "drifting", select={"spw": "0:3~4"}) > 1.2 * exact


def test_the_gridder_ignores_a_stride(vis):
    """So a stride is written out as a list of channels."""
    strided = sum_of_weights(vis, "a", select={"spw": "0:0~6^2", "outframe": "Undefined"})
    listed = sum_of_weights(vis, "b", select={"spw": "0:0;2;4;6", "outframe": "Undefined"})
    np.testing.assert_allclose([strided, listed], np.array([7, 4]) * weight_of_a_channel(vis), 1e-5)


def test_the_sum_of_weights_counts_each_hand_with_their_mean_weight(vis):
    """A copy with the hands averaged gives its one correlation the sum of their weights."""
    with edit_table(shutil.copytree(vis, "uneven.ms")) as table:
        table.putcol("WEIGHT", table.getcol("WEIGHT") * np.array([[1], [3]]))
        table.putcol("DATA", table.getcol("DATA") * 0 + np.array([1, 0])[:, None, None])
    with imager("uneven.ms", "a") as tool:
        tool.makepsf()
        tool.executemajorcycle({"lastcycle": False})
    assert read_image("a.sumwt").item() == pytest.approx(16 * weight_of_a_channel(vis), rel=1e-5)
    assert read_image("a.residual").max() == pytest.approx(read_image("a.psf").max() / 2, rel=1e-3)


def test_the_density_image_carries_briggs_factor_and_its_fields(vis):
    """casa/density.py rewrites these entries for the sum over batches."""
    with imager(vis, "a", weights={"type": "briggs", "rmode": "norm", "robust": 0.5}) as tool:
        path = tool.getweightdensity()
    with open_image(path) as image:
        density, notes = image.getchunk(), image.miscinfo()
    assert (notes["multimapsize"], notes["key0"], notes["val0"]) == (1, "0_0", 0)
    assert notes["f2"] == pytest.approx((5 * 10**-0.5) ** 2 * density.sum() / np.square(density).sum(), rel=1e-4)
    assert notes["d2"] == 1
    with imager(vis, "b") as tool:
        tool.setweightdensity(path)
        tool.makepsf()
    own = sum_of_weights(vis, "c", weights={"type": "briggs", "rmode": "norm", "robust": 0.5})
    assert read_image("b.sumwt").item() == pytest.approx(own, rel=1e-5)


def test_visibilities_near_the_edge_of_the_grid_are_dropped(vis):
    """observation/uv_coverage.py counts on those within three cells of the edge alone being lost."""
    kept = []
    for cells in (3.1, 1.5):
        with edit_table(shutil.copytree(vis, f"{cells}.ms")) as table:
            u = (0.5 - cells / SIDE) / np.radians(VLA.cell / 3600) * 299792458 / VLA.frequency
            table.putcol("UVW", table.getcol("UVW") * 0 + np.array([[u], [0], [0]]))
        kept.append(sum_of_weights(f"{cells}.ms", f"at{cells}") > 0)
    assert kept == [True, False]


@pytest.mark.parametrize("side", [45, 67, 100])
def test_a_psf_is_that_of_twice_the_size_folded_by_the_kernel(side):
    """casa/folding.py holds the padding and the kernel of the standard gridder."""
    vis = simulate("a.ms", [], replace(VLA, channels=(64,), channel_width=2e6, stations=12, integration=300.0))
    for name, size in (("own", side), ("wide", 2 * side)):
        sum_of_weights(vis, name, imsize=[size] * 2)
    own, wide = (read_image(f"{name}.psf").squeeze() for name in ("own", "wide"))
    middle = slice(side - side // 2, 2 * side - side // 2)
    assert abs(folded(wide) - own).max() < 0.2 * abs(wide[middle, middle] - own).max()


def test_a_cubes_weights_are_kept_in_the_working_directory(vis):
    """casa/imager.py grids a cube in the run's own folder, or it might take up another run's table."""
    with imager(vis, "a", specmode="cube", weights={"type": "briggs", "rmode": "norm", "usecubebriggs": True}) as tool:
        tool.makepsf()
        assert list(Path().glob("IMAGING_WEIGHT_*"))


def test_an_image_is_a_table_whose_map_column_can_be_tiled_anew():
    """casa/join.py replaces that column, since the image tool's tiles span channels."""
    with closing(casatools.image()) as image:
        image.fromshape("cube", [128, 128, 1, 64], log=False)
        assert image.summary(list=False)["tileshape"][3] > 1
    with open_table("cube", writable=True) as table:
        column = table.getcoldesc("map") | {"shape": [128, 128, 1, 64], "option": 4}
        table.removecols(["map"])
        tiles = {"DEFAULTTILESHAPE": np.array([128, 128, 1, 1], np.int32)}
        table.addcols({"map": column}, {"TYPE": "TiledCellStMan", "NAME": "map", "SPEC": tiles})
    with open_image("cube") as image:
        assert image.summary(list=False)["tileshape"].tolist() == [128, 128, 1, 1]


def test_a_grids_record_names_its_axes(vis):
    """core/grid.py edits these entries to cut out channels and to double the field."""
    with imager(vis, "a", specmode="cube") as tool:
        record = tool.getcsys()["coordsys"]
    assert record["direction0"]["crpix"].tolist() == [SIDE / 2] * 2
    assert record["spectral2"]["system"] == "LSRK"
    assert {"crval", "crpix"} <= set(record["spectral2"]["wcs"])
    assert "obsdate" in record


def test_regions_that_miss_the_image_raise_a_known_message():
    """casa/masks.py tells them from a faulty file by these words."""
    Path("far.crtf").write_text("#CRTFv0\ncircle[[900pix, 900pix], 2pix]\n")
    with closing(casatools.image()) as image, closing(casatools.regionmanager()) as manager:
        image.fromshape("", [16, 16, 1, 1], log=False)
        with closing(image.coordsys()) as system, pytest.raises(RuntimeError, match="No regions found"):
            image.set(1.0, region=manager.fromtextfile("far.crtf", [16, 16, 1, 1], system.torecord()))


def test_casashell_marks_the_frame_that_holds_the_parameters():
    """interface/shell.py looks up the stack for this name."""
    start = "import casa_dobclean, runpy; runpy.run_module('casashell', run_name='__main__')"
    command = [sys.executable, "-c", start, "--nologger", "--nogui", "--nologfile", "--colors=NoColor"]
    environment = os.environ | {"HOME": str(Path.cwd())}
    line = "print('marked', '__casashell_state__' in globals())\nexit\n"
    done = subprocess.run(command, input=line, env=environment, capture_output=True, text=True, timeout=300)
    assert "marked True" in done.stdout


def test_the_page_lists_every_habit():
    page = (Path(__file__).parents[2] / "docs" / "developing.md").read_text()
    section = page.partition("## What we rely on in CASA")[2].partition("\n## ")[0]
    tests = {name.removeprefix("test_") for name in globals() if name.startswith("test_")}
    assert set(re.findall(r"\| `(\w+)` \|$", section, re.M)) == tests - {"the_page_lists_every_habit"}
