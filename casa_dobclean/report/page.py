"""The report: one HTML file that holds its own figures and runs no script."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from casa_dobclean.core.beam import angle_text
from casa_dobclean.imaging.diagnostics import Goodness, goodness_of
from casa_dobclean.report import maps, plots
from casa_dobclean.report.content import ReportContent, Sky, Spectrum

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
LETTERING = {"font.size": 13}  # legible in a third of the page, and on a slide
STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1b1f24; background: white; max-width: 82rem; margin: auto;
       padding: 0 1.2rem 2rem; }
h1, td, pre, .warning { overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #d0d7de; margin-top: 2rem; }
th, td { text-align: left; vertical-align: top; padding: .15rem 1.4rem .15rem 0; }
pre { background: #f4f6f8; padding: .8rem; white-space: pre-wrap; }
.warning { background: #fff4e0; border-left: 4px solid #e8590c; padding: .6rem .9rem; }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)); gap: 1.2rem; }
figure { margin: 0; }
#gains { grid-column: 1 / -1; }
img { width: 100%; }
figcaption { font-size: .9rem; color: #47505a; }
"""


@dataclass(frozen=True)
class Panel:
    name: str  # of its PNG file
    caption: str
    figure: Figure


def write_report(result: ReportContent, page: Path, folder: Path) -> None:
    """Write the page, and each of its figures as a PNG in `folder`."""
    goodness = goodness_of(result.samples)
    folder.mkdir(exist_ok=True)
    parts = [f"<h1>{html.escape(result.name)}</h1>"]
    parts += [f'<p class="warning" role="alert">{html.escape(text)}</p>' for text in result.warnings]
    parts.append(summary_table(facts(result, goodness)))
    with matplotlib.style.context(["default", LETTERING]):  # a user's text.usetex would hand names to LaTeX
        parts.append(section("Images", image_panels(result), folder))
        parts.append(section("Two halves of the data", half_panels(result), folder))
        parts.append(section("Outlier fields", outlier_panels(result), folder))
        parts.append(section("Fit to the visibilities", fit_panels(result, goodness), folder))
        parts.append(section("Course of the run", run_panels(result), folder))
    if result.rounds:
        parts += ["<h2>Self-calibration</h2>", rounds_table(result.rounds)]
    parts += ["<h2>The call</h2>", f"<pre>{html.escape(result.call)}</pre>"]
    page.write_text(document(result.name, parts), encoding="utf-8", errors="replace")


def document(title: str, parts: Iterable[str]) -> str:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        f"<title>{html.escape(title)}</title><style>{STYLE}</style>"
    )
    body = "\n".join(parts)
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'


def facts(result: ReportContent, goodness: Goodness) -> dict[str, str]:
    sky = result.sky
    rows = {"Plane shown": sky.label} if sky.label else {}
    cell = " by ".join(dict.fromkeys(angle_text(step) for step in sky.cell))
    rows["Image"] = f"{sky.model.shape[0]} by {sky.model.shape[1]} pixels of {cell}"
    if sharp := result.sharp:
        rows["Sharp beam"] = f"{sharp.beam}, in which the estimated error is {sharp.error:.1%} of the image's rms"
    if sky.beam:
        rows["Restoring beam"] = str(sky.beam)
    rows["Model flux"] = f"{sky.model.sum():.4g} Jy"
    rows["Residual"] = f"peak {np.nanmax(abs(sky.residual)):.3g}, noise {maps.noise_of(sky.residual):.3g} Jy/beam"
    if result.samples.has_model:
        rows["Reduced χ²"] = f"{goodness.chi2:.3g} by the weights, {goodness.excess:.3g} by the measured noise"
    count = goodness.closure_data.size
    rows["Closure phases"] = f"reduced χ² {goodness.closure_chi2:.3g} on {count}" if count else "no triangle detected"
    return rows | dict(result.facts)


def summary_table(rows: Mapping[str, str]) -> str:
    cells = (f"<tr><th>{html.escape(name)}</th><td>{html.escape(text)}</td></tr>" for name, text in rows.items())
    return f"<table>{''.join(cells)}</table>"


