"""Which names a call and its outlier fields will write, and moving the products to them."""

from __future__ import annotations

import contextlib
import dataclasses
import errno
import itertools
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from casa_dobclean.casa import log
from casa_dobclean.casa.tools import reason
from casa_dobclean.casa.visibilities import damaged
from casa_dobclean.core import execution
from casa_dobclean.core.names import IMAGES, POLARISATION, of_term
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.core.records import remove
from casa_dobclean.data import datasets, layout, resources
from casa_dobclean.errors import DobcleanError, ParameterError
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.outliers import with_field
from casa_dobclean.imaging.result import Result
from casa_dobclean.products import continuing, model_fit, writing
from casa_dobclean.products.workspace import Workspace

NEARLY_FULL = 2**20  # bytes


@dataclass(frozen=True)
class Plan:
    """What a run will publish."""

    workspace: Workspace
    suffixes: list[str]
    record: dict[str, Any]  # of what made the products


def settle_names(parameters: Parameters) -> Parameters:
    """With tclean's meaning of restart=False, and without a start model that is this image's own."""
    wanted = parameters.continuing
    if not wanted.restart and not wanted.overwrite:
        parameters = parameters.replace(imagename=continuing.next_free_name(parameters.outputs.imagename))
        log.info(f"restart=False: writing to {parameters.outputs.imagename}")
    terms = parameters.gridding.nterms
    own_model = of_term(".model", parameters.gridding.label())
    if (
        wanted.startmodel[:1] == [parameters.outputs.imagename + own_model]
        and len(wanted.startmodel) <= terms
        and not wanted.overwrite
    ):
        parameters = parameters.replace(startmodel=[])
    return parameters


def reserve(parameters: Parameters, workspace: Workspace) -> list[str]:
    """The suffixes that the call will write; it is refused if something is in their way."""
    if parameters.outputs.crosscheck and not parameters.outputs.restoration:
        raise ParameterError.of("crosscheck", True, "this compares .sharp, which needs restoration=True")
    model_fit.check(parameters)
    # An earlier import stays as it is, since the user may have worked on it.
    renew = parameters.continuing.overwrite or parameters.outputs.savemodel != "none"
    imports = [s for s in datasets.imported_suffixes(parameters).values() if renew or not workspace.product(s).exists()]
    suffixes = writing.planned(parameters) + imports
    continuing.check_replaceable(parameters, workspace, suffixes)
    resources.check_headroom(workspace.folder)
    return suffixes


def publish(result: Result, plans: list[Plan]) -> Result:
    """`plans` are the main field's and those of `outlierfile`. The fields that the run found go with the main one."""
    with execution.deferred():
        result = writing.in_normtype(result)
        listed = [field for field in result.outliers if not field.job.tag]
        for field, plan in reversed(list(zip((result, *listed), plans, strict=True))):
            _publish_field(field, plan)
    return result


def _publish_field(result: Result, plan: Plan) -> None:
    found = [field for field in result.outliers if field.job.tag]
    suffixes = plan.suffixes + [field.job.tag + s for field in found for s in writing.planned(field.job.parameters)]
    parameters, workspace = result.job.parameters, plan.workspace
    states = dict(
        entry for field in (result, *found) for plane in field.planes.values() for entry in plane.stored.items()
    )
    empty = all(plane.is_empty for plane in result.planes.values())
    new = [suffix for suffix in suffixes if Path(workspace.prefix + suffix).exists()]
    kept, stale = continuing.left_over(
        parameters, workspace, new, changed=result.changed or ".model" not in result.job.inheritance.images
    )
    if _has_another_sharp_beam(result, workspace):
        outdated = [suffix for suffix in kept if suffix.startswith(".sharp")]
        kept, stale = [suffix for suffix in kept if suffix not in outdated], stale + outdated
    continuing.check_replaceable(parameters, workspace, new + stale)
    centres = [field.job.parameters.geometry.phasecenter for field in found]
    record = {"products": new + kept, "empty": empty, "outliers": centres, "shifts": result.gains.get("shifts", [])}
    workspace.publish(new, stale, plan.record | record, states)


