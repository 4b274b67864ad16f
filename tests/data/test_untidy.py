"""Ordinary, untidy data give the image that clean data give."""

import gzip
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from peers import CELL, JET, SMALL, assert_close, contents, describe, flux_near, listing, plane
from simulation import ALMA, VLBA, Source, edit_table, read_image, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.tools import casatools, closing

FULL = replace(VLBA, correlations="RR RL LR LL", channels=(2,), integration=1800.0)
BAD_ROWS = slice(5, None, 9)


def assert_is_the_jet(name, summary):
    for source in JET:
        flux, offset = flux_near(plane(f"{name}.model"), source, CELL, radius=9)
        assert (flux, offset) == (pytest.approx(source.flux, rel=0.04), pytest.approx(0, abs=0.2))
    assert summary["chi2"] / summary["weightscale"] < 1.4


def spoil(vis, column, value, where=np.s_[..., BAD_ROWS]):
    with edit_table(vis) as table:
        cells = table.getcol(column)
        cells[where] = value
        table.putcol(column, cells)


def dirty_image(vis, name, **options):
    before = contents(vis)
    tdobclean(vis=vis, imagename=name, niter=0, **SMALL | options)
    assert contents(vis) == before
    return read_image(f"{name}.residual")


def add_weight_spectrum(vis, filled):
    with edit_table(vis) as table:
        cells = {"valueType": "float", "ndim": 2, "dataManagerGroup": "Spectrum", "dataManagerType": "StandardStMan"}
        table.addcols({"WEIGHT_SPECTRUM": cells | {"option": 0, "maxlen": 0, "comment": ""}})
        if filled:
            table.putcol("WEIGHT_SPECTRUM", np.ones(table.getcol("FLAG").shape) * table.getcol("WEIGHT")[:, None])


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("data") / "full.ms", JET, FULL)


@pytest.fixture(scope="module")
def flagged_images(full, tmp_path_factory):
    """Dirty images with `BAD_ROWS` flagged and nothing else wrong."""
    folder = tmp_path_factory.mktemp("flagged")
    vis = str(shutil.copytree(full, folder / "a.ms"))
    spoil(vis, "FLAG", True)
    return {mode: dirty_image(vis, folder / mode, weighting="briggs", specmode=mode) for mode in ("mfs", "cube")}


@pytest.mark.parametrize("flagged", [False, True], ids=["unflagged", "flagged"])
@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("DATA", np.nan), ("DATA", np.inf), ("WEIGHT", np.nan), ("WEIGHT", np.inf), ("WEIGHT", -5.0), ("WEIGHT", 0.0),
        ("WEIGHT_SPECTRUM", np.nan), ("UVW", np.nan),
    ],
)  # fmt: skip
def test_bad_values_count_as_flagged(full, flagged_images, column, value, flagged):
    bad = str(shutil.copytree(full, "bad.ms"))
    if column == "WEIGHT_SPECTRUM":
        add_weight_spectrum(bad, filled=True)
    spoil(bad, "DATA", 1e3)
    spoil(bad, column, value, np.s_[0, ..., BAD_ROWS])
    spoil(bad, "FLAG", flagged)
    for specmode, expected in flagged_images.items():
        assert_close(dirty_image(bad, specmode, weighting="briggs", specmode=specmode), expected)


@pytest.mark.parametrize(("column", "value"), [("DATA", np.nan), ("WEIGHT", np.inf), ("WEIGHT", 0.0)])
def test_bad_cross_hands_do_not_touch_stokes_i(full, column, value):
    bad = str(shutil.copytree(full, "bad.ms"))
    spoil(bad, column, value, np.s_[1:3])
    assert_close(dirty_image(bad, "bad", weighting="briggs"), dirty_image(full, "clean", weighting="briggs"))


def test_untidy_data_are_deconvolved_and_get_their_model(own_jet, messages):
    spoil(own_jet, "DATA", np.nan)
    assert_is_the_jet("a", tdobclean(vis=own_jet, imagename="a", savemodel="modelcolumn", scan="1", **SMALL))
    assert "not finite" in messages()
    with edit_table(own_jet) as table:
        assert np.nanstd((table.getcol("DATA") - table.getcol("MODEL_DATA"))[~table.getcol("FLAG")]) < 2 * VLBA.noise


def test_autocorrelations_flagged_parts_and_unequal_windows():
    vis = simulate("a.ms", JET, replace(VLBA, autocorrelations=True, channels=(3, 1, 2), integration=1800.0))
    with edit_table(vis) as table:
        for row in range(table.nrows()):
            first, second, window = (table.getcell(name, row) for name in ("ANTENNA1", "ANTENNA2", "DATA_DESC_ID"))
            flags = table.getcell("FLAG", row)
            flags[:, 1:2] |= window == 0
            flags |= window == 1 or 4 in (first, second)
            table.putcell("FLAG", row, flags)
            table.putcell("DATA", row, np.where(flags | (first == second), 1e3, table.getcell("DATA", row)))
    assert_is_the_jet("a", tdobclean(vis=vis, imagename="a", weighting="briggs", **SMALL))