def rounds_table(rounds: Sequence[Mapping[str, str]]) -> str:
    def row(tag: str, texts: Iterable[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"

    return f"<table>{row('th', rounds[0])}{''.join(row('td', entry.values()) for entry in rounds)}</table>"


def section(title: str, panels: Iterable[Panel], folder: Path) -> str:
    figures = "\n".join(save(panel, folder) for panel in panels)
    return f'<h2>{title}</h2>\n<div class="figures">\n{figures}\n</div>' if figures else ""


def save(panel: Panel, folder: Path) -> str:
    """Write the PNG and return the element that embeds it."""
    png = io.BytesIO()
    panel.figure.savefig(png, format="png", dpi=130)
    (folder / f"{panel.name}.png").write_bytes(png.getvalue())
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    caption = html.escape(panel.caption)
    return f'<figure id="{panel.name}"><img alt="{caption}" src="{source}"><figcaption>{caption}</figcaption></figure>'


def image_panels(result: ReportContent) -> Iterator[Panel]:
    sky = replace(result.sky, model=maps.without_ringing(result.sky.model))
    cutout, noise = maps.around_emission(sky), maps.noise_of(sky.residual)
    if result.sharp:
        caption = "The image to publish: the fitted sky in the sharp beam, with contours from three times the noise."
        yield Panel("sharp", caption, maps.sharp_map(sky, result.sharp, cutout))
    caption = "The model, on a scale that turns logarithmic. Points are drawn a little wide."
    yield Panel("model", caption, maps.sky_map(sky.model, sky, cutout, "Jy/pixel", maps.model_knee(sky)))
    if sky.restored is not None:
        caption = "The restored image, with contours from three times the noise."
        yield Panel("image", caption, maps.sky_map(sky.restored, sky, cutout, "Jy/beam", 5 * noise, noise))
    caption = "The residual over the whole field, with contours at three times the noise."
    yield Panel("residual", caption, maps.residual_map(sky))
    if result.errors:
        caption = (
            "Grey where a pixel is under three times its error. Rings mark compact sources above five times theirs."
        )
        yield Panel("significance", caption, maps.significance(sky, result.sharp, result.errors, cutout))
    if result.components:
        figure = maps.components_map(sky, result.sharp, result.components, cutout)
        yield Panel("modelfit", "The model fit's components, each drawn at half its maximum.", figure)
    if result.polarisation:
        caption = "Polarised intensity. Ticks show the electric vector where it is detected"
        caption += "; contours, total intensity." if result.polarisation.has_intensity else "."
        around = (
            cutout if result.polarisation.has_intensity else maps.around_emission(sky, abs(result.polarisation.model))
        )
        yield Panel("polarisation", caption, maps.polarisation(sky, result.sharp, result.polarisation, around))
    if result.spectral_index is not None and np.isfinite(result.spectral_index).any():
        figure = maps.measured_map(result.spectral_index, sky, cutout, "Spectral index", "Spectral")
        yield Panel("alpha", "The restored image's spectral index, where it is above ten times the noise.", figure)
    if result.spectrum:
        yield from cube_panels(sky, result.spectrum)


def half_panels(result: ReportContent) -> Iterator[Panel]:
    if not (result.sharp and result.sharp.halves):
        return
    sky, sharp, cutout = result.sky, result.sharp, maps.around_emission(result.sky)
    for number, half in enumerate(sharp.halves, 1):
        caption = f"Half {number} of the data, imaged alone, with the beam, colours and contours of the whole."
        yield Panel(f"half{number}", caption, maps.sharp_map(sky, sharp, cutout, half))
    caption = "Half their difference: what noise and changing errors of calibration do to the image."
    yield Panel("difference", caption, maps.difference_map(sky, sharp, cutout))


def outlier_panels(result: ReportContent) -> Iterator[Panel]:
    for number, (sky, sharp) in enumerate(result.outliers, 1):
        cutout = maps.whole(sky.model)
        figure = maps.sharp_map(sky, sharp, cutout) if sharp else maps.sky_map(sky.model, sky, cutout, "Jy/pixel")
        yield Panel(f"outlier{number}", f"The field at {sky.label}.", figure)


def cube_panels(sky: Sky, line: Spectrum) -> Iterator[Panel]:
    cutout = maps.around_emission(sky, line.model)
    yield Panel("spectrum", "The model's flux in each channel.", plots.spectrum(line))
    figure = maps.sky_map(line.moment, sky, cutout, "Jy/beam km/s", 10 * maps.noise_of(line.moment))
    yield Panel("moment0", "Moment 0: the cube summed over velocity.", figure)
    if np.isfinite(line.velocity).any():
        caption = f"Moment 1: the model's mean radio velocity under the beam, from {line.reference}."
        yield Panel("velocity", caption, maps.measured_map(line.velocity, sky, cutout, "km/s", "RdYlBu_r"))


def fit_panels(result: ReportContent, goodness: Goodness) -> Iterator[Panel]:
    samples = result.samples
    if not samples.u.size:
        return
    yield Panel("coverage", "The uv coverage over the dictionary's rings.", plots.coverage(samples, result.ring_radii))
    if not samples.has_model:
        return
    caption = "The model's Fourier amplitudes under the uv points. Away from the points, nothing was measured."
    yield Panel("fourier", caption, plots.fourier_plane(result.sky, samples))
    yield Panel("visibilities", "Data and model against uv distance.", plots.against_distance(samples, goodness))
    yield Panel("stations", "Chi-squared per station, by the measured noise.", plots.stations(samples, goodness))
    if goodness.closure_data.size:
        yield Panel("closure", "Closure phases, which station gains cannot change.", plots.closure_phases(goodness))


def run_panels(result: ReportContent) -> Iterator[Panel]:
    if result.cycles:
        yield Panel("convergence", "Peak residual and model flux by major cycle.", plots.convergence(result.cycles))
    if result.gains and result.gains.gain.size:
        yield Panel("gains", "The gains that self-calibration took out (first hand).", plots.gains(result.gains))
