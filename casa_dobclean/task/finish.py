"""From a final model and residual to the products that the call asked for."""

from __future__ import annotations

import contextlib

from casa_dobclean import __version__
from casa_dobclean.casa import export, restore
from casa_dobclean.casa.grid import Index
from casa_dobclean.casa.imager import Imager
from casa_dobclean.casa.images import Beam, Images
from casa_dobclean.task import components, products, units
from casa_dobclean.task.parameters import Parameters
from casa_dobclean.task.run import Run


def write_products(run: Run) -> None:
    p, images = run.parameters, run.images
    run.release()
    if run.is_restored:  # only the beams of planes without data depend on the whole cube
        for suffix in filter(images.exists, (".image", ".image.pbcor")):
            images.set_beams(suffix, _restoring_beam(p, images) or images.beams())
    elif p.restoration:
        restore_planes(run, run.indices)
    components.write_table(run)
    if p.complist:
        export.write_component_list(run.path(".cl"), components.components(run), run.grid)
    call = p.call_text().encode("ascii", "backslashreplace").decode()  # a FITS header holds nothing else
    for suffix in filter(images.exists, products.IMAGES):
        images.tool(suffix).sethistory("tdobclean", [f"casa_dobclean version {__version__}", call])
        if p.fits and suffix in products.FITS_IMAGES:
            export.write_fits(images, suffix, run.grid)


def restore_planes(run: Run, indices: list[Index]) -> None:
    run.release()
    restore.restore(run.images, run.grid, indices, _restoring_beam(run.parameters, run.images))
    if run.parameters.pbcor:
        restore.correct_primary_beam(run.images, indices, run.parameters.pblimit)


def save_model(run: Run, data: Parameters) -> None:
    """Store the model's visibilities in the MeasurementSets that `data` names."""
    run.release()
    # On a copy, since CASA divides the model by the primary beam and back, and may tie a virtual model to the file.
    scratch = Images(run.path(".predict"))
    for suffix in filter(run.images.exists, (".model", ".psf", ".residual", ".sumwt", ".weight", ".pb")):
        scratch.copy_from(run.images, suffix)
    with contextlib.closing(Imager(data, scratch.prefix, savemodel=data.savemodel)) as imager:
        imager.predict()


def _restoring_beam(parameters: Parameters, images: Images) -> Beam | None:
    if parameters.restoringbeam == "common":
        return restore.common_beam(images)
    widths = [units.convert(value, units.ANGLES) for value in parameters.restoringbeam]
    return Beam(*widths) if widths else None
