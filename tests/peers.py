"""What the task's tests compare with: tclean's products, and the sky that was simulated."""

from __future__ import annotations

import hashlib
import shutil
from pathlib import Path

import numpy as np
from simulation import VLBA, Source, read_image

from casa_dobclean.casa.tools import casatools, closing, open_image

CELL = VLBA.cell
# Off-centre and lopsided, so that any mirroring shows: a core, and a knot to its north-east.
JET = (
    Source(1.0, east=-6 * CELL, north=-4 * CELL),
    Source(0.5, east=10 * CELL, north=7 * CELL, major=7 * CELL, minor=4 * CELL, angle=60),
)
SMALL = {"imsize": 64, "cell": CELL}


def plane(path, stokes=0, channel=0):
    return read_image(path)[:, :, stokes, channel]


def flux_near(model, source, cell, radius=7):
    """The flux within `radius` pixels of a source, and how far its centroid is from it, in pixels."""
    x, y = np.indices(model.shape)
    dx, dy = x - (model.shape[0] // 2 - source.east / cell), y - (model.shape[1] // 2 + source.north / cell)
    near = np.where(np.hypot(dx, dy) <= radius, model, 0)
    return near.sum(), np.hypot((near * dx).sum(), (near * dy).sum()) / abs(near.sum())


def assert_close(ours, theirs, tolerance=1e-5, scale=None, name=""):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * (scale or abs(theirs).max()), err_msg=name)


def describe(path):
    """An image's corners in the world, its frames, unit, pixel mask and beams."""
    with open_image(path) as image, closing(image.coordsys()) as system:
        beams = image.restoringbeam()
        beams = [b for channel in beams["beams"].values() for b in channel.values()] if "beams" in beams else [beams]
        return {
            "corners": np.array([image.toworld(pixel)["numeric"] for pixel in ([0, 0, 0, 0], image.shape() - 1)]),
            "frames": [*system.referencecode(), system.projection()["type"], image.brightnessunit()],
            "unmasked": image.getchunk(getmask=True),
            "beams": np.array(
                [[casatools.quanta().convert(beam[key], "deg")["value"] for key in sorted(beam)] for beam in beams]
            ),
        }


def assert_equals_tclean(name, **options):
    """Our products equal those that tclean makes from our model with the same parameters."""
    from casatasks import tclean

    tclean(imagename="dirty", niter=0, restoration=False, **options)
    if options.get("gridder") == "mosaic" and options.get("specmode", "").startswith("cube"):
        # Here alone, tclean takes a start model for the true sky, though its own .model is the sky times .pb.
        shutil.copytree(f"{name}.model", "tclean.model")
        tclean(imagename="tclean", niter=0, **options)
    else:
        tclean(imagename="tclean", niter=0, startmodel=f"{name}.model", **options)
    peak = abs(read_image("dirty.residual")).max()
    for suffix in (".psf", ".pb", ".sumwt", ".residual", ".image"):
        pixels, expected = read_image(name + suffix), read_image("tclean" + suffix)
        if suffix != ".image":
            assert_close(pixels, expected, 1e-5, peak if suffix == ".residual" else None, suffix)
        elif not any(side % 2 for side in pixels.shape[:2]):  # tclean restores one pixel off along an odd side
            # To reach another beam, tclean smooths the residual with a kernel that is too coarsely sampled.
            clear = _clear_of_wrapping(name)
            assert_close(pixels[clear], expected[clear], 3e-3 if "restoringbeam" in options else 1e-5, peak)
        ours, theirs = describe(name + suffix), describe("tclean" + suffix)
        np.testing.assert_allclose(ours["corners"], theirs["corners"], rtol=1e-12)
        np.testing.assert_array_equal(ours["unmasked"], theirs["unmasked"])
        np.testing.assert_allclose(ours["beams"], theirs["beams"], rtol=1e-4)
        assert ours["frames"] == theirs["frames"]


def _clear_of_wrapping(name, rim=10):
    """tclean restores by an unpadded FFT, so that a model's flux near one edge comes in at the other."""
    model = abs(read_image(f"{name}.model"))
    model[rim:-rim, rim:-rim] = 0
    return np.s_[rim:-rim, rim:-rim] if model.any() else np.s_[:, :]


def contents(path):
    """A digest of every file under `path`, lock files aside."""
    files = sorted(Path(path).rglob("*")) if Path(path).is_dir() else [Path(path)]
    return {str(f): hashlib.sha1(f.read_bytes()).hexdigest() for f in files if f.is_file() and f.name != "table.lock"}


def listing(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())
