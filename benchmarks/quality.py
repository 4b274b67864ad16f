"""Draw the figures of docs/quality.md, and measure the ring in the EHT data.

    python benchmarks/quality.py

The scores themselves come from the referee's compare.py and real.py; `speed.py` prints ours too.
"""

from __future__ import annotations

import numpy as np
from harness import ROOT, referee, scratch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import center_of_mass, map_coordinates

from casa_dobclean import tdobclean

FIGURES = ROOT / "docs" / "figures"
# The part of each image to show, as x and y ranges in pixels.
SKIES = {"jet-vlba": (175, 355, 110, 290), "crescent-eht": (38, 90, 38, 90), "disk-alma": (166, 346, 166, 346)}
OBSERVED = {"bllac-43ghz": ("BL Lac, VLBA", 1e-4), "m87-8ghz": ("M87, VLBA", 1e-4), "m87-eht": ("M87*, EHT", 0.1)}


def show(axes: Axes, image: np.ndarray, peak: float, knee: float, title: str) -> None:
    stretched = np.arcsinh(image.T / (knee * peak))
    axes.imshow(stretched, origin="lower", cmap="inferno", vmin=0, vmax=np.arcsinh(1 / knee))
    axes.set(title=title, xticks=[], yticks=[])


def known_skies() -> None:
    cases, compare, score = referee("cases"), referee("compare"), referee("score")
    figure = Figure(figsize=(9, 9.6), layout="constrained")
    for row, (name, (x0, x1, y0, y1)) in zip(figure.subplots(3, 3), SKIES.items(), strict=True):
        case = cases.CASES[name]
        truth = case.sky(case.imsize)
        with scratch() as folder:
            cases.simulate(case, folder / "case.ms")
            theirs, ours = (
                compare.IMAGERS[imager](case, folder / "case.ms", str(folder / imager))
                for imager in ("tclean-multiscale-briggs", "tdobclean")
            )
        panels = {name: truth, "tclean": score.best_blur(theirs, truth), "tdobclean": ours}
        for axes, (label, image) in zip(row, panels.items(), strict=True):
            note = "truth" if image is truth else f"error {score.image_error(image, truth):.3f}"
            show(axes, image[x0:x1, y0:y1], truth.max(), 0.003 if "jet" in name else 0.2, f"{label}: {note}")
    figure.savefig(FIGURES / "known-skies.png", dpi=80)


def observations() -> None:
    real, score = referee("real"), referee("score")
    figure = Figure(figsize=(12, 4.3), layout="constrained")
    for axes, (name, (title, knee)) in zip(figure.subplots(1, 3), OBSERVED.items(), strict=True):
        data = real.SETS[name]
        with scratch() as folder:
            tdobclean(
                vis=data.file, imagename=folder / "ours", imsize=data.imsize, cell=f"{data.cell_mas}mas",
                uvrange=f">{data.shortest_baseline}lambda",
            )  # fmt: skip
            model = score.read_plane(folder / "ours.model")
        show(axes, model, model.max(), knee, f"{title}: asinh from {knee:g} of the peak")
        if name == "m87-eht":
            diameter, faintest = ring(model)
            print(f"Ring: {diameter * data.cell_mas * 1e3:.1f} µas across; faintest at {faintest:.2f} of its peak")
    figure.savefig(FIGURES / "observations.png", dpi=80)


def ring(model: np.ndarray) -> tuple[float, float]:
    """The mean diameter of the ridge in pixels, about the centre that makes it roundest, and its faintest point."""
    angles, radii = np.linspace(0, 2 * np.pi, 72, endpoint=False)[:, None], np.arange(2, 20, 0.1)
    x0, y0 = center_of_mass(model**2)
    ridges = []
    for x, y in (np.mgrid[-6:6:0.5, -6:6:0.5].reshape(2, -1).T + np.array([x0, y0])).tolist():
        rays = map_coordinates(model, [x + radii * np.cos(angles), y + radii * np.sin(angles)], order=1)
        ridges.append((radii[rays.argmax(axis=1)], rays.max(axis=1)))
    # From a centre on the ring itself, the ridge is the nearest radius tried.
    radius, brightness = min((ridge for ridge in ridges if ridge[0].min() > radii[0]), key=lambda ridge: ridge[0].std())
    return 2 * radius.mean(), brightness.min() / brightness.max()


if __name__ == "__main__":
    FIGURES.mkdir(exist_ok=True)
    observations()
    known_skies()
