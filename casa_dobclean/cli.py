"""The `tdobclean` command."""

from __future__ import annotations

import argparse
import ast
import contextlib
import logging
import math
import os
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import casa_dobclean
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.units import ARCSEC
from casa_dobclean.errors import DobcleanError, ParameterError
from casa_dobclean.interface.declaration import Parameter, declaration, unknown_parameter

COMMAND_DEFAULTS = {"report": True}
# Their values are text even where they look like numbers: spw=0,1 is no tuple, and imagename=2024 no integer.
TEXTUAL = {
    "vis", "imagename", "startmodel", "mask", "field", "spw", "timerange", "uvrange", "antenna", "scan",
    "observation", "intent",
}  # fmt: skip
TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv)
        logfile, quiet = arguments.pop("logfile", None), arguments.pop("quiet", False)
        with _own_messages_only(quiet):
            from casa_dobclean.interface.entry import set_log_file

            if logfile:
                set_log_file(logfile)
            summary = casa_dobclean.tdobclean(**arguments)
    except DobcleanError as error:
        print("tdobclean: error:", *str(error).splitlines(), file=sys.stderr)
        return 2 if isinstance(error, ParameterError) else 1
    except KeyboardInterrupt:
        print("tdobclean: interrupted. The same command goes on from here", file=sys.stderr)
        return INTERRUPTED
    if not quiet:
        print(last_line(summary, arguments))
    return 0


def last_line(summary: dict[str, Any], arguments: dict[str, Any]) -> str:
    """Names the image to look at."""
    name = os.path.relpath(summary["imagename"])
    has_model = any(plane["flux"] for plane in summary["planes"])
    suffix = (".sharp" if has_model else ".image") if summary["sharpbeam"] else ".model" if has_model else ".residual"
    line = f"The image is {name}{suffix}" + ".tt0" * (arguments.get("deconvolver") == "mtmfs")
    if suffix == ".sharp":
        major, minor, angle = (summary["sharpbeam"][key]["value"] for key in ("major", "minor", "positionangle"))
        line += f", in a beam of {Beam(major * ARCSEC, minor * ARCSEC, math.radians(angle))}"
    return line + f"; see {name}.report.html and {name}.report/" * bool(arguments["report"])


def parse(words: Sequence[str]) -> dict[str, Any]:
    """The task's arguments from `--name value`, `name=value`, and `vis` and `imagename` by position."""
    declared = declaration().parameters
    parsed, extra = _parser().parse_known_args([_as_option(word) for word in words])
    for word in extra:
        raise unknown_parameter(word.lstrip("-").partition("=")[0])
    given = vars(parsed)
    by_position = given.pop("names", [])
    if len(by_position) > 2 or any(name in given for name in ("vis", "imagename")[: len(by_position)]):
        raise ParameterError(f"{' '.join(by_position)}: only vis and imagename go by position, and only once")
    given |= {name: [word] for name, word in zip(("vis", "imagename"), by_position, strict=False)}
    values = {name: _value(declared[name], value) if name in declared else value for name, value in given.items()}
    return COMMAND_DEFAULTS | values


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ParameterError(f"{message}. See tdobclean --help")


def _parser() -> argparse.ArgumentParser:
    task = declaration()
    parser = _Parser(
        prog="tdobclean",
        usage="tdobclean VIS IMAGENAME [NAME=VALUE | --NAME VALUE ...]",
        description=f"{task.summary}. The parameters are those of the CASA task.",
        allow_abbrev=False,
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument("names", nargs="*", help=argparse.SUPPRESS)
    parser.add_argument("--version", action="version", version=f"tdobclean {casa_dobclean.__version__}")
    parser.add_argument("--logfile", metavar="FILE", help="Write CASA's log to this file")
    parser.add_argument("--quiet", action="store_true", help="Print warnings and errors only")
    groups = {"ignored": parser.add_argument_group("accepted for tclean's scripts, and ignored")}
    for name, parameter in task.parameters.items():
        text = f"{parameter.help} (default: {COMMAND_DEFAULTS.get(name, parameter.default)!r})".replace("%", "%%")
        group = groups.get(parameter.treatment, parser)
        if parameter.type == "bool":
            group.add_argument(f"--{name}", nargs="?", const=True, metavar="BOOL", help=text)
            group.add_argument(f"--no-{name}", dest=name, action="store_false", help=argparse.SUPPRESS)
        else:
            group.add_argument(f"--{name}", nargs="+" if parameter.type == "any" else 1, metavar="X", help=text)
    return parser


def _as_option(word: str) -> str:
    name, equals, _ = word.partition("=")
    return f"--{word}" if equals and name.isidentifier() and not os.path.lexists(word) else word


def _value(parameter: Parameter, words: list[str] | str | bool) -> Any:
    if not isinstance(words, list):
        return TRUTH.get(str(words).lower(), words)
    if parameter.type == "string":
        return words[0]
    values = [_literal(word, parameter.name in TEXTUAL) for word in words]
    return values[0] if len(values) == 1 else values


def _literal(word: str, textual: bool) -> Any:
    if textual and not word.startswith("["):
        return word
    with contextlib.suppress(ValueError, SyntaxError):
        return ast.literal_eval(word.capitalize() if word.lower() in ("true", "false") else word)
    if word.startswith("[") or "," in word:  # the shell has taken the quotes of ['1mas','2mas']
        return [_literal(item.strip(), textual) for item in word.strip("[]").split(",")]
    return word


@contextlib.contextmanager
def _own_messages_only(quiet: bool) -> Iterator[None]:
    """Print the task's messages, and keep off the terminal what CASA's C++ code writes there."""
    logger, handler = logging.getLogger("casa_dobclean"), logging.StreamHandler(sys.stdout)
    handler.setFormatter(_Formatter())
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    with os.fdopen(os.dup(2), "w", errors="backslashreplace") as terminal, contextlib.redirect_stderr(terminal):
        with open(os.devnull, "w") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(terminal.fileno(), 2)
            logger.removeHandler(handler)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        over_the_bar = "\r\033[K" if sys.stdout.isatty() else ""
        label = "Note: " if getattr(record, "is_notice", False) else "Warning: "
        return over_the_bar + label * (record.levelno >= logging.WARNING) + record.getMessage()


if __name__ == "__main__":
    sys.exit(main())
