"""Parameters and tasks, declared once. The signature, the help, the command line and the hosts derive from these."""

import difflib
import inspect
import logging
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from casapurify.errors import ParameterError

log = logging.getLogger(__name__)

REQUIRED: Any = inspect.Parameter.empty
Values = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Condition:
    """When a parameter has an effect, in words and as a test of the parsed values."""

    text: str
    holds: Callable[[Values], object]


@dataclass(frozen=True, eq=False)
class Parameter:
    """`parse` takes what a user may give, text from a command line included. `dtype` is Stimela's type."""

    name: str
    default: Any
    dtype: str
    parse: Callable[[Any], Any]
    doc: str
    needs: Condition | None = None

    def read(self, value: Any) -> Any:
        try:
            return self.parse(value)
        except ParameterError as error:
            shown = repr(value)
            raise ParameterError(f"{self.name}={shown if len(shown) < 200 else '…'}: {error}.") from None

    @property
    def description(self) -> str:
        return self.doc + (f" Needs {self.needs.text}." if self.needs else "")


@dataclass(frozen=True, eq=False)
class Declaration:
    """`run` takes the parsed values and the values as given. The first `positional` parameters may go unnamed."""

    name: str
    summary: str
    returns: str
    parameters: Sequence[Parameter]
    positional: int
    run: Callable[[Values, Values], dict[str, Any]]
    foreign: Mapping[str, str] = field(default_factory=dict)
    """Names that users bring from elsewhere, with what to do about each."""
    adapt: Callable[[Mapping[str, Any]], tuple[Values, dict[str, str]]] = lambda keywords: (dict(keywords), {})
    """Takes another program's parameters out of a call, and says what is done instead of each."""

    def bind(self, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> Values:
        """Every parameter's value as given, or its default. None also asks for the default."""
        known = [parameter.name for parameter in self.parameters]
        if len(arguments) > self.positional:
            raise ParameterError(
                f"{self.name} takes only {' and '.join(known[: self.positional])} unnamed; name the rest."
            )
        if unknown := [self._unknown(name, known) for name in keywords if name not in known]:
            raise ParameterError("\n".join(unknown))
        given = dict(zip(known, arguments, strict=False))
        if twice := set(given) & set(keywords):
            raise ParameterError(f"{' and '.join(sorted(twice))} is given twice. Give it once.")
        given.update(keywords)
        values = {p.name: p.default if given.get(p.name) is None else given[p.name] for p in self.parameters}
        if missing := [name for name, value in values.items() if value is REQUIRED]:
            raise ParameterError(f"{self.name} needs {' and '.join(missing)}.")
        return values

    def parse(self, given: Values) -> Values:
        values = {parameter.name: parameter.read(given[parameter.name]) for parameter in self.parameters}
        for p in self.parameters:
            if p.needs and not p.needs.holds(values) and values[p.name] != p.parse(p.default):
                log.warning("%s=%r has no effect without %s.", p.name, given[p.name], p.needs.text)
        return values

    def signature(self) -> inspect.Signature:
        kinds = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
        return inspect.Signature([
            inspect.Parameter(parameter.name, kinds[index >= self.positional], default=parameter.default)
            for index, parameter in enumerate(self.parameters)
        ])  # fmt: skip

    def help(self) -> str:
        def indented(text: str) -> str:
            return textwrap.fill(text.replace("`", ""), 100, initial_indent="    ", subsequent_indent="    ")

        lines = [self.summary, "", "Parameters", "----------"]
        for parameter in self.parameters:
            default = "" if parameter.default is REQUIRED else f" = {parameter.default!r}"
            lines += [parameter.name + default, indented(parameter.description)]
        return "\n".join([*lines, "", "Returns", "-------", indented(self.returns)])

    def _unknown(self, name: str, known: list[str]) -> str:
        if name in self.foreign:
            return f"{self.name} has no parameter {name!r}: {self.foreign[name]}."
        nearest = difflib.get_close_matches(name.lower(), known, 1)
        hint = f"The nearest is {nearest[0]!r}" if nearest else f"See help({self.name})"
        return f"{self.name} has no parameter {name!r}. {hint}."
