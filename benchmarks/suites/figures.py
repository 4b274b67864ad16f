"""The pictures of the README and the manual."""

from __future__ import annotations

import re
import shutil
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from .. import imagers, outside
from ..bench import Bench
from ..cases import TUNING
from ..drawing import panels, save, show
from ..imagers import OURS
from ..simulator import read_plane
from ..tables import Table
from .real import OBSERVATIONS, TASKS, unpack

DOCS = Path(__file__).resolve().parents[2] / "docs"


def draw(bench: Bench, names: Sequence[str]) -> Iterable[Table]:
    bench.figures.mkdir(parents=True, exist_ok=True)
    for name, _ in bench.each(names, lambda name: FIGURES[name](bench)):
        print(f"Drew {name} in {bench.figures}")
    return ()


def headline(bench: Bench) -> None:
    data = OBSERVATIONS["3c279-43ghz"]
    unpack(data.file, vis := bench.scratch / "headline.ms")
    call = {"vis": str(vis), "imsize": data.imsize, "cell": f"{data.cell_mas}mas"}
    peer, name = "tclean-hogbom-briggs", str(bench.scratch / "headline")
    imagers.task(peer)(imagename=f"{name}-tclean", **call, **TASKS[peer])
    imagers.task(OURS)(imagename=name, **call)
    figure, grid = panels(1, 2, 4.3, 4)
    for axes, (title, path) in zip(
        grid[0], {"tclean's .image": "-tclean.image", "tdobclean's .sharp": ".sharp"}.items(), strict=True
    ):
        image, frame = read_plane(name + path), read_plane(f"{name}-tclean.image")
        show(axes, image / image.max(), frame / frame.max(), 1e-3)  # one field of view, each to its own peak
        axes.set_title(title)
    save(figure, bench.figures / "headline.png", 100)


def observations(bench: Bench) -> None:
    shown = {"bllac-43ghz": ("BL Lac, VLBA", 1e-4), "m87-8ghz": ("M87, VLBA", 1e-4), "m87-eht": ("M87*, EHT", 0.1)}
    figure, grid = panels(1, 3, 4.3, 4)
    for axes, (name, (title, knee)) in zip(grid[0], shown.items(), strict=True):
        data = OBSERVATIONS[name]
        imagers.task(OURS)(
            vis=outside.find(data.file), imagename=bench.scratch / name, imsize=data.imsize, cell=f"{data.cell_mas}mas",
            uvrange=f">{data.shortest_baseline}lambda",
        )  # fmt: skip
        model = read_plane(bench.scratch / f"{name}.model")
        show(axes, model, model, knee)
        axes.set_title(f"{title}: asinh from {knee:g} of the peak")
    save(figure, bench.figures / "observations.png")


def m87(bench: Bench) -> None:
    case, vis = TUNING["crescent-eht"], outside.find("m87-eht-netcal.uvfits")
    cell, reach = 1e3 * case.cell_mas, 70.0  # µas
    low, high = (np.array([0, case.imsize]) - case.imsize // 2 - 0.5) * cell
    figure, grid = panels(1, 2, 4.4, 5)
    for axes, (selfcal, title) in zip(grid[0], {"": "As delivered", "auto": "selfcal='auto'"}.items(), strict=True):
        model = imagers.tdobclean(case, vis, bench.scratch / f"m87{selfcal}", stokes="pseudoI", selfcal=selfcal)
        shown = axes.imshow(
            model.T * 1e3 / cell**2, origin="lower", cmap="afmhot", vmin=0, extent=(-low, -high, low, high)
        )
        axes.set(title=title, xlim=(reach, -reach), ylim=(-reach, reach), xlabel="East (µas)", ylabel="North (µas)")
        figure.colorbar(shown, label="mJy / µas²")
    save(figure, bench.figures / "m87.png")


def worked_page(name: str, bench: Bench) -> None:
    """Run the page's own code, and take the panels that it shows from the reports which that writes."""
    page = (DOCS / f"{name}.md").read_text()
    for file in filter(page.__contains__, outside.ORIGINS):
        Path(file).symlink_to(outside.find(file))
    names: dict[str, object] = {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)
    for picture, imagename, panel in re.findall(rf"figures/({name}-(\w+)-(\w+)\.png)", page):
        shutil.copyfile(f"{imagename}.report/{panel}.png", bench.figures / picture)


FIGURES: dict[str, Callable[[Bench], None]] = {"headline": headline, "observations": observations, "m87": m87}
FIGURES |= {name: partial(worked_page, name) for name in ("tutorial", "vlbi")}
