"""Sky models in the text format of DP3 and WSClean, which makesourcedb defines."""

import cmath
import math
import re
from pathlib import Path

from casapurify.core.beam import Beam
from casapurify.core.direction import Direction, parse_angle
from casapurify.core.grid import LIGHT_SPEED
from casapurify.core.units import ARCSEC, sexagesimal
from casapurify.errors import DataError, ParameterError
from casapurify.io.sources.component import SkyComponent

_COLUMNS = (
    "Name, Type, Patch, Ra, Dec, I, Q, U, V, SpectralIndex, LogarithmicSI, ReferenceFrequency, MajorAxis, MinorAxis, "
    "Orientation"
)
# In Jy. DP3 predicts Stokes I alone if all Q and U have an RM, unless some V is not zero.
_TRACE_OF_V = 1e-30
_FORMAT = re.compile(r"^\s*#?\s*(?:format\s*=\s*(.+)|\((.+)\)\s*=\s*format\s*)$", re.IGNORECASE | re.MULTILINE)
# A value, which may be quoted or a list in brackets; values end at commas, or else at white space.
_VALUE = r"""(?:'[^']*'|"[^"]*"|\[[^\]]*\]|[^,'"\[{}])"""


def write_sky_model(path: Path, components: list[SkyComponent]) -> None:
    """Positions are in J2000, which the format takes for granted."""
    rotates = any(component.rm for component in components)
    lines = [f"Format = {_COLUMNS}" + ", RotationMeasure" * rotates]
    patches: dict[str, int] = {}
    for component in components:
        patch, position = component.patch, _position(component.direction.to("J2000"))
        if patch not in patches:
            lines.append(f",,{patch},{position}")
        patches[patch] = patches.get(patch, -1) + 1
        shape = component.shape
        i, q, u, v = component.fluxes
        values = [
            *(f"{patch}c{patches[patch]}", "GAUSSIAN" if shape else "POINT", patch, position),
            _numbers(i, q, u, v or _TRACE_OF_V * bool(component.rm)),
            *(f"[{_numbers(*component.terms)}]", str(component.is_logarithmic).lower(), _numbers(component.frequency)),
            _numbers(shape.major / ARCSEC, shape.minor / ARCSEC, math.degrees(shape.angle)) if shape else ",,",
        ]
        if rotates:
            values.append(_numbers(component.rm) if component.rm else "")
        lines.append(",".join(values))
    path.write_text("\n".join([*lines, ""]))


def _numbers(*values: float) -> str:
    return ",".join(f"{value:.12g}" for value in values)


def _position(direction: Direction) -> str:
    ra = "{:02d}:{:02d}:{:014.11f}".format(*sexagesimal(math.degrees(direction.ra) % 360 / 15, decimals=11))
    dec = "{:02d}.{:02d}.{:013.10f}".format(*sexagesimal(math.degrees(direction.dec), decimals=10))
    return f"{ra},{'-' if direction.dec < 0 else '+'}{dec}"


def is_sky_model(text: str) -> bool:
    return bool(_FORMAT.search("\n".join(text.splitlines())))


def read_sky_model(text: str, path: Path) -> list[SkyComponent]:
    """The lines that only define a patch are passed over."""
    lines = text.splitlines()
    header, found = next((number, found) for number, line in enumerate(lines) if (found := _FORMAT.match(line)))
    columns = re.sub(r"\s*=\s*", "=", (found[1] or found[2]).strip().strip("()"))
    has_commas = "," in re.sub(r"\[[^\]]*\]", "", columns)
    defaults = {
        name.lower(): _unquoted(default)
        for name, _, default in (item.partition("=") for item in _values(columns, has_commas))
    }
    components = []
    for number, line in enumerate(lines[header + 1 :], start=header + 2):
        if not (line := line.partition("#")[0].strip()):
            continue
        try:
            values = list(map(_unquoted, _values(line, has_commas)))
            if any(values[len(defaults) :]):
                raise ValueError(f"it has more than the {len(defaults)} values of the format line")
            given = {name: value for name, value in zip(defaults, values, strict=False) if value}
            if given.get("name") or given.get("type") or given.get("i"):
                components.append(_component(defaults | given))
        except (ValueError, ParameterError) as error:
            raise DataError(f"Cannot read line {number} of the sky model {path}, {line!r}: {error}.") from None
    return components


def _values(line: str, has_commas: bool) -> list[str]:
    if has_commas:
        return [value.strip() for value in re.findall(f"({_VALUE.format('')}*),", f"{line},")]
    return re.findall(_VALUE.format(r"\s") + "+", line)


def _unquoted(value: str) -> str:
    return value.strip().strip("'\"").strip()


def _component(values: dict[str, str]) -> SkyComponent:
    def number(name: str) -> float:
        return finite_number(values.get(name) or "0")

    kind = (values.get("type") or "point").lower()
    if kind not in ("point", "gaussian"):
        raise ValueError(f"its type is {kind}, and only points and Gaussians are taken")
    if not all(values.get(name) for name in ("ra", "dec", "i")):
        raise ValueError("it needs Ra, Dec and I")
    if ":" in values["dec"]:
        raise ValueError("DP3 reads colons in Dec as hours. Write it with dots, as +40.44.02.0")
    terms = tuple(map(finite_number, re.findall(r"[^\[\],\s]+", values.get("spectralindex", ""))))
    if any(terms) and number("referencefrequency") <= 0:
        raise ValueError("a SpectralIndex needs a ReferenceFrequency")
    is_logarithmic = (values.get("logarithmicsi") or "true").lower()
    if is_logarithmic not in ("true", "false", "t", "f", "1", "0"):
        raise ValueError("LogarithmicSI must be true or false")
    frequency, rm = number("referencefrequency") or math.inf, number("rotationmeasure")
    polarized = complex(number("q"), number("u"))
    if number("polarizedfraction"):
        angle = number("polarizationangle") + rm * (LIGHT_SPEED / frequency) ** 2
        polarized = cmath.rect(number("i") * number("polarizedfraction"), 2 * angle)
    elif rm and polarized and math.isinf(frequency):
        raise ValueError("Q and U with a RotationMeasure need a ReferenceFrequency")
    shape = Beam(number("majoraxis") * ARCSEC, number("minoraxis") * ARCSEC, math.radians(number("orientation")))
    return SkyComponent(
        direction=Direction(parse_angle(values["ra"], True), parse_angle(values["dec"], False)),
        fluxes=(number("i"), polarized.real, polarized.imag, number("v")),
        frequency=frequency,
        terms=terms if any(terms) else (),
        is_logarithmic=is_logarithmic in ("true", "t", "1"),
        shape=shape if kind == "gaussian" else None,
        rm=rm,
    )


def finite_number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return value
