"""The paper's comparisons with CLEAN, in the image and in the Fourier plane."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from cases import CASES, MAS, Case, simulate
from matplotlib.colors import AsinhNorm, LogNorm
from matplotlib.figure import Figure
from peers import PEERS
from score import best_blur, image_error, read_plane, read_stokes_i, reduced_chi2

from casa_dobclean import tdobclean
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.importing import import_uvfits

OURS = {"refit": True, "published": False}
CLEANS = {"Högbom": "tclean-hogbom-briggs", "multiscale": "tclean-multiscale-briggs"}
AUTHORS_FILE = "paper-gaussian-evn"
SKIES = {
    "gaussian-evn": CASES["gaussian-evn"],
    AUTHORS_FILE: replace(CASES["gaussian-evn"], cell_mas=1000 / 1024),
    **{name: CASES[name] for name in ("gaussian-evn-small", "gaussian-evn-noisy", "dumbbell-ring", "jet-space")},
}


@dataclass
class Bench:
    scratch: Path
    data: Path
    figures: Path
    _models: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)

    def vis(self, sky: str) -> Path:
        path = self.scratch / f"{sky}.ms"
        if not path.exists() and sky == AUTHORS_FILE:
            import_uvfits(str(self.data / f"{sky}.uvfits"), str(path))
        elif not path.exists():
            simulate(SKIES[sky], path)
        return path

    def name(self, sky: str, imager: str) -> str:
        return str(self.scratch / f"{sky}-{CLEANS.get(imager, imager)}")

    def model(self, sky: str, imager: str) -> np.ndarray:
        if (sky, imager) not in self._models:
            given = SKIES[sky], self.vis(sky), self.name(sky, imager)
            self._models[sky, imager] = (
                ours(*given, refit=OURS[imager]) if imager in OURS else PEERS[CLEANS[imager]](*given)
            )
        return self._models[sky, imager]

    def restored(self, sky: str, imager: str) -> np.ndarray:
        """The image that CLEAN's user looks at, in Jy/pixel."""
        self.model(sky, imager)
        with Images(self.name(sky, imager)) as images:
            return images.read(".image") / images.beams(".image")[0, 0].area(images.grid(".image").cell)

    def chi2(self, sky: str, image: np.ndarray) -> float:
        return reduced_chi2(image, SKIES[sky].cell_mas * MAS, read_stokes_i(self.vis(sky)))

    def save(self, figure: Figure, name: str) -> None:
        figure.savefig(self.figures / f"paper-{name}.png", dpi=75)


def ours(case: Case, vis: Path, name: str, **options: object) -> np.ndarray:
    tdobclean(vis=vis, imagename=name, imsize=case.imsize, cell=f"{case.cell_mas}mas", overwrite=True, **options)
    return read_plane(f"{name}.model")


def row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def header(*cells: object) -> None:
    row(*cells)
    row(*["---"] * len(cells))


def panels(rows: int, columns: int, height: float = 2.3) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(2.3 * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def show(axes, image: np.ndarray, truth: np.ndarray) -> None:
    """On the truth's colour scale, around the true source."""
    x, y = np.nonzero(truth > 1e-4 * truth.max())
    half = 0.55 * max(np.ptp(x), np.ptp(y))
    axes.imshow(image.T, origin="lower", cmap="inferno", norm=AsinhNorm(3e-3 * truth.max(), 0, truth.max()))
    xlim, ylim = ((axis.min() + axis.max()) / 2 + np.array([-half, half]) for axis in (x, y))
    axes.set(xlim=xlim, ylim=ylim, xticks=[], yticks=[], facecolor="black")


def comparison(bench: Bench) -> None:
    """Each cell is the error, and chi-squared in brackets."""
    titles = ["refit", "published", *(f"{name} image" for name in CLEANS)]
    header("Sky", *titles, "best-blurred CLEAN model")
    figure, grid = panels(len(SKIES), 1 + len(titles))
    for line, (sky, case) in zip(grid, SKIES.items(), strict=True):
        truth = case.sky(case.imsize)
        images = [bench.model(sky, name) for name in OURS] + [bench.restored(sky, name) for name in CLEANS]
        blurred = min(
            (best_blur(bench.model(sky, name), truth) for name in CLEANS), key=lambda m: image_error(m, truth)
        )
        row(sky, *(f"{image_error(image, truth):.3f} ({bench.chi2(sky, image):.3g})" for image in [*images, blurred]))
        for axes, image in zip(line, [truth, *images], strict=True):
            show(axes, image, truth)
        line[0].set_ylabel(sky)
    for axes, title in zip(grid[0], ["truth", *titles], strict=True):
        axes.set_title(title)
    bench.save(figure, "comparison")


def gap(bench: Bench) -> None:
    """What each imager puts where nothing was measured, and what `fillscales` makes of it."""
    sky = "gaussian-evn-small"
    case, data = SKIES[sky], read_stokes_i(bench.vis(sky))
    truth, cell = case.sky(case.imsize), case.cell_mas * MAS
    images = {"truth": truth} | {name: bench.model(sky, name) for name in OURS}
    images |= {"Högbom model": bench.model(sky, "Högbom"), "Högbom image": bench.restored(sky, "Högbom")}
    frequencies = np.fft.fftshift(np.fft.fftfreq(case.imsize, cell))
    radius, lengths = np.hypot(*np.meshgrid(frequencies, frequencies)), np.sort(np.hypot(data.u, data.v))
    widest = np.diff(lengths).argmax()
    zones = (
        (radius > lengths[widest]) & (radius < lengths[widest + 1]),
        (radius > lengths[-1]) & (radius < 2 * lengths[-1]),
    )
    header("Image", "χ²", "rms error in the gap (Jy)", "beyond the longest baseline (Jy)")
    figure, grid = panels(1, len(images), 2.6)
    for axes, (name, image) in zip(grid[0], images.items(), strict=True):
        amplitude, error = (np.fft.fftshift(abs(np.fft.fft2(each))) for each in (image, image - truth))
        row(name, bench.chi2(sky, image), *(float(np.sqrt(np.mean(error[zone] ** 2))) for zone in zones))
        extent, reach = [frequencies[0], frequencies[-1]] * 2, 1.3 * lengths[-1]
        axes.imshow(amplitude.T.clip(1e-3), origin="lower", extent=extent, norm=LogNorm(1e-3, 1))
        axes.plot(np.r_[-data.u, data.u], np.r_[data.v, -data.v], ",", color="red")
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), xticks=[], yticks=[], title=name)
    bench.save(figure, "fourier")

    fractions = (0.0, 0.25, 0.5, 1.0)
    print()
    header("Error (χ²)", *(f"`fillscales={fraction:g}`" for fraction in fractions))
    for name in OURS:
        start = {"startmodel": bench.name(sky, name) + ".model", "niter": 0}
        filled = [ours(case, bench.vis(sky), bench.name(sky, "filled"), fillscales=f, **start) for f in fractions]
        row(name, *(f"{image_error(image, truth):.3f} ({bench.chi2(sky, image):.3g})" for image in filled))
