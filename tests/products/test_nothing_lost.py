"""Runs that are cut short, collide or repeat."""

import contextlib
import gc
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from peers import CELL, JET, SMALL, assert_close, assert_equals_tclean, contents, listing, plane
from simulation import VLBA, read_image, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.tools import casatools, open_image
from casa_dobclean.core import execution
from casa_dobclean.errors import DobcleanError
from casa_dobclean.imaging import blocks, hessians, modelling, verdict
from casa_dobclean.imaging.loop import Loop
from casa_dobclean.imaging.trial import Trial
from casa_dobclean.products.workspace import Workspace

# Starting CASA takes longer than a small run, so one process starts it and forks a child for each kill.
KILLER = f"""
import os, random, signal, sys, time
from casa_dobclean import tdobclean

def attempt(name, seconds=None):
    if not (child := os.fork()):
        tdobclean(sys.argv[1], imagename=name, fits=True, **{SMALL})
        os._exit(0)
    if seconds is not None:
        time.sleep(seconds)
        os.kill(child, signal.SIGKILL)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])

random.seed(1)
start = time.monotonic()
assert attempt("whole") == 0
duration, kills, number = time.monotonic() - start, 0, 0
while kills < 24:
    codes = [attempt(f"cut{{number}}", random.uniform(0, duration)) for _ in range(3)]
    assert set(codes) <= {{0, -signal.SIGKILL}}, codes
    assert attempt(f"cut{{number}}") == 0
    kills, number = kills + codes.count(-signal.SIGKILL), number + 1
"""


@contextlib.contextmanager
def other_process(code):
    """Another process that has run `code` and waits."""
    script = f"from casa_dobclean.casa.tools import casatools\n{code}\nprint(flush=True)\ninput()"
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline()
        try:
            yield
        finally:
            process.kill()


def fail_at_call(monkeypatch, owner, name, number, error):
    real, calls = getattr(owner, name), []

    def failing(*arguments, **named):
        calls.append(None)
        if len(calls) == number:
            raise error
        return real(*arguments, **named)

    monkeypatch.setattr(owner, name, failing)


