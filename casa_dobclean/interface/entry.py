"""The function `tdobclean`, whose signature and help come from the XML."""

from __future__ import annotations

import inspect
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from casa_dobclean import __version__, task
from casa_dobclean.casa import log
from casa_dobclean.errors import ParameterError
from casa_dobclean.interface.checking import check, ignored
from casa_dobclean.interface.declaration import declaration
from casa_dobclean.interface.returned import as_dictionary
from casa_dobclean.interface.shell import ShellTask
from casa_dobclean.products.continuing import making_what_is_missing


def _tdobclean(*positional: Any, **named: Any) -> dict[str, Any]:
    arguments = dict(zip(declaration().parameters, positional, strict=False))
    for name in arguments.keys() & named.keys():
        raise ParameterError(f"{name} is given twice, by position and by name. Leave one out")
    parameters = check(arguments | named)
    if parameters.solver.interactive and parameters.solver.niter:
        from casa_dobclean.report.dialogue import check_display

        check_display()
    log.info(f"casa_dobclean {__version__}: {parameters.call_text()}")
    if names := ignored(parameters):
        log.notice(f"Ignoring {', '.join(names)}: they steer only parts of tclean that tdobclean does not use")
    # NumPy and SciPy each bring a BLAS whose idle threads spin. On our small matrices that triples the time.
    with threadpool_limits(1, "blas"):
        return as_dictionary(task.image(making_what_is_missing(parameters)))


def set_log_file(path: str) -> None:
    try:
        Path(path).touch()
    except OSError as error:
        raise ParameterError.of("logfile", path, f"cannot write it ({error.strerror}). Choose another") from None
    log.set_file(path)


def _signature() -> inspect.Signature:
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    return inspect.Signature(
        [inspect.Parameter(p.name, kind, default=p.default) for p in declaration().parameters.values()]
    )


def _help() -> str:
    declared = declaration()
    lines = [
        f"{p.name} = {p.default!r}\n    {'Ignored. ' * (p.treatment == 'ignored')}{p.help}."
        + (f"\n    One of {', '.join(map(repr, p.allowed))}." if p.allowed else "")
        for p in declared.parameters.values()
    ]
    return "\n\n".join([f"{declared.summary}.", declared.description, "\n".join(lines)])


vars(_tdobclean)["__signature__"] = _signature()
_tdobclean.__name__ = _tdobclean.__qualname__ = "tdobclean"
_tdobclean.__doc__ = _help()
tdobclean = ShellTask(_tdobclean)
