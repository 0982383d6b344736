"""Quantities as CASA users type them: '1.5arcsec', '230GHz', '10min'."""

import math
import re
from collections.abc import Mapping
from numbers import Real

from casapurify.errors import ParameterError

Units = Mapping[str, float]
"""A table of units by name, each with its size in the base unit."""

ARCSEC = math.pi / 180 / 3600
ANGLE: Units = {
    "uas": 1e-6 * ARCSEC,
    "µas": 1e-6 * ARCSEC,
    "μas": 1e-6 * ARCSEC,
    "uarcsec": 1e-6 * ARCSEC,
    "mas": 1e-3 * ARCSEC,
    "marcsec": 1e-3 * ARCSEC,
    "arcsec": ARCSEC,
    "asec": ARCSEC,
    '"': ARCSEC,
    "arcmin": 60 * ARCSEC,
    "amin": 60 * ARCSEC,
    "'": 60 * ARCSEC,
    "deg": 3600 * ARCSEC,
    "rad": 1.0,
}
FREQUENCY: Units = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12}
FLUX: Units = {"Jy": 1.0, "mJy": 1e-3, "uJy": 1e-6}
VELOCITY: Units = {"m/s": 1.0, "km/s": 1e3}
DURATION: Units = {"s": 1.0, "min": 60.0, "h": 3600.0}
LENGTH: Units = {"m": 1.0, "km": 1e3}
WAVELENGTHS: Units = {"lambda": 1.0, "klambda": 1e3, "Mlambda": 1e6, "Glambda": 1e9}
BYTES: Units = {"kB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12, "MiB": 2.0**20, "GiB": 2.0**30}

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S*)\s*")


def split_quantity(value: object) -> tuple[float, str]:
    """Return the number and the unit of text, a plain number, a CASA quantity record or an astropy quantity."""
    if isinstance(value, Mapping) and {"value", "unit"} <= set(value):
        value = f"{value['value']}{value['unit']}"
    if isinstance(value, Real) and not isinstance(value, bool):
        value = repr(float(value))
    match = _QUANTITY.fullmatch(str(value))
    if not match or not math.isfinite(float(match[1])):
        raise ParameterError(f"{value!r} is not a number with a unit")
    return float(match[1]), match[2]


def unit_size(unit: str, units: Units) -> float | None:
    """Return the size of a unit in the table, whatever its case."""
    return next((size for name, size in units.items() if name.lower() == unit.lower()), None)


def quantity(value: object, units: Units, default: str = "") -> float:
    """Return the value in the table's base unit. A bare number is in the unit `default`, if there is one."""
    number, unit = split_quantity(value)
    size = unit_size(unit or default, units)
    if size is None:
        known = ", ".join(name for name in units if name.isascii() and name.isalpha())
        fault = f"has the unknown unit {unit!r}" if unit else "has no unit"
        raise ParameterError(f"{value!r} {fault}; use one of {known}")
    return number * size


def angle_unit(radians: float) -> str:
    """Return the largest everyday unit in which the angle is at least one."""
    return next((unit for unit in ("deg", "arcmin", "arcsec", "mas") if radians >= ANGLE[unit]), "uas")


def format_angle(radians: float, digits: int = 4) -> str:
    """Write an angle as users type it, such as '1.5arcsec', to some significant digits."""
    unit = angle_unit(radians)
    rounded = float(f"{radians / ANGLE[unit]:.{digits}g}")
    return f"{rounded:.15g}{unit}"


def sexagesimal(value: float, decimals: int) -> tuple[int, int, float]:
    """Return the whole hours or degrees of |value|, its minutes, and its seconds to so many decimals."""
    minutes, seconds = divmod(round(abs(value) * 3600, decimals), 60)
    return int(minutes // 60), int(minutes % 60), seconds