def _has_another_sharp_beam(result: Result, workspace: Workspace) -> bool:
    if result.sharp is None:
        return False
    with result.job.images() as new, result.job.images(prefix=str(workspace.imagename)) as old:
        try:
            return old.exists(".sharp") and old.beams(".sharp") != new.beams(".sharp")
        except RuntimeError:  # it cannot be read
            return True


def salvage(result: Result, plans: list[Plan]) -> None:
    """After Ctrl-C, publish the last good major cycle."""
    log.notice("Interrupted: writing the products of the last major cycle. The same call goes on from them")
    for suffix in itertools.chain(*writing.ON_REQUEST.values(), [f"{name}.error" for name in POLARISATION]):
        for field, ending in itertools.product((result, *result.outliers), ("", ".fits")):
            remove(Path(field.job.prefix + suffix + ending))  # it may be half written
    publish(writing.write_usual_products(result), plans)


@contextlib.contextmanager
def explaining_failures(workspace: Workspace, data_sets: list[str]) -> Iterator[None]:
    """Turn failures in CASA and in the system into errors that say what to do."""
    try:
        yield
    except MemoryError:
        raise DobcleanError("The run is out of memory. Use a smaller imsize, or a larger machine") from None
    except (RuntimeError, OSError) as error:
        folder = Path(workspace.imagename).parent
        no_space = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        if "is full" not in str(error) and (no_space or shutil.disk_usage(folder).free < NEARLY_FULL):
            raise resources.disk_full(folder, reason(error)) from error
        if isinstance(error, DobcleanError):
            raise
        for vis in data_sets:
            if f"{vis}/" in str(error):
                raise damaged(vis, error) from None
        raise DobcleanError(f"The run failed: {reason(error)}. The earlier products are untouched") from error


def with_outliers(job: Job, plan: Plan, held: contextlib.ExitStack) -> tuple[Job, list[Plan]]:
    """Add the fields of `outlierfile`, whose locks `held` takes, and those that the earlier products had found."""
    listed = [_listed(job, parameters, held) for parameters in job.parameters.outliers]
    job = dataclasses.replace(job, outliers=tuple(field for field, _ in listed))
    if ".model" in job.inheritance.images and job.parameters.solver.findoutliers:
        for centre in plan.workspace.manifest().get("outliers", []):
            job = _with_earlier(job, centre, plan.workspace)
    return job, [own for _, own in listed]


def _listed(job: Job, own: Parameters, held: contextlib.ExitStack) -> tuple[Job, Plan]:
    main = job.parameters.geometry
    sizes = {"imsize": own.geometry.imsize or main.imsize, "cell": own.geometry.cell or main.cell}
    own = settle_names(dataclasses.replace(own, selection=job.parameters.selection))
    workspace = held.enter_context(Workspace(own.outputs.imagename).claimed())
    suffixes = reserve(own, workspace)
    with log.collecting_warnings(quietly=True):  # what there is to say of the data has been said
        own, grid = layout.lay_out(own.replace(stokes=main.stokes, **sizes), job.profile, workspace.prefix)
    plan = Plan(workspace, suffixes, continuing.describe(own, job.profile, grid, workspace.manifest()))
    inheritance = continuing.inherit(own, workspace, plan.record, grid)
    own = layout.with_inputs_checked(own, grid, workspace.work)
    workspace.begin(plan.record, inheritance.resume)
    return Job(own, job.profile, grid, workspace.prefix, workspace.checkpoint, inheritance, job.gridder_input), plan


def _with_earlier(job: Job, centre: str, earlier: Workspace) -> Job:
    field = with_field(job, centre).outliers[-1]
    term = job.parameters.gridding.label()
    names = {suffix: field.tag + of_term(suffix, term) for suffix in IMAGES if suffix != ".mask"}
    present = frozenset(suffix for suffix, name in names.items() if earlier.product(name).exists())
    field = dataclasses.replace(field, inheritance=dataclasses.replace(job.inheritance, images=present))
    return dataclasses.replace(job, outliers=(*job.outliers, field))
