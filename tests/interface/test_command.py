"""The command, and starting CASA on a fresh machine."""

import contextlib
import fcntl
import os
import pty
import struct
import subprocess
import sys
import termios
from pathlib import Path

import casadata
import numpy as np
import pytest
from peers import CELL, listing, plane

import casa_dobclean
from casa_dobclean import cli
from casa_dobclean.interface.declaration import declaration

COMMAND = [sys.executable, "-m", "casa_dobclean.cli"]


def run(command, home):
    Path(home).mkdir(exist_ok=True)
    environment = {name: value for name, value in os.environ.items() if name != "MPLCONFIGDIR" and "XDG" not in name}
    return subprocess.run(
        command, env=environment | {"HOME": str(Path(home).resolve())}, capture_output=True, text=True
    )


def test_the_demonstration_images_3c273_with_an_empty_home():
    done = run([*COMMAND, "demo/3C273XC1.fits", "demo/3c273"], home="home")
    assert (done.returncode, done.stderr) == (0, "")
    assert (listing(), "casa" in str(listing("home"))) == (["demo", "home"], False)
    assert Path("demo/3c273.report/model.png").stat().st_size > 10_000
    assert "Stopped: reached the dynamic range" in done.stdout
    model = plane("demo/3c273.model")
    assert model.sum() == pytest.approx(33.7, rel=0.03)
    west, north = np.indices(model.shape) - np.array(model.shape)[:, None, None] // 2
    jet = model * (np.hypot(west, north) > 10)
    assert np.degrees(np.arctan2(-(jet * west).sum(), (jet * north).sum())) % 360 == pytest.approx(222, abs=5)


def test_a_users_own_configuration_is_respected():
    Path("home/.casa").mkdir(parents=True)
    Path("mine").symlink_to(casadata.datapath)
    settings = {"measurespath": str(Path("mine").absolute()), "logfile": "mine.log"}
    settings |= {"measures_auto_update": False, "data_auto_update": False}
    Path("home/.casa/config.py").write_text("\n".join(f"{name} = {value!r}" for name, value in settings.items()))
    script = """if True:
        from casa_dobclean import tdobclean
        from casaconfig import config
        tdobclean("demo/3C273XC1.fits", imagename="a", niter=0, imsize=32)
        print(config.measurespath)
    """
    done = run([sys.executable, "-c", script, "--no", "--config=other.py"], home="home")
    assert done.stdout.splitlines()[-1] == settings["measurespath"], done.stderr
    assert "Major cycle 1: peak residual" in Path("mine.log").read_text()


def test_a_plain_run_imports_nothing_that_it_does_not_need(jet):
    script = f"""if True:
        import sys, casa_dobclean.deconvolve
        assert "casatools" not in sys.modules
        casa_dobclean.tdobclean({jet!r}, imagename="a", imsize=64)
        print(*{{"casatasks", "matplotlib", "astropy", "tqdm", "distributed"}} & set(sys.modules))
    """
    done = run([sys.executable, "-c", script], home="home")
    assert (done.returncode, done.stdout, done.stderr) == (0, "\n", "")
    assert listing("home") == []


@pytest.mark.parametrize(("arguments", "status"), [(["field=nowhere"], 1), (["--imsizes", "64"], 2)])
def test_an_error_is_one_line(jet, arguments, status):
    done = subprocess.run([*COMMAND, jet, "a", *arguments, "--quiet"], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (status, "", 1)
    assert done.stderr.startswith("tdobclean: error: ")
    assert listing() == []


def test_a_terminal_gets_a_progress_bar_and_the_log_goes_where_it_is_told(jet):
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 120, 0, 0))
    command = [*COMMAND, jet, "a", "imsize=64", f"cell={CELL}", "--no-report", "--logfile", "run.log"]
    shown = b""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=theirs), os.fdopen(ours, "rb", 0) as terminal:
        os.close(theirs)
        with contextlib.suppress(OSError):
            while text := terminal.read(4096):
                shown += text
    assert b"2 major cycles" in shown
    assert "Major cycle 2" in Path("run.log").read_text()


def test_help_and_version(capsys):
    for option in ("--help", "--version"):
        with pytest.raises(SystemExit, match="0"):
            cli.main([option])
    text = capsys.readouterr().out
    assert all(f"--{name} " in text for name in declaration().parameters)
    assert text.endswith(f"tdobclean {casa_dobclean.__version__}\n")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("a.ms 2024", {"vis": "a.ms", "imagename": "2024"}),
        ("--vis a.ms b.ms spw=0,1", {"vis": ["a.ms", "b.ms"], "spw": "0,1"}),
        ("imsize=[64,32] cell=1mas,2mas", {"imsize": [64, 32], "cell": ["1mas", "2mas"]}),
        ("--imsize 64 32 --robust -0.5 niter=1e4", {"imsize": [64, 32], "robust": -0.5, "niter": 1e4}),
        ("start=-5km/s positive=false", {"start": "-5km/s", "positive": False}),
        ("--fits --no-refit report=False", {"fits": True, "refit": False, "report": False}),
        ("mask=box[[1pix,1pix],[2pix,2pix]]", {"mask": "box[[1pix,1pix],[2pix,2pix]]"}),
        ("selfcal=['point','p:60s']", {"selfcal": ["point", "p:60s"]}),
    ],
)
def test_ways_to_give_values(line, expected):
    assert cli.parse(line.split()) == {"report": True} | expected
