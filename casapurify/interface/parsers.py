"""From what users type to what the code uses. Each raises ParameterError with the rule that was broken."""

import difflib
import math
import os
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from casapurify.core import units
from casapurify.core.direction import Direction, parse_direction
from casapurify.core.doppler import Velocity
from casapurify.errors import ParameterError

Parser = Callable[[Any], Any]


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def is_blank(value: Any) -> bool:
    """CASA's ways to say 'not set': '', [] and ['']."""
    if is_sequence(value):
        return all(map(is_blank, value))
    return isinstance(value, str) and not value.strip()


def items(value: Any) -> list[Any]:
    """A list as it is, and text split at its commas."""
    if is_blank(value):
        return []
    if isinstance(value, str):
        return [item.strip() for item in value.split(",")]
    return list(value) if is_sequence(value) else [value]


def optional(parse: Parser, *words: str) -> Parser:
    """None for a blank value or one of the words."""

    def parse_optional(value: Any) -> Any:
        if is_blank(value) or (isinstance(value, str) and value.lower() in words):
            return None
        return parse(value)

    return parse_optional


def text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | os.PathLike | Integral):
        raise ParameterError("it must be text")
    result = os.fspath(value) if isinstance(value, os.PathLike) else str(value)
    if "\0" in result:
        raise ParameterError("it must not hold a null character")
    return result


def texts(value: Any) -> tuple[str, ...]:
    """One text or a list of them. Unlike in `items`, commas are part of the text."""
    if is_blank(value):
        return ()
    return tuple(map(text, value)) if is_sequence(value) else (text(value),)


def path(value: Any) -> Path:
    if is_blank(value):
        raise ParameterError("it must name a file")
    return Path(os.path.expanduser(text(value)))  # noqa: PTH111 (pathlib's raises for an unknown user)


def paths(value: Any) -> tuple[Path, ...]:
    """One path or a list. Text with commas is a list, unless a file has that very name."""
    if isinstance(value, str) and "," in value and not os.path.lexists(value):
        value = items(value)
    return tuple(map(path, texts(value)))


def file_ending_in(*suffixes: str) -> Parser:
    """A path whose suffix chooses the format."""

    def parse(value: Any) -> Path:
        if path(value).suffix.lower() not in suffixes:
            raise ParameterError(f"it must end in {', '.join(suffixes[:-1])} or {suffixes[-1]}")
        return path(value)

    return parse


def prefix(value: Any) -> str:
    name = os.path.expanduser(text(value))  # noqa: PTH111
    if name.rpartition("/")[2].strip() in ("", ".", ".."):
        raise ParameterError("it must end in a name for the outputs, as in 'out/target'")
    whole = str(Path(name).absolute())
    if os.path.expandvars(whole) != whole:
        raise ParameterError("casacore would expand the $VARIABLE in its path. Write that folder out")
    if whole.encode(errors="ignore").decode() != whole:
        raise ParameterError("casacore takes only paths that are valid UTF-8. Choose another")
    return name


def boolean(value: Any) -> bool:
    answers = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
    if str(value).lower() not in answers:
        raise ParameterError("it must be True or False")
    return answers[str(value).lower()]


def number(least: float = -math.inf, most: float = math.inf) -> Parser:
    def parse(value: Any) -> float:
        try:
            result = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            result = math.nan
        if not math.isfinite(result):
            raise ParameterError("it must be a number")
        if not least <= result <= most:
            upper_bound = f" and at most {most:g}" if most < math.inf else ""
            raise ParameterError(f"it must be at least {least:g}{upper_bound}")
        return result

    return parse


def integer(least: float = -math.inf, most: float = math.inf) -> Parser:
    def parse(value: Any) -> int:
        result = number(least, most)(value)
        if result != int(result):
            raise ParameterError("it must be a whole number")
        return int(result)

    return parse


def choice(*names: str, **aliases: str) -> Parser:
    def parse(value: Any) -> str:
        word = str(value).strip().lower()
        if word not in names and word not in aliases:
            near = difflib.get_close_matches(word, names, 1)
            hint = f" (the nearest is {near[0]!r})" if near else ""
            raise ParameterError(f"it must be one of {', '.join(map(repr, names))}{hint}")
        return aliases.get(word, word)

    return parse


def measure(table: units.Units, default: str = "", zero: bool = False) -> Parser:
    """A positive quantity in the table's base unit."""

    def parse(value: Any) -> float:
        if zero and units.split_quantity(value)[0] == 0:
            return 0.0
        result = units.quantity(value, table, default)
        if result <= 0:
            raise ParameterError("it must be positive")
        return result

    return parse


