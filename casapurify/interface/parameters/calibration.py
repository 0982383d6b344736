"""The parameters of the instrument's terms, solved or known."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from casapurify.core import units
from casapurify.core.arrays import Array
from casapurify.core.terms import DIRECTION_TERMS, SIGNAL_TERMS
from casapurify.errors import ParameterError
from casapurify.interface import parsers as to
from casapurify.interface.declaration import MADE_IN_ITS_FOLDER, Condition, Group, Parameter
from casapurify.interface.parameters.conditions import ITERATING

_TURNING = Condition(
    "leakage, selfcal, gaintable, parang or pb",
    lambda values: any(values[name] for name in ("leakage", "selfcal", "gaintable", "parang", "pb")),
)
_SOLVING = Condition("selfcal or leakage", lambda values: values["selfcal"] or values.get("leakage"))
_SELFCAL = Condition("selfcal", lambda values: values["selfcal"])


def _positive_flux(value: Any) -> float:
    flux = units.quantity(value, units.FLUX, default="Jy")
    if not 0 < flux < float("inf"):
        raise ParameterError("it must be above zero")
    return flux


def _selfcal(value: Any) -> tuple[str, tuple[str, ...]]:
    """A mode in small letters, or the terms' letters in capitals and in their order; and the terms by direction."""
    words = [to.text(word).strip().upper() for word in to.items(value)]
    by_direction = tuple(name for name in DIRECTION_TERMS if name.upper() in words)
    words = [word for word in words if word.lower() not in by_direction]
    if set(words) <= set(SIGNAL_TERMS):
        return "".join(letter for letter in SIGNAL_TERMS if letter in words), by_direction
    try:
        mode = to.choice("auto", "p", "ap", phase="p")(",".join(words))
    except ParameterError as error:
        raise ParameterError(f"{error}, or a list of {', '.join([*SIGNAL_TERMS, *DIRECTION_TERMS])}") from None
    return mode, DIRECTION_TERMS if mode == "auto" else by_direction


def _alignment(value: Any) -> frozenset[str]:
    words = {str(word).strip().lower() for word in to.items(value)}
    if words <= {"shift", "flux", "evpa"}:
        return frozenset(words and words | {"shift"})
    try:
        return frozenset(["shift"] * to.boolean(value))
    except ParameterError:
        raise ParameterError("it must be True, False, or a list of 'shift', 'flux' and 'evpa'") from None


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
            dtype="Union[str, List[str]]",
            parse=to.optional(_selfcal, "none"),
            doc="Self-calibrate: `'auto'` solves whichever terms the data give evidence for. A list such as "
            "`'G,K,B,D'` names them: gains, delays, bandpasses, D-terms and, as `X`, the phase between the hands. "
            "It may also name `pointing`, `ionosphere`, `peeling` and `lightcurves`, which [differ by "
            "direction](directions.md). "
            "`'p'` solves only for phases that both hands share, and `'ap'` for amplitudes too. The input file is not "
            "changed. See [docs/calibration.md](calibration.md).",
        ),
        Parameter(
            "refant",
            default="",
            dtype="str",
            parse=lambda value: ",".join(to.texts(value)),
            doc="The reference station, whose phases are zero. Of a list, the first that has data is taken. Without "
            "it, the mean over the stations is zero.",
            needs=_SOLVING,
        ),
        Parameter(
            "solint",
            default="auto",
            dtype="str",
            parse=to.optional(to.interval, "auto"),
            doc="The solution interval: `'scan'`, `'int'` or a time such as `'60s'`. With `'auto'`, the Bayesian "
            "evidence decides how quickly the gains may change.",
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
            "align",
            default=False,
            dtype="Union[bool, str, List[str]]",
            parse=_alignment,
            doc="Solve for a shift of each file, as files that were self-calibrated apart need. Bands that lie far "
            "apart are then imaged on planes of their own, and give the core shift and maps of the index and the RM. "
            "`'shift,flux,evpa'` also solves for a flux scale and an EVPA offset. See [docs/bands.md](bands.md).",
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

KNOWN_CALIBRATION = Group(
    "Known calibration and calibrated data",
    (
        Parameter(
            "gaintable",
            default="",
            dtype="Union[File, Directory, List[File], List[Directory]]",
            parse=to.paths,
            doc="Calibration to apply as the data are read: CASA tables, ours among them, or h5parm files.",
        ),
        Parameter(
            "parang",
            default=False,
            dtype="bool",
            parse=to.boolean,
            doc="Undo the parallactic rotation as the data are read, as applycal does. Set it for data that are still "
            "in the feeds' frame.",
        ),
        Parameter(
            "outputvis",
            default="",
            dtype="File",
            parse=to.optional(to.prefix),
            doc="Write a calibrated copy of the selected data. It is UVFITS if the name ends in `.uvfits` or `.fits`, "
            "and otherwise a Measurement Set.",
            mount=MADE_IN_ITS_FOLDER,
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
            "leakagesources",
            default="",
            dtype="Union[str, List[str]]",
            parse=lambda value: tuple(map(to.text, to.items(value))),
            doc="Other sources of the same session, whose data also decide the D-terms. Each is a file, or a field of "
            "`vis`. They are imaged with the same `imsize`, `cell` and `selfcal`.",
            needs=Condition("leakage", lambda values: values["leakage"]),
        ),
        Parameter(
            "mounts",
            default="",
            dtype="str",
            parse=to.by_station(to.choice("alt-az", "equatorial", "nasmyth-r", "nasmyth-l", "x-y")),
            doc="Mounts in place of the file's, as `'LM:nasmyth-l,AZ:nasmyth-r'`. The others are `alt-az`, `x-y` and "
            "`equatorial`.",
            needs=_TURNING,
        ),
        Parameter(
            "feedoffset",
            default="",
            dtype="str",
            parse=to.by_station(partial(units.quantity, units=units.ANGLE, default="deg")),
            doc="Angles to add to the rotation of stations' feeds, as `'SM:45deg'`.",
            needs=_TURNING,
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
