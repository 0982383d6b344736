"""The tasks as built-in ones of the CASA shell."""

import ast
import inspect
import logging
import shutil
import textwrap
from contextlib import suppress
from pathlib import Path
from typing import Any

from casapurify.errors import CasapurifyError, ParameterError
from casapurify.interface.declaration import REQUIRED, Declaration, Parameter
from casapurify.interface.messages import task_messages
from casapurify.interface.tasks import DECLARATIONS, TASKS

log = logging.getLogger(__name__)

_CHANGED, _INVALID, _PLAIN = "\x1b[34m", "\x1b[91m", "\x1b[0m"


def install_casa_tasks(namespace: dict[str, Any] | None = None) -> None:
    """Add the tasks to the CASA shell, or to `namespace`, so that inp, go, default, tget and tput take them."""
    if namespace is None:
        from IPython import get_ipython

        if (shell := get_ipython()) is None:
            raise ParameterError("There is no CASA shell here. In a script, import the tasks from casapurify.")
        namespace = shell.user_ns
    namespace.update({name: ShellTask(declaration, namespace) for name, declaration in DECLARATIONS.items()})


class _Brief(dict[str, Any]):
    """The shell prints what a task returns, and a summary is hundreds of lines."""

    def __repr__(self) -> str:
        shown = [key for key in ("converged", "iterdone", "flux", "peak", "noise") if key in self]
        if "outputs" not in self:
            return super().__repr__()
        return (
            "{"
            + ", ".join(f"{key!r}: {self[key]!r}" for key in shown)
            + f", … and {len(self) - len(shown)} more keys}}"
        )

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))


class ShellTask:
    """Called with no arguments, it takes its parameters from the shell's variables, as CASA's tasks do."""

    _info_group_ = "imaging"

    def __init__(self, declaration: Declaration, namespace: dict[str, Any]) -> None:
        self._declaration, self._shell = declaration, namespace
        self.__name__, self.__doc__, self._info_desc_ = declaration.name, declaration.help(), declaration.summary
        self.__signature__ = declaration.signature()

    def __call__(self, *arguments: Any, **keywords: Any) -> dict[str, Any]:
        name = self._declaration.name
        try:
            if not (arguments or keywords):
                keywords = self._current()
            given = self._declaration.bind(arguments, self._declaration.adapt(keywords)[0])
            with suppress(OSError):  # CASA's own tasks also run where they cannot write.
                self._save(given, Path(f"{name}.last"))
            return _Brief(TASKS[name](*arguments, **keywords))
        except CasapurifyError as error:
            with task_messages(name):
                log.error("%s", error)
            raise error.with_traceback(None) from None

    @property
    def _namespace(self) -> dict[str, Any]:
        """The shell's variables; a script under execfile or -c runs on a copy of them, and then it is that copy."""
        frame = inspect.currentframe()
        while frame:
            if "__casashell_state__" in frame.f_globals and frame.f_globals is not self._shell:
                return frame.f_globals
            frame = frame.f_back
        return self._shell

    def inp(self) -> None:
        print(f"# {self._declaration.name} -- {self._declaration.summary}")
        width, values = max(shutil.get_terminal_size().columns - 46, 30), self._current()
        for parameter in self._declaration.parameters:
            value = values[parameter.name]
            colour = _colour(parameter, value)
            doc = textwrap.shorten(parameter.doc.replace("`", ""), width, placeholder=" …")
            print(f"{parameter.name:14} = {colour}{value!r:24}{_PLAIN if colour else ''} # {doc}")

    def set_global_defaults(self) -> None:
        self._make_active()
        for parameter in self._declaration.parameters:
            self._namespace.pop(parameter.name, None)

    def tget(self, savefile: str | None = None) -> None:
        name = self._declaration.name
        choices = [Path(savefile)] if savefile else [Path(f"{name}.last"), Path(f"{name}.saved")]
        path = next((choice for choice in choices if choice.is_file()), None)
        if path is None:
            print(f"could not find {choices[0]}; setting defaults instead")
            self.set_global_defaults()
            return
        try:
            lines = [line for line in ast.parse(path.read_bytes()).body if isinstance(line, ast.Assign)]
            self._namespace.update({ast.unparse(line.targets[0]): ast.literal_eval(line.value) for line in lines})
        except (SyntaxError, ValueError) as error:
            raise ParameterError(f"{path} is not lines of name = value: {error}.") from None
        self._make_active()

    def tput(self, outfile: str | None = None) -> bool:
        self._save(self._current(), Path(outfile or f"{self._declaration.name}.last"))
        return True

    def _current(self) -> dict[str, Any]:
        return {p.name: self._namespace.get(p.name, _shown_default(p)) for p in self._declaration.parameters}

    def _save(self, values: dict[str, Any], path: Path) -> None:
        from casapurify.run.summary import plain

        path.write_text("".join(f"{name:14} = {value!r}\n" for name, value in plain(values).items()), "utf-8")

    def _make_active(self) -> None:
        """So that a bare inp or go means this task."""
        state = getattr(self._namespace.get("go"), "state", None)
        if state is not None:
            state["last"] = self


def _shown_default(parameter: Parameter) -> Any:
    return "" if parameter.default is REQUIRED else parameter.default


def _colour(parameter: Parameter, value: Any) -> str:
    try:
        parameter.read(value)
    except ParameterError:
        return _INVALID
    return "" if repr(value) == repr(_shown_default(parameter)) else _CHANGED
