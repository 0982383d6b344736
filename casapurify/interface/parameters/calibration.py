"""The parameters of the instrument's terms, solved or known."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from casapurify.core import units
from casapurify.core.arrays import Array
from casapurify.errors import ParameterError
from casapurify.interface import parsers as to
from casapurify.interface.declaration import Condition, Group, Parameter
from casapurify.interface.parameters.conditions import ITERATING

_LEAKAGE = Condition("leakage", lambda values: values["leakage"])
_SELFCAL = Condition("selfcal", lambda values: values["selfcal"])


def _positive_flux(value: Any) -> float:
    flux = units.quantity(value, units.FLUX, default="Jy")
    if not 0 < flux < float("inf"):
        raise ParameterError("it must be above zero")
    return flux


def _stations(value: Any) -> str:
    """In the syntax of an antenna selection."""
    names = ",".join(to.texts(value))
    return "*" if names.strip().lower() == "all" else names


def _response(value: Any) -> Any:
    """A matrix, a matrix for each station, or the path of a file with either."""
    if isinstance(value, Mapping):
        return {to.text(station): _matrix(matrix) for station, matrix in value.items()}
    return _matrix(value) if to.is_sequence(value) else to.path(value)


def _matrix(value: Any) -> Array:
    try:
        return np.array(value, complex)
    except (TypeError, ValueError):
        raise ParameterError("it must be an array of numbers or a file") from None


SELF_CALIBRATION = Group(
    "Self-calibration and bad data",
    (
        Parameter(
            "selfcal",
            default="",
            dtype="str",
            parse=to.optional(to.choice("p", "ap", phase="p"), "none"),
            doc="Self-calibrate: `'p'` for phases, `'ap'` for amplitudes too. Station gains are solved in turn with "
            "the image. The input file is not changed.",
        ),
        Parameter(
            "solint",
            default="auto",
            dtype="str",
            parse=to.optional(to.interval, "auto"),
            doc="The solution interval: `'scan'`, `'int'` or a time such as `'60s'`. `'auto'` tries intervals from "
            "one integration to the whole observation, and takes the one with the greatest Bayesian evidence.",
            needs=_SELFCAL,
        ),
        Parameter(
            "totalflux",
            default="",
            dtype="Union[float, str]",
            parse=to.optional(_positive_flux),
            doc="The known flux in the field, in Jy or as `'600mJy'`. The gains are scaled so that the model has it. "
            "Without it the data keep their flux scale.",
            needs=_SELFCAL,
        ),
        Parameter(
            "jones",
            default=[],
            dtype="Union[str, List[str]]",
            parse=to.python_classes,
            doc="Jones terms of your own, to solve for with the image. Give a list of subclasses of "
            "`casapurify.parts.StationTerm`, or of their names as `'package.module:name'`. See "
            "[docs/extending.md](extending.md).",
        ),
        Parameter(
            "downweight",
            default="auto",
            dtype="Union[bool, str]",
            parse=to.optional(to.boolean, "auto"),
            doc="Lower the weights of bad data that were not flagged. Both single visibilities and whole stations are "
            "found, and the input file is not changed. `'auto'` is True, unless `epsilon` is set or there are "
            "several `blocks`. See [docs/calibration.md](calibration.md).",
            needs=ITERATING,
        ),
    ),
)

INSTRUMENTAL_POLARIZATION = Group(
    "Instrumental polarization",
    (
        Parameter(
            "leakage",
            default="",
            dtype="Union[str, List[str]]",
            parse=_stations,
            doc="The stations whose D-terms are solved with the image. Give them as `'LM,AZ,PV'`, or `'all'`.",
        ),
        Parameter(
            "mounts",
            default="",
            dtype="str",
            parse=to.by_station(to.choice("alt-az", "equatorial", "nasmyth-r", "nasmyth-l", "x-y")),
            doc="Mounts in place of the file's, as `'LM:nasmyth-l,AZ:nasmyth-r'`. The others are `alt-az`, `x-y` and "
            "`equatorial`.",
            needs=_LEAKAGE,
        ),
        Parameter(
            "feedoffset",
            default="",
            dtype="str",
            parse=to.by_station(partial(units.quantity, units=units.ANGLE, default="deg")),
            doc="Angles to add to the rotation of stations' feeds, as `'SM:45deg'`.",
            needs=_LEAKAGE,
        ),
        Parameter(
            "mueller",
            default="",
            dtype="str",
            parse=to.optional(_response),
            doc="A known polarization response of the array. Give an array or a FITS or `.npy` file with a Mueller "
            "matrix `(4, 4)` in IQUV or a Jones matrix `(2, 2)`, either of which may be followed by the image "
            "axes `(y, x)`. Or give a dict or a `.npz` file with a Jones matrix for each station, which may vary "
            "in time. See [docs/methods.md](methods.md).",
        ),
    ),
)
