"""The paper's comparisons with CLEAN, in the image and in the Fourier plane."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm

from casa_dobclean.casa.images import Images

from .. import imagers
from ..bench import Bench
from ..cases import TUNING
from ..drawing import panels, save, show
from ..scores import best_blur, image_error, read_stokes_i, reduced_chi2
from ..simulator import MAS
from ..tables import Table
from .real import unpack

METHODS = {"refit": True, "published": False}
CLEANS = {"Högbom": "tclean-hogbom-briggs", "multiscale": "tclean-multiscale-briggs"}
AUTHORS_FILE = "paper-gaussian-evn"
SKIES = {
    "gaussian-evn": TUNING["gaussian-evn"],
    AUTHORS_FILE: replace(TUNING["gaussian-evn"], cell_mas=1000 / 1024),
    **{name: TUNING[name] for name in ("gaussian-evn-small", "gaussian-evn-noisy", "dumbbell-ring", "jet-space")},
}


@dataclass
class Studio:
    """Makes each image once, since the experiments share them."""

    bench: Bench
    _models: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)

    def vis(self, sky: str) -> Path:
        if sky == AUTHORS_FILE:
            return self.bench.kept(f"{sky}.ms", partial(unpack, f"{sky}.uvfits"))
        return self.bench.observed(sky, SKIES[sky])

    def name(self, sky: str, imager: str) -> Path:
        return self.bench.scratch / f"{sky}-{CLEANS.get(imager, imager)}"

    def model(self, sky: str, imager: str) -> np.ndarray:
        if (sky, imager) not in self._models:
            given = SKIES[sky], self.vis(sky), self.name(sky, imager)
            if imager in METHODS:
                self._models[sky, imager] = imagers.tdobclean(*given, refit=METHODS[imager])
            else:
                self._models[sky, imager] = imagers.INFORMED_PEERS[CLEANS[imager]](*given)
        return self._models[sky, imager]

    def restored(self, sky: str, imager: str) -> np.ndarray:
        """The image that CLEAN's user looks at, in Jy/pixel."""
        self.model(sky, imager)
        with Images(str(self.name(sky, imager))) as images:
            return images.read(".image") / images.beams(".image")[0, 0].area(images.grid(".image").cell)

    def chi2(self, sky: str, image: np.ndarray) -> float:
        return reduced_chi2(image, SKIES[sky].cell_mas * MAS, read_stokes_i(self.vis(sky)))

    def error_and_chi2(self, sky: str, image: np.ndarray) -> str:
        return f"{image_error(image, SKIES[sky].truth):.3f} ({self.chi2(sky, image):.3g})"


def comparison(studio: Studio) -> Iterator[Table]:
    titles, rows = [*METHODS, *(f"{name} image" for name in CLEANS)], []
    skies = dict(studio.bench.each(SKIES, studio.vis))
    figure, grid = panels(len(skies), 1 + len(titles))
    for line, sky in zip(grid, skies, strict=True):
        truth = SKIES[sky].truth
        images = [studio.model(sky, name) for name in METHODS] + [studio.restored(sky, name) for name in CLEANS]
        blurred = min(
            (best_blur(studio.model(sky, name), truth) for name in CLEANS), key=partial(image_error, truth=truth)
        )
        rows.append([sky, *(studio.error_and_chi2(sky, image) for image in [*images[1:], blurred])])
        for axes, image in zip(line, [truth, *images], strict=True):
            show(axes, image, truth)
        line[0].set_ylabel(sky)
    for axes, title in zip(grid[0], ["truth", *titles], strict=True):
        axes.set_title(title)
    save(figure, studio.bench.figures / "paper-comparison.png")
    # The refit's own scores are those of the suite `tuning`.
    yield Table("paper-comparison", ["Sky", *titles[1:], "Better CLEAN model, ideally blurred"], rows)


def gap(studio: Studio) -> Iterator[Table]:
    """What each imager puts where nothing was measured, and what `fillscales` makes of it."""
    sky = "gaussian-evn-small"
    case, data = SKIES[sky], read_stokes_i(studio.vis(sky))
    truth, cell = case.truth, case.cell_mas * MAS
    images = {"truth": truth} | {name: studio.model(sky, name) for name in METHODS}
    images |= {"Högbom model": studio.model(sky, "Högbom"), "Högbom image": studio.restored(sky, "Högbom")}
    frequencies = np.fft.fftshift(np.fft.fftfreq(case.imsize, cell))
    radius, lengths = np.hypot(*np.meshgrid(frequencies, frequencies)), np.sort(np.hypot(data.u, data.v))
    widest = np.diff(lengths).argmax()
    zones = (
        (radius > lengths[widest]) & (radius < lengths[widest + 1]),
        (radius > lengths[-1]) & (radius < 2 * lengths[-1]),
    )
    rows = []
    figure, grid = panels(1, len(images), 2.6)
    for axes, (name, image) in zip(grid[0], images.items(), strict=True):
        amplitude, error = (np.fft.fftshift(abs(np.fft.fft2(each))) for each in (image, image - truth))
        rows.append([name, studio.chi2(sky, image), *(float(np.sqrt(np.mean(error[zone] ** 2))) for zone in zones)])
        extent, reach = [frequencies[0], frequencies[-1]] * 2, 1.3 * lengths[-1]
        axes.imshow(amplitude.T.clip(1e-3), origin="lower", extent=extent, norm=LogNorm(1e-3, 1))
        axes.plot(np.r_[-data.u, data.u], np.r_[data.v, -data.v], ",", color="red")
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), xticks=[], yticks=[], title=name)
    save(figure, studio.bench.figures / "paper-fourier.png")
    header = ["Image", "χ²", "rms error in the gap (Jy)", "From 1 to 2 times the longest baseline (Jy)"]
    yield Table("paper-gap", header, rows[1:])
    yield _filling(studio, sky)


def _filling(studio: Studio, sky: str) -> Table:
    fractions, truth, rows = (0.25, 0.5, 1.0), SKIES[sky].truth, []
    for name in METHODS:
        start = {"startmodel": f"{studio.name(sky, name)}.model", "niter": 0, "overwrite": True}
        fill = partial(imagers.tdobclean, SKIES[sky], studio.vis(sky), studio.name(sky, "filled"), **start)
        before, filled = image_error(studio.model(sky, name), truth), [fill(fillscales=each) for each in fractions]
        rows.append([name, *(f"{image_error(f, truth) / before:.2f} ({studio.chi2(sky, f):.3g})" for f in filled)])
    return Table("paper-filling", ["Model", *(f"`fillscales={fraction:g}`" for fraction in fractions)], rows)
