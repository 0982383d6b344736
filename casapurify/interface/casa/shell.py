"""The tasks as built-in ones of the CASA shell."""

import ast
import inspect
import logging
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from casapurify.core.plain import plain
from casapurify.errors import CasapurifyError, ParameterError
from casapurify.interface.casa.inp import listing, shell_default
from casapurify.interface.declaration import Declaration
from casapurify.interface.messages import task_messages
from casapurify.interface.tasks import DECLARATIONS, TASKS

log = logging.getLogger(__name__)


def install_casa_tasks(namespace: dict[str, Any] | None = None) -> None:
    """Add the tasks to the CASA shell, or to `namespace`, so that inp, go, default, tget and tput take them."""
    if namespace is None:
        from IPython import get_ipython

        shell = get_ipython()
        if shell is None:
            raise ParameterError("There is no CASA shell here. In a script, import the tasks from casapurify.")
        namespace = shell.user_ns
    namespace.update({name: ShellTask(declaration, namespace) for name, declaration in DECLARATIONS.items()})


class _BriefSummary(dict[str, Any]):
    """The shell prints what a task returns, and a summary is hundreds of lines."""

    def __repr__(self) -> str:
        if "outputs" not in self:
            return super().__repr__()
        shown = [f"{key!r}: {self[key]!r}" for key in ("converged", "iterdone", "flux", "peak", "noise") if key in self]
        return f"{{{', '.join(shown)}, … and {len(self) - len(shown)} more keys}}"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))


class ShellTask:
    """Called with no arguments, it takes its parameters from the shell's variables, as CASA's tasks do."""

    _info_group_ = "imaging"

    def __init__(self, declaration: Declaration, namespace: dict[str, Any]) -> None:
        self._declaration = declaration
        self._shell = namespace
        # The shell's taskhelp and help read these.
        self._info_desc_ = declaration.summary
        self.__name__ = declaration.name
        self.__doc__ = declaration.help()
        self.__signature__ = declaration.signature()

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        name = self._declaration.name
        try:
            if not (arguments or keywords):
                keywords = self._current()
            adapted, _ = self._declaration.adapt(keywords)
            given = self._declaration.bind(arguments, adapted)
            with suppress(OSError):  # CASA's own tasks also run where they cannot write.
                self._save(given, Path(f"{name}.last"))
            result = TASKS[name](*arguments, **keywords)
            return _BriefSummary(result) if isinstance(result, dict) else result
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
        print(listing(self._declaration, self._current(), shutil.get_terminal_size().columns))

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
        variables = self._namespace
        return {
            parameter.name: variables.get(parameter.name, shell_default(parameter))
            for parameter in self._declaration.parameters
        }

    def _save(self, values: dict[str, Any], path: Path) -> None:
        names = [parameter.name for parameter in self._declaration.parameters if parameter.dtype]
        lines = [f"{name:14} = {plain(_classes_by_name(values[name]))!r}\n" for name in names]
        path.write_text("".join(lines), "utf-8")

    def _make_active(self) -> None:
        """So that a bare inp or go means this task."""
        state = getattr(self._namespace.get("go"), "state", None)
        if state is not None:
            state["last"] = self


def _classes_by_name(value: Any) -> Any:
    """A user's prior or Jones term is saved as 'package.module:name', which the tasks take too."""
    if isinstance(value, type):
        return f"{value.__module__}:{value.__qualname__}"
    if isinstance(value, list | tuple):
        return [_classes_by_name(item) for item in value]
    return value