def test_weight_spectra_unfilled_or_in_only_one_set(full):
    unfilled, filled = (str(shutil.copytree(full, name)) for name in ("unfilled.ms", "filled.ms"))
    add_weight_spectrum(unfilled, filled=False)
    add_weight_spectrum(filled, filled=True)
    expected, before = dirty_image(full, "clean"), contents(full)
    assert_close(dirty_image(unfilled, "unfilled"), expected)
    tdobclean(vis=[filled, full, unfilled], imagename="mixed", niter=0, **SMALL)
    assert_close(read_image("mixed.residual"), expected)
    assert contents(full) == before


@pytest.mark.parametrize("correlations", ["RR", "LL", "XX", "XX YY"])
def test_one_hand_and_linear_feeds(correlations):
    vis = simulate("a.ms", JET, replace(VLBA, correlations=correlations, integration=300.0))
    assert_is_the_jet("a", tdobclean(vis=vis, imagename="a", **SMALL))


@pytest.mark.parametrize(("column", "value"), [("FLAG", True), ("WEIGHT", 0.0), ("WEIGHT", np.nan)])
def test_one_hand_lost_throughout(own_jet, messages, column, value):
    spoil(own_jet, "DATA", 1e3, np.s_[1])
    spoil(own_jet, column, value, np.s_[1])
    assert_is_the_jet("a", tdobclean(vis=own_jet, imagename="a", **SMALL))
    assert "pseudoI" in messages()


def test_samples_lost_to_one_flagged_hand_are_counted(own_jet, messages):
    spoil(own_jet, "FLAG", True, np.s_[1, :, ::4])
    tdobclean(vis=own_jet, imagename="a", niter=0, **SMALL)
    assert "leaves out 25% of the samples" in messages()
    assert_is_the_jet("b", tdobclean(vis=own_jet, imagename="b", stokes="pseudoI", **SMALL))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_weights_does_not_matter(jet, own_jet, scale):
    spoil(own_jet, "WEIGHT", scale / VLBA.noise**2, np.s_[:])
    assert tdobclean(vis=own_jet, imagename="a", **SMALL)["weightscale"] == pytest.approx(scale, rel=0.1)
    tdobclean(vis=jet, imagename="b", **SMALL)
    assert_close(plane("a.image"), plane("b.image"), 2e-3)


def test_a_coarse_cell_is_warned_of(jet, messages):
    tdobclean(vis=jet, imagename="a", imsize=32, cell="0.4mas", niter=0)
    assert "too coarse" in messages()
    assert "cell='0.097mas' would keep them" in messages()


def test_a_change_of_frame_is_warned_of(jet, messages):
    tdobclean(vis=jet, imagename="a", phasecenter="ICRS 150deg 40deg", niter=0, **SMALL)
    assert "23 mas" in messages()


def export(vis, path, **options):
    with closing(casatools.ms()) as ms:
        ms.open(vis)
        ms.tofits(str(path), column="data", **{"combinespw": True} | options)
    return path


