"""Parameters and tasks, declared once. The signature, the help, the command line and the hosts derive from these."""

import copy
import difflib
import inspect
import logging
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from casapurify.errors import ParameterError

log = logging.getLogger(__name__)

REQUIRED: Any = inspect.Parameter.empty
Values = dict[str, Any]
_HELP_WIDTH = 79
# A value whose repr is longer is left out of an error message.
_LONGEST_SHOWN = 200


def without_markdown(text: str) -> str:
    """The text without its backticks, and with each link replaced by its words."""
    return re.sub(r"\[([^\[\]]+)\]\([^()]+\)", r"\1", text).replace("`", "")


# Stimela mounts only the paths that a cab declares, and those read-only unless it is told otherwise.
IMAGE_PATH = "Union[File, Directory]"
WRITTEN_IN_PLACE = {"writable": True}
MADE_IN_ITS_FOLDER = {"must_exist": False, "path_policies": {"write_parent": True}}


@dataclass(frozen=True, eq=False)
class Condition:
    """When a parameter has an effect, in words and as a test of the parsed values."""

    text: str
    holds: Callable[[Values], object]


@dataclass(frozen=True, eq=False)
class Parameter:
    """`parse` takes what a user may give, text from a command line included. `dtype` is Stimela's type, or empty
    for an object that only Python can give, and `mount` is what Stimela must know of a path that is written to.

    `doc` is Markdown. Its first sentence should stand alone, since that is all that inp shows.
    """

    name: str
    default: Any
    dtype: str
    parse: Callable[[Any], Any]
    doc: str
    needs: Condition | None = None
    mount: dict[str, Any] | None = None

    def read(self, value: Any) -> Any:
        try:
            return self.parse(value)
        except ParameterError as error:
            shown = repr(value) if len(repr(value)) < _LONGEST_SHOWN else "…"
            raise ParameterError(f"{self.name}={shown}: {error}.") from None

    @property
    def description(self) -> str:
        return f"{self.doc} Needs {self.needs.text}." if self.needs else self.doc

    @property
    def brief(self) -> str:
        """The first sentence, as plain text with no full stop."""
        return without_markdown(self.doc).partition(". ")[0].removesuffix(".")


@dataclass(frozen=True, eq=False)
class Group:
    """Parameters that are shown together under a title."""

    title: str
    parameters: Sequence[Parameter]


@dataclass(frozen=True, eq=False)
class Declaration:
    """`run` takes the parsed values and the values as given. The first `positional` parameters may go unnamed."""

    name: str
    summary: str
    returns: str
    groups: Sequence[Group]
    positional: int
    run: Callable[[Values, Values], Any]
    foreign: Mapping[str, str] = field(default_factory=dict)
    """Names that users bring from elsewhere, with what to do about each."""
    adapt: Callable[[Mapping[str, Any]], tuple[Values, dict[str, str]]] = lambda keywords: (dict(keywords), {})
    """Takes another program's parameters out of a call, and says what is done instead of each."""

    @property
    def parameters(self) -> list[Parameter]:
        return [parameter for group in self.groups for parameter in group.parameters]

    def bind(self, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> Values:
        """Every parameter's value as given, or its default. None also asks for the default."""
        known = [parameter.name for parameter in self.parameters]
        if len(arguments) > self.positional:
            raise ParameterError(
                f"{self.name} takes only {' and '.join(known[: self.positional])} unnamed; name the rest."
            )
        unknown = [self._unknown(name, known) for name in keywords if name not in known]
        if unknown:
            raise ParameterError("\n".join(unknown))
        given = dict(zip(known, arguments, strict=False))
        twice = sorted(given.keys() & keywords.keys())
        if twice:
            raise ParameterError(f"{' and '.join(twice)} is given twice. Give it once.")
        given.update(keywords)
        values = {parameter.name: copy.copy(parameter.default) for parameter in self.parameters}
        values.update({name: value for name, value in given.items() if value is not None})
        missing = [name for name, value in values.items() if value is REQUIRED]
        if missing:
            raise ParameterError(f"{self.name} needs {' and '.join(missing)}.")
        return values

    def parse(self, given: Values) -> Values:
        """Every parameter's parsed value. It warns of each that was changed but can have no effect."""
        values = {parameter.name: parameter.read(given[parameter.name]) for parameter in self.parameters}
        for parameter in self.parameters:
            name = parameter.name
            if parameter.needs is None or parameter.needs.holds(values):
                continue
            if values[name] != parameter.parse(parameter.default):
                log.warning("%s=%r has no effect without %s.", name, given[name], parameter.needs.text)
        return values

    def signature(self) -> inspect.Signature:
        parameters = []
        for index, parameter in enumerate(self.parameters):
            may_go_unnamed = index < self.positional
            kind = inspect.Parameter.POSITIONAL_OR_KEYWORD if may_go_unnamed else inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(parameter.name, kind, default=parameter.default))
        return inspect.Signature(parameters)

    def help(self) -> str:
        """The text of help(task) and of --help."""

        def indented(text: str) -> str:
            return textwrap.fill(without_markdown(text), _HELP_WIDTH, initial_indent="    ", subsequent_indent="    ")

        lines = [self.summary]
        for group in self.groups:
            lines += ["", group.title, "-" * len(group.title)]
            for parameter in group.parameters:
                default = "" if parameter.default is REQUIRED else f" = {parameter.default!r}"
                lines += [parameter.name + default, indented(parameter.description)]
        return "\n".join([*lines, "", "Returns", "-------", indented(self.returns)])

    def _unknown(self, name: str, known: list[str]) -> str:
        if name in self.foreign:
            return f"{self.name} has no parameter {name!r}: {self.foreign[name]}."
        nearest = difflib.get_close_matches(name.lower(), known, 1)
        hint = f"The nearest is {nearest[0]!r}" if nearest else f"See help({self.name})"
        return f"{self.name} has no parameter {name!r}. {hint}."
