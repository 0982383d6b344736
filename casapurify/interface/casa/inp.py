"""The listing of a task's parameters that the CASA shell's inp prints."""

import copy
import textwrap
from itertools import zip_longest
from typing import Any

from casapurify.errors import ParameterError
from casapurify.interface.declaration import REQUIRED, Declaration, Parameter, Values

# As in CASA, a changed value is blue and an invalid one is red.
_CHANGED = "\x1b[34m"
_INVALID = "\x1b[91m"
_PLAIN = "\x1b[0m"
# The columns for the longest name, and for the longest default.
_NAME_WIDTH = 13
_VALUE_WIDTH = 11
# A narrower terminal would leave room for only a word or two of each description.
_NARROWEST = 50


def listing(declaration: Declaration, values: Values, width: int) -> str:
    """Each parameter's value and brief description, in titled groups, on lines of at most `width` characters."""
    width = max(width, _NARROWEST)
    lines = textwrap.wrap(f"# {declaration.name} -- {declaration.summary}", width, subsequent_indent="# ")
    for group in declaration.groups:
        lines += ["", f"# {group.title} ".ljust(width, "-")]
        for parameter in group.parameters:
            lines += _parameter_lines(parameter, values[parameter.name], width)
    return "\n".join([*lines, "", f"# help({declaration.name}) has the full descriptions."])


def shell_default(parameter: Parameter) -> Any:
    """As in CASA, a required parameter starts out blank."""
    return "" if parameter.default is REQUIRED else copy.copy(parameter.default)


def _parameter_lines(parameter: Parameter, value: Any, width: int) -> list[str]:
    """A value that is too long for its column has lines of its own, and the description follows them."""
    label = f"{parameter.name:{_NAME_WIDTH}} = "
    indent = " " * len(label)
    colour = _colour(parameter, value)
    value_parts = textwrap.wrap(repr(value), width - len(label), break_on_hyphens=False)
    comments = textwrap.wrap(parameter.brief, width - len(label) - _VALUE_WIDTH - len(" # "), break_on_hyphens=False)
    if len(repr(value)) > _VALUE_WIDTH:
        comments = [""] * len(value_parts) + comments
    lines: list[str] = []
    for part, comment in zip_longest(value_parts, comments, fillvalue=""):
        line = indent if lines else label
        line += f"{colour}{part}{_PLAIN}" if colour and part else part
        if comment:
            line += " " * (_VALUE_WIDTH - len(part)) + f" # {comment}"
        lines.append(line)
    return lines


def _colour(parameter: Parameter, value: Any) -> str:
    try:
        parameter.read(value)
    except ParameterError:
        return _INVALID
    return "" if repr(value) == repr(shell_default(parameter)) else _CHANGED