@pytest.fixture(scope="module")
def uvfits(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    sky = [replace(JET[0], quv=(0.1, -0.2, 0.05)), JET[1]]
    return export(simulate(folder / "a.ms", sky, replace(FULL, channels=(2, 2))), folder / "a.uvfits")


def rewrite(source, target, bitpix=-32, stokes=0):
    """The same file with other numbers, or with the first `stokes` of I, Q, U and V in place of correlations."""
    with fits.open(source, memmap=False) as hdus:
        groups, header = hdus[0].data, hdus[0].header
        data = np.array(groups.data, float)
        if stokes:
            rr, ll, rl, lr = np.moveaxis(data[..., 0] + 1j * data[..., 1], -1, 0)
            planes = np.stack([rr + ll, rl + lr, (rl - lr) / 1j, rr - ll], axis=-1) / 2
            data = np.stack([planes.real, planes.imag, 2 * data[..., 2]], axis=-1)[..., :stokes, :]
        names = [header[f"PTYPE{n + 1}"] for n in range(header["PCOUNT"])]
        columns = [np.array(groups.field(n), float) for n in range(len(names))]
        new = fits.GroupsHDU(fits.GroupData(data, bitpix=bitpix, parnames=names, pardata=columns))
        skipped = ("PSCAL", "PZERO", "HISTORY", "COMMENT")
        new.header.extend([card for card in header.cards if not card.keyword.startswith(skipped)], unique=True)
        if stokes:
            new.header.update(CRVAL3=1.0, CDELT3=1.0)
        fits.HDUList([new, *hdus[1:]]).writeto(target, output_verify="ignore")


def test_uvfits_is_imported_beside_the_outputs(uvfits):
    assert_is_the_jet("a", tdobclean(vis=uvfits, imagename="a", **SMALL))
    assert_close(dirty_image("a.uvfits.ms", "b"), dirty_image(uvfits, "c"))
    imported = contents("a.uvfits.ms")
    tdobclean(vis=uvfits, imagename="a", **SMALL)
    assert contents("a.uvfits.ms") == imported


@pytest.mark.parametrize("kind", ["gzip", "name", "64-bit", "stokes-i", "stokes-iquv"])
def test_kinds_of_uvfits(uvfits, kind):
    name, stokes = "DATA [1]:a.UVP", "IQUV" if kind == "stokes-iquv" else "I"
    if kind in ("gzip", "name"):
        Path(name).write_bytes((gzip.compress if kind == "gzip" else bytes)(uvfits.read_bytes()))
    else:
        rewrite(uvfits, name, -64, {"stokes-i": 1, "stokes-iquv": 4}.get(kind, 0))
    assert_close(dirty_image(name, "a", stokes=stokes), dirty_image(uvfits, "b", stokes=stokes))
    with edit_table("a.uvfits.ms") as ours, edit_table("b.uvfits.ms") as plain:
        assert_close(ours.getcol("TIME"), plain.getcol("TIME"), 0.02, scale=1)


def test_uvfits_with_several_sources():
    vis = simulate("a.ms", [Source(1.0, east=20)], replace(ALMA, pointings=((0, 0), (20, 0))))
    tdobclean(vis=export(vis, "a.fits", multisource=True), imagename="a", field="f1", imsize=64, cell=ALMA.cell)
    assert flux_near(plane("a.model"), Source(1.0), ALMA.cell) == pytest.approx((1, 0), abs=0.03)


@pytest.mark.parametrize("name", ["les données", 'it\'s "x"', "a[1]*;b:c,&(d)~#%s"])
def test_awkward_paths(jet, name):
    folder = Path("in " + name)
    vis = shutil.copytree(jet, folder / f"{name}.ms")
    spoil(vis, "DATA", np.nan)
    options = {"pbcor": True, "fits": True, "complist": True, "mask": "circle[[32pix, 32pix], 25pix]"} | SMALL
    first = tdobclean(vis=f"{vis}/", imagename=folder / "new" / name, savemodel="modelcolumn", **options)
    assert_is_the_jet(folder / "new" / name, first)
    assert tdobclean(vis=export(jet, "a.uvfits"), imagename=folder / "auto", usemask="auto-multithresh", **SMALL)[
        "flux"
    ]
    earlier = {
        kind: folder / "new" / f"{name}.{suffix}" for kind, suffix in (("mask", "mask"), ("startmodel", "model.fits"))
    }
    second = tdobclean(vis=vis, imagename=folder / name, specmode="cube", nmajor=0, **SMALL | earlier)
    assert second["flux"] == pytest.approx(first["flux"])
    assert listing() == ["a.uvfits", folder.name]


def test_numpy_scalars_and_floats_for_integers(jet):
    options = {"imsize": np.array([64, 64]), "cell": np.float32(CELL), "niter": 1e4, "pbcor": np.True_, "field": 0}
    assert_is_the_jet("a", tdobclean(vis=Path(jet), imagename=np.str_("a"), uvrange="0 ~ 1.5 Glambda", **options))


def without_privileges(command):
    """Root may write anywhere, unless it gives that right up."""
    if os.geteuid():
        return command
    if not shutil.which("setpriv"):
        pytest.skip("running as root, and setpriv is not there to make permissions count")
    return ["setpriv", "--bounding-set=-dac_override", *command]


def test_a_read_only_measurement_set(own_jet):
    for path in (Path(own_jet), *Path(own_jet).rglob("*")):
        path.chmod(path.stat().st_mode & ~0o222)
    before = contents(own_jet)
    script = f"""if True:
        import pytest
        from casa_dobclean import tdobclean
        print(tdobclean("own.ms", imagename="a", imsize=64, cell={CELL}, uvrange=">1km")["flux"])
        with pytest.raises(ValueError, match="read-only"):
            tdobclean("own.ms", imagename="b", savemodel="modelcolumn")
        with pytest.raises(ValueError, match="cannot write in .*own.ms"):
            tdobclean("own.ms", imagename="own.ms/c")
    """
    done = subprocess.run(without_privileges([sys.executable, "-c", script]), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(1.5, rel=0.02)
    assert contents(own_jet) == before
    assert describe("a.image")["frames"][-1] == "Jy/beam"
