"""Keep the sidelobes of what the imaged Taylor terms cannot hold out of the restored images."""

from __future__ import annotations

from casa_dobclean.core.names import POWER_LAW
from casa_dobclean.deconvolve.spectra import PowerLawSky
from casa_dobclean.imaging.layer import Layer, View


def write_power_law_terms(layers: list[Layer]) -> None:
    """Write scratch images of the true Taylor coefficients of each part's power law, and of that sky's residual."""
    if len(layers) == 1 or not any(View(layers[0], index).model().any() for index in layers[0].live):
        return
    images = layers[0].images
    names = [[f"{POWER_LAW}{suffix}.tt{term}" for term in range(len(layers))] for suffix in (".model", ".residual")]
    for name in names[0] + names[1]:
        images.create(name, like=".psf")
    for index in layers[0].live:
        problems = [View(layer, index).problem() for layer in layers]
        assert problems[0].response is not None
        sky = PowerLawSky([problem.plane for problem in problems], problems[0].response)
        for own, stack in zip(names, (sky.coefficients, sky.residual), strict=True):
            for name, plane in zip(own, stack, strict=True):
                images.write(name, index, plane)