def pair(parse: Parser) -> Parser:
    """One value for both axes, or one for each."""

    def parse_pair(value: Any) -> tuple[Any, Any]:
        given = items(value)
        if len(given) not in (1, 2):
            raise ParameterError("give one value, or two for x and y")
        return parse(given[0]), parse(given[-1])

    return parse_pair


def by_station(parse: Parser) -> Parser:
    """{'LM': value} or 'LM:value,AZ:value'."""

    def parse_table(value: Any) -> dict[str, Any]:
        if isinstance(value, Mapping):
            return {text(name): parse(entry) for name, entry in value.items()}
        entries = [text(item).partition(":") for item in items(value)]
        if not all(colon for _, colon, _ in entries):
            raise ParameterError("write each entry as 'station:value'")
        return {name.strip(): parse(entry) for name, _, entry in entries}

    return parse_table


def stokes(allowed: Sequence[str]) -> Parser:
    def parse(value: Any) -> str:
        letters = "".join(map(str, items(value))).upper().replace("PSEUDO", "")
        ordered = "".join(letter for letter in "IQUV" if letter in letters)
        if len(ordered) != len(letters) or ordered not in allowed:
            raise ParameterError(f"it must be one of {', '.join(allowed)}")
        return ordered

    return parse


def direction_or_field(value: Any) -> Direction | int:
    if text(value).strip().upper() == "TRACKFIELD":
        raise ParameterError("an ephemeris cannot be followed; give the field a fixed centre with CASA's fixplanets")
    return int(value) if text(value).strip().isdigit() else parse_direction(text(value))


def channel_or_frequency(value: Any) -> int | float | Velocity:
    """An int counts channels; a float is in Hz."""
    unit = units.split_quantity(value)[1]
    if unit.endswith("/s"):
        return Velocity(units.quantity(value, units.VELOCITY))
    return units.quantity(value, units.FREQUENCY) if unit else integer()(value)


def interval(value: Any) -> float:
    """Seconds: 0 for each integration and ∞ for each scan."""
    words = {"int": 0.0, "scan": math.inf, "inf": math.inf}
    word = str(value).strip().lower()
    return words[word] if word in words else measure(units.DURATION, "s", zero=True)(value)


def python_objects(value: Any) -> tuple[Any, ...]:
    """A list of objects, or a lone one. Text names an object, or a list of them, as 'package.module:name'."""
    objects = []
    for item in items(value):
        found = _resolved(item)
        objects += list(found) if isinstance(found, list | tuple) else [found]
    return tuple(objects)


def python_classes(value: Any) -> tuple[type, ...]:
    return tuple(map(python_class, python_objects(value)))


def python_class(value: Any) -> type:
    """A class, or its name as 'package.module:name'."""
    found = _resolved(value)
    if not isinstance(found, type):
        raise ParameterError(
            f"it takes a class, or its name as 'package.module:name', and not an instance of {type(found).__name__}"
        )
    return found


def _resolved(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if ":" not in value:
        raise ParameterError(f"{value!r} must have the form 'package.module:name'")
    try:
        return pkgutil.resolve_name(value.strip())
    except Exception as error:  # Importing runs the user's module, which may raise anything.
        raise ParameterError(
            f"cannot load {value!r} ({type(error).__name__}: {error}). Check the name, and that its module is "
            "installed or on PYTHONPATH"
        ) from error


def ellipse(value: Any) -> tuple[float, float, float]:
    """Major and minor FWHM and position angle, in radians, from one to three values or a CASA beam record."""
    if isinstance(value, Mapping) and "major" in value:
        value = [value[key] for key in ("major", "minor", "positionangle", "pa") if key in value]
    return _ellipse(value, measure(units.ANGLE, "arcsec"))


def taper(value: Any) -> tuple[float, float, float]:
    """As `ellipse`; a width in wavelengths is the half-width at half maximum in the uv plane."""

    def on_sky(width: Any) -> float:
        unit = units.split_quantity(width)[1]
        if unit and not unit.lower().endswith("lambda"):
            return measure(units.ANGLE)(width)
        return 2 * math.log(2) / math.pi / measure(units.WAVELENGTHS, "lambda")(width)

    return _ellipse(value, on_sky)


def _ellipse(value: Any, width: Parser) -> tuple[float, float, float]:
    given = items(value)
    if not 1 <= len(given) <= 3:
        raise ParameterError("give one width, or [major, minor, position angle]")
    first = width(given[0])
    second = width(given[1]) if len(given) > 1 else first
    angle = units.quantity(given[2], units.ANGLE, "deg") if len(given) == 3 else 0.0
    return (first, second, angle) if first >= second else (second, first, angle - math.pi / 2)
