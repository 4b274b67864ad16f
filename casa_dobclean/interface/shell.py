"""The object that casashell's `inp`, `go`, `default`, `tget` and `tput` work on.

In casashell a task's inputs are the session's global variables. Anywhere else this is just the function.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import FrameType
from typing import Any

from casa_dobclean.errors import DobcleanError
from casa_dobclean.interface.checking import checked_value, plain_value
from casa_dobclean.interface.declaration import Parameter, declaration

# The colours that CASA's own tasks use.
CHANGED, INVALID, PARENT, CHILD, PLAIN = "\x1b[34m", "\x1b[91m", "\x1b[1m\x1b[47m", "\x1b[92m", "\x1b[0m"
NAME_WIDTH, VALUE_WIDTH = 23, 22


class ShellTask:
    def __init__(self, function: Callable[..., dict[str, Any]]) -> None:
        self._function, self._name = function, function.__name__
        functools.update_wrapper(self, function)

    def __repr__(self) -> str:
        return f"<CASA task {self._name}>"

    def __get__(self, instance: object, owner: type | None = None) -> ShellTask:
        return self  # makes `help` and `inspect` treat the task as a function

    def __reduce__(self) -> str:
        return self._name

    def __call__(self, *positional: Any, **named: Any) -> dict[str, Any]:
        """With arguments, the session's variables play no part; with none, as from `go`, they are the inputs."""
        session = _session()
        if session is None:
            return self._function(*positional, **named)
        if not positional and not named:
            named = inputs_in(session)
        given = dict(zip(declaration().parameters, positional, strict=False)) | named
        result = self._function(*positional, **named)
        with contextlib.suppress(OSError):  # the run's result matters more than a note in a read-only folder
            self._save(given, f"{self._name}.last")
        return result

    def inp(self) -> None:
        """Print the inputs that apply, with changed values in blue and invalid ones in red."""
        session = self._activate()
        print(f"# {self._name} -- {declaration().summary}")
        for parameter, is_child in shown(session):
            print(_line(parameter, _value(parameter, session), is_child))

    def set_global_defaults(self) -> None:
        session = self._activate()
        for parameter in declaration().parameters.values():
            if _is_set(parameter, session):
                del session[parameter.name]

    def tget(self, savefile: str | None = None) -> None:
        """Load inputs from a file, which is read as data and never run."""
        session = self._activate()
        names = [savefile] if savefile else [f"{self._name}.last", f"{self._name}.saved"]
        path = next((Path(name) for name in names if Path(name).is_file()), None)
        values = read_inputs(path) if path else {}
        if path is None:
            print(f"There is no {names[0]}, so the inputs are set to their defaults")
        self.set_global_defaults()
        declared = declaration().parameters
        for name in values.keys() & declared.keys():
            if name not in session or values[name] != declared[name].default:  # spare a module of that name
                session[name] = values[name]

    def tput(self, outfile: str | None = None) -> bool:
        session = self._activate()
        values = {name: _value(parameter, session) for name, parameter in declaration().parameters.items()}
        self._save(values, outfile or f"{self._name}.last")
        return True

    def _save(self, values: Mapping[str, Any], name: str) -> None:
        declared = declaration().parameters
        texts = {key: _literal(values.get(key, parameter.default)) for key, parameter in declared.items()}
        changed = (f"{key}={text}" for key, text in texts.items() if text != _literal(declared[key].default))
        lines = [f"{key:<{NAME_WIDTH}} = {text}" for key, text in texts.items()]
        Path(name).write_text("\n".join([*lines, f"#{self._name}({', '.join(changed)})", ""]), "utf-8")

    def _activate(self) -> dict[str, Any]:
        """Make this the task that a bare `inp` or `go` means, and return the session's variables."""
        session = _session()
        if session is None:
            raise DobcleanError(f"inp, default, tget and tput work only in casashell. Call {self._name}(...) instead")
        getattr(session.get("go"), "state", {})["last"] = self
        return session


def shown(session: Mapping[str, Any]) -> Iterator[tuple[Parameter, bool]]:
    """The parameters that apply, each followed by the subparameters that its value brings in, with True beside them."""
    task = declaration()
    for parameter in task.parameters.values():
        # What cannot take effect is listed only once it is set, as it may have been for tclean.
        idle = parameter.treatment in ("ignored", "refused") and not _is_changed(parameter, session)
        if parameter.subparameter or idle:
            continue
        yield parameter, False
        with contextlib.suppress(DobcleanError, TypeError):
            children = task.constraints.get(parameter.name, {}).get(
                checked_value(parameter, plain_value(_value(parameter, session))), ()
            )
            yield from ((task.parameters[name], True) for name in children)


def inputs_in(session: Mapping[str, Any]) -> dict[str, Any]:
    """What `go` passes on: just what `inp` shows, so that no hidden variable changes a run."""
    return {each.name: session[each.name] for each, _ in shown(session) if _is_changed(each, session)}


def read_inputs(path: Path) -> dict[str, Any]:
    try:
        values = {}
        for statement in ast.parse(path.read_bytes()).body:
            if not (isinstance(statement, ast.Assign) and isinstance(statement.targets[0], ast.Name)):
                raise ValueError(f"line {statement.lineno} is no assignment")
            values[statement.targets[0].id] = ast.literal_eval(statement.value)
        return values
    except (SyntaxError, ValueError) as error:
        raise DobcleanError(f"{path} cannot be read ({error}). Each line must be name = plain value") from None


def _session() -> dict[str, Any] | None:
    frame: FrameType | None = sys._getframe()
    while frame and "__casashell_state__" not in frame.f_globals:
        frame = frame.f_back
    return frame.f_globals if frame else None


def _is_set(parameter: Parameter, session: Mapping[str, Any]) -> bool:
    """A module or a function that shares a parameter's name, such as astropy's `fits`, is no input."""
    value = session.get(parameter.name)
    return value is not None and not callable(value) and not isinstance(value, type(sys))


def _value(parameter: Parameter, session: Mapping[str, Any]) -> Any:
    return session[parameter.name] if _is_set(parameter, session) else parameter.default


def _is_changed(parameter: Parameter, session: Mapping[str, Any]) -> bool:
    return bool(plain_value(_value(parameter, session)) != parameter.default)


def _literal(value: Any) -> str:
    """One line that reads back as the value; an object with no such form is kept as its text."""
    text = repr(plain_value(value))
    try:
        ast.literal_eval(text)
    except (SyntaxError, ValueError):
        return repr(text)
    return text if text.isprintable() else repr(text)


def _line(parameter: Parameter, value: Any, is_child: bool) -> str:
    try:
        checked_value(parameter, plain_value(value))
        colour = CHANGED if plain_value(value) != parameter.default else ""
    except DobcleanError:
        colour = INVALID
    name = f"{'   ' * is_child + parameter.name:<{NAME_WIDTH}}"
    name_colour = CHILD if is_child else PARENT if parameter.name in declaration().constraints else ""
    text = f"{_literal(value):<{VALUE_WIDTH}}"
    margin = NAME_WIDTH + VALUE_WIDTH + 4
    note = "Ignored. " * (parameter.treatment == "ignored") + parameter.help
    notes = textwrap.wrap(note, max(shutil.get_terminal_size().columns - margin - 2, 28))
    return f"{_painted(name, name_colour)} = {_painted(text, colour)} # " + f"\n{' ' * margin}# ".join(notes)


def _painted(text: str, colour: str) -> str:
    return f"{colour}{text}{PLAIN}" if colour else text
