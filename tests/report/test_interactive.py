"""The window, on a real X server and with real mouse events."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from simulation import VLBA, Source, read_image, simulate

from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.report import editor
from casa_dobclean.report.content import Sky
from casa_dobclean.report.editor import Windows

CELL, SIZE, PATIENCE = VLBA.cell, 64, 120
SKY = [Source(1.0, east=12 * CELL, major=3 * CELL), Source(0.5, east=-14 * CELL, north=10 * CELL, major=3 * CELL)]
SCRIPT = f"""
from casa_dobclean import tdobclean
print(tdobclean(vis='a.ms', imagename='a', imsize={SIZE}, cell={CELL}, interactive=True)['stopcode'])
"""


@pytest.fixture(scope="module")
def display():
    pytest.importorskip("tkinter")
    if not (shutil.which("Xvfb") and shutil.which("xdotool")):
        pytest.skip("Xvfb and xdotool are not installed")
    command = ["Xvfb", "-displayfd", "1", "-screen", "0", "1400x800x24", "-dpi", "96", "-nolisten", "tcp", "-noreset"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        yield f":{server.stdout.readline().strip()}"
        server.terminate()


class User:
    def __init__(self, display, process):
        self.environment, self.process, self.window = os.environ | {"DISPLAY": display}, process, None
        # The same layout, off screen, tells where things are.
        figure = Figure(**editor.FIGURE)
        canvas, blank, none = FigureCanvasAgg(figure), np.zeros((SIZE, SIZE)), np.zeros(0)
        self.layout = editor.Editor(figure, Sky(blank, blank, (1, 1)), Visibilities.of(none), Windows(blank == 0))
        canvas.draw()

    def xdotool(self, *words):
        command = ["xdotool", *map(str, words)]
        return subprocess.run(command, env=self.environment, capture_output=True, text=True, check=False).stdout.strip()

    def wait_for(self, title):
        deadline = time.monotonic() + PATIENCE
        while not (found := self.xdotool("search", "--onlyvisible", "--name", title)):
            assert self.process.poll() is None, "the run ended"
            assert time.monotonic() < deadline, f"no window is called {title}"
            time.sleep(0.1)
        self.window = found

    def point(self, x, y):
        self.xdotool("mousemove", "--window", self.window, round(x), round(self.layout.figure.bbox.height - y))

    def press(self, action):
        self.point(*self.layout.buttons[action].ax.transAxes.transform((0.5, 0.5)))
        self.xdotool("click", 1)

    def at(self, x, y, *action):
        self.point(*self.layout.residual.transData.transform((x, y)))
        self.xdotool(*action)

    def drag(self, start, end):
        self.at(*start, "mousedown", 1)
        self.at(*end, "mouseup", 1)

    def stopcode(self):
        return int(self.process.communicate(timeout=PATIENCE)[0])


@pytest.fixture
def user(display):
    simulate("a.ms", SKY)
    environment = os.environ | {"DISPLAY": display}
    with subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, stdout=subprocess.PIPE) as process:
        try:
            yield User(display, process)
        finally:
            process.kill()


def test_user_draws_deletes_continues_and_runs_to_the_end(user):
    user.wait_for("major cycle 1")
    user.drag((12.5, 24.5), (27.5, 39.5))
    user.drag((40.5, 5.5), (55.5, 15.5))
    user.press("delete")
    user.at(48, 10, "click", 1)
    user.press("continue")
    user.wait_for("major cycle [2-9]")
    user.press("polygon")
    for corner in [(35.5, 35.5), (58.5, 35.5), (46, 58), (35.5, 35.5)]:
        user.at(*corner, "click", 1)
    user.press("finish")
    assert user.stopcode() == 8
    mask, model = (read_image(name)[:, :, 0, 0] for name in ("a.mask", "a.model"))
    assert mask[13:28, 25:40].all()
    assert mask[:32].sum() == 15 * 15
    assert mask[32:, 35:].sum() == pytest.approx(23 * 22.5 / 2, rel=0.05)
    assert not mask[32:, :35].any()
    assert [model[:32].sum(), model[32:].sum()] == pytest.approx([1.0, 0.5], rel=0.03)


def test_stop_restores_at_once_and_saves_the_mask(user):
    user.wait_for("major cycle 1")
    user.drag((12.5, 24.5), (27.5, 39.5))
    user.xdotool("key", "s")
    assert user.stopcode() == 3
    assert read_image("a.mask").sum() == 15 * 15
    assert not read_image("a.model").any()
    assert Path("a.image").exists()


def test_without_a_display_it_is_refused_before_any_work():
    Path("a.ms").mkdir()
    environment = {name: value for name, value in os.environ.items() if not name.endswith("DISPLAY")}
    run = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True, check=False)
    assert "ParameterError: interactive=True: no window can be opened" in run.stderr
    assert [path.name for path in Path().iterdir()] == ["a.ms"]