def test_the_same_call_finishes_after_kills_at_random_times(jet):
    before = contents(jet)
    done = subprocess.run([sys.executable, "-c", KILLER, jet], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    products = [name.removeprefix("whole") for name in listing() if name.startswith("whole")]
    names = {name.partition(".")[0] for name in listing()} - {"whole"}
    assert len(names) >= 8
    for name in names:
        assert [entry.removeprefix(name) for entry in listing() if entry.startswith(f"{name}.")] == products
        assert listing(f"{name}.dobclean") == listing("whole.dobclean")
        assert_close(plane(f"{name}.image"), plane("whole.image"), 1e-3)
        assert plane(f"{name}.model").sum() == pytest.approx(plane("whole.model").sum(), rel=2e-3)
    assert contents(jet) == before


@pytest.mark.parametrize("renames", [2, 9, 14])
def test_a_run_that_dies_while_publishing_is_completed_by_the_next(jet, monkeypatch, renames):
    tdobclean(vis=jet, imagename="a", niter=0, **SMALL)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        fail_at_call(patch, Path, "rename", renames, SystemExit())
        tdobclean(vis=jet, imagename="a", **SMALL)
    assert tdobclean(vis=jet, imagename="a", niter=0, **SMALL)["flux"] == pytest.approx(1.5, rel=0.02)


def test_a_failed_run_keeps_the_old_products_and_its_checkpoint(jet, monkeypatch, messages):
    tdobclean(vis=jet, imagename="a", niter=0, **SMALL)
    before = contents("a.image")
    with monkeypatch.context() as patch, pytest.raises(DobcleanError, match="is full"):
        fail_at_call(patch, Workspace, "publish", 1, OSError(28, "No space left on device"))
        tdobclean(vis=jet, imagename="a", **SMALL)
    assert contents("a.image") == before
    assert not casatools.table().showcache(False)
    with pytest.raises(DobcleanError, match=r"unfinished run with other weights.*overwrite=True"):
        tdobclean(vis=jet, imagename="a", weighting="uniform", **SMALL)
    assert tdobclean(vis=jet, imagename="a", **SMALL)["history"][0]["flux"] == pytest.approx(1.5, rel=0.02)
    assert "cut short" in messages()


@pytest.mark.parametrize(
    ("change", "flux"),
    [({"niter": 0}, 0), ({"mask": "edited.crtf"}, 0), ({"mask": "", "nmajor": 0}, 0), ({"fits": True}, 1.5)],
)
def test_only_a_call_for_the_same_fit_takes_up_a_checkpoint(jet, monkeypatch, change, flux):
    Path("edited.crtf").write_text("circle[[32pix, 32pix], 25pix]")
    options = {"vis": jet, "imagename": "a", "mask": "edited.crtf"} | SMALL
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        fail_at_call(patch, Workspace, "publish", 1, SystemExit())
        tdobclean(**options)
    if change.get("mask"):
        Path("edited.crtf").write_text("circle[[38pix, 28pix], 4pix]")
    assert tdobclean(**options | change)["history"][0]["flux"] == pytest.approx(flux, abs=0.03)


def test_a_disk_that_fills_up(jet):
    script = f"""if True:
        import os, pytest
        from casa_dobclean import tdobclean
        from casa_dobclean.imaging import loop

        def fill_then_record(self, indices, record=loop.Loop._record):
            record(self, indices)
            if self._count == 2:
                with pytest.raises(OSError), open("disk/filler", "wb", 0) as file:
                    while file.write(bytes(4096)):
                        pass

        with pytest.MonkeyPatch.context() as patch, pytest.raises(RuntimeError, match="is full"):
            patch.setattr(loop.Loop, "_record", fill_then_record)
            tdobclean({jet!r}, imagename="disk/a", **{SMALL})
        os.remove("disk/filler")
        summary = tdobclean({jet!r}, imagename="disk/a", **{SMALL})
        print(summary["history"][0]["flux"], summary["flux"])
    """
    Path("disk").mkdir()
    on_small_disk = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=8m none disk && exec "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*on_small_disk, "true"], capture_output=True).returncode:
        pytest.skip("this system lets no process mount a small disk of its own")
    done = subprocess.run([*on_small_disk, sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert list(map(float, done.stdout.split())) == pytest.approx([1.5, 1.5], rel=0.02)


@pytest.mark.parametrize(("weighting", "errors"), [("natural", "DIRECT_ERRORS"), ("briggs", "PSF_ERRORS")])
@pytest.mark.parametrize(
    ("owner", "step", "number"), [(Trial, "run", 2), (Loop, "major_cycle", 3), (Trial, "stands", 2)]
)
def test_an_interrupt_leaves_the_last_major_cycle(jet, monkeypatch, owner, step, number, weighting, errors):
    options = {"vis": jet, "imsize": 64, "cell": f"{CELL}arcsec", "weighting": weighting}
    monkeypatch.setattr(hessians, errors, (0.5,))  # shallow minor cycles, so that there are several
    first = tdobclean(imagename="one", nmajor=1, **options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        fail_at_call(patch, owner, step, number, KeyboardInterrupt())
        tdobclean(imagename="a", **options)
    assert plane("a.model").sum() == pytest.approx(first["flux"])
    assert_equals_tclean("a", **options)


def test_an_interrupt_after_the_last_cycle_still_leaves_the_products(jet, monkeypatch):
    fail_at_call(monkeypatch, verdict, "judge", 1, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        tdobclean(vis=jet, imagename="a", complist=True, fits=True, **SMALL)
    assert plane("a.model").sum() == pytest.approx(1.5, rel=0.02)
    assert {"a.image", "a.cl", "a.image.fits"} <= set(listing())


@pytest.mark.parametrize("later_block", [1, 2, 3])
def test_a_failed_cube_goes_on_from_its_saved_models_in_blocks_of_any_size(monkeypatch, later_block):
    sky = [replace(source, spectrum=(1, 2, 4)) for source in JET]
    options = {"vis": simulate("a.ms", sky, replace(VLBA, channels=(3,))), "imagename": "a", "specmode": "cube"}
    with monkeypatch.context() as patch, pytest.raises(DobcleanError, match="out of memory"):
        patch.setattr(blocks, "MOST_BLOCK_CHANNELS", 1)
        fail_at_call(patch, blocks, "image_block", 3, MemoryError())
        tdobclean(interpolation="nearest", **options, **SMALL)
    monkeypatch.setattr(blocks, "MOST_BLOCK_CHANNELS", later_block)
    summary = tdobclean(interpolation="nearest", **options, **SMALL)
    assert [summary["history"][0]["flux"], summary["flux"]] == pytest.approx([4.5, 10.5], rel=0.02)


def test_an_interrupted_cube_in_blocks_leaves_the_products_of_its_saved_models(monkeypatch):
    options = {"vis": simulate("a.ms", JET, replace(VLBA, channels=(3,))), "specmode": "cube"} | SMALL
    monkeypatch.setattr(blocks, "MOST_BLOCK_CHANNELS", 1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        fail_at_call(patch, modelling, "postprocess", 2, KeyboardInterrupt())
        tdobclean(imagename="a", **options)
    assert read_image("a.model").sum(axis=(0, 1, 2)) == pytest.approx([1.5, 1.5, 0], abs=0.03)
    assert read_image("a.mask").all()
    assert_equals_tclean("a", **options)
    summary = tdobclean(imagename="a", **options)
    assert [summary["history"][0]["flux"], summary["flux"]] == pytest.approx([3, 4.5], rel=0.02)


def test_ctrl_c_waits_for_a_step_that_must_finish():
    steps = []
    with pytest.raises(KeyboardInterrupt), execution.deferred():
        signal.raise_signal(signal.SIGINT)
        steps.append("finished")
    assert steps == ["finished"]


def test_ctrl_c_on_the_command(jet):
    command = [sys.executable, "-um", "casa_dobclean.cli", jet, "a", "refit=False", "gain=0.01", "imsize=256"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stdout if line.startswith("Major cycle 1"))
        time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        errors = process.communicate()[1]
    assert (process.returncode, errors.count("\n")) == (130, 1)
    assert np.isfinite(plane("a.image")).all()


def test_two_runs_with_one_imagename(jet):
    claim = "from casa_dobclean.products.workspace import Workspace\nheld = Workspace('a').claimed()\nheld.__enter__()"
    with other_process(claim), pytest.raises(DobcleanError, match="another run is writing"):
        tdobclean(vis=jet, imagename="a", **SMALL)
    tdobclean(vis=jet, imagename="a", niter=0, **SMALL)


def test_products_and_data_that_are_held_open(own_jet):
    tdobclean(vis=own_jet, imagename="a", niter=0, **SMALL)
    holder = "image = casatools.image(); image.open('a.image')\n"
    holder += "table = casatools.table('own.ms', {'option': 'permanent'}, nomodify=False)"
    with other_process(holder):
        with pytest.raises(DobcleanError, match=r"a\.image is open"):
            tdobclean(vis=own_jet, imagename="a", **SMALL)
        with pytest.raises(DobcleanError, match="another process holds it locked"):
            tdobclean(vis=own_jet, imagename="b", **SMALL)
    with open_image("a.model"), pytest.raises(DobcleanError, match=r"a\.model is open"):
        tdobclean(vis=own_jet, imagename="a", **SMALL)
    assert tdobclean(vis=own_jet, imagename="a", **SMALL)["flux"] == pytest.approx(1.5, rel=0.02)


def test_fifty_calls_grow_neither_memory_nor_open_files(jet):
    process, usage = psutil.Process(os.getpid()), []
    for number in range(50):
        tdobclean(vis=jet, imagename="a", overwrite=True, niter=number % 2, **SMALL)
        if number in (9, 49):
            gc.collect()
            usage.append((process.memory_info().rss, process.num_fds()))
    assert usage[1][0] - usage[0][0] < 15e6
    assert usage[1][1] <= usage[0][1]
    assert not casatools.table().showcache(False)
