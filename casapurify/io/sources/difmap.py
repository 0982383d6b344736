"""DIFMAP's model files."""

import math
import re
from pathlib import Path

import numpy as np

from casapurify.core.beam import Beam
from casapurify.core.direction import Direction, parse_angle
from casapurify.core.units import ANGLE
from casapurify.errors import DataError
from casapurify.io.sources.component import SkyComponent
from casapurify.io.sources.sky_model import finite_number

_CENTRE = re.compile(r"Center RA:\s*(\d+)\s+(\d+)\s+([\d.]+),\s*Dec:\s*([-+]?\d+)\s+(\d+)\s+([\d.]+)\s*(\(1950)?")
# The file's centre is rounded. Within this it is the data's own.
_SAME_CENTRE = 2 * ANGLE["mas"]
# The defaults of the flux, radius, angle, major axis, axial ratio, its angle, type, frequency and spectral index.
_DEFAULTS = (0.0, 0.0, 0.0, 0.0, 1.0, 0.0, math.nan, 0.0, 0.0)
_DELTA, _GAUSSIAN = 0, 1


def read_difmap_model(text: str, path: Path, phase_centre: Direction) -> list[SkyComponent]:
    """Its offsets are from the centre that it names, or else from the data's `phase_centre`."""
    centre = phase_centre
    if found := _CENTRE.search(text):
        ra, dec = (parse_angle(":".join(found.groups()[start : start + 3]), not start) for start in (0, 3))
        named = Direction(ra, dec, "B1950" if found[7] else phase_centre.frame.replace("B1950", "J2000"))
        centre = named if phase_centre.separation(named) > _SAME_CENTRE else phase_centre
    components = []
    for number, line in enumerate(text.splitlines(), start=1):
        if words := re.split("[!#]", line)[0].split():
            try:
                components.append(_component(words, centre))
            except ValueError as error:
                raise DataError(
                    f"{path} is no image, and no sky model with a format line. As a model of DIFMAP's, its line "
                    f"{number}, {line[:80]!r}, cannot be read: {error}."
                ) from None
    return components


def _component(words: list[str], centre: Direction) -> SkyComponent:
    if not 3 <= len(words) <= len(_DEFAULTS):
        raise ValueError(f"it needs from 3 to {len(_DEFAULTS)} numbers, with spaces between them")
    # A 'v' marks a value that modelfit may vary.
    values = [finite_number(word.rstrip("vV")) for word in words]
    flux, radius, angle, major, ratio, turn, kind, frequency, alpha = *values, *_DEFAULTS[len(values) :]
    if major and kind not in (_DELTA, _GAUSSIAN) and not math.isnan(kind):
        raise ValueError(f"its type is {kind:g}, and only points (0) and Gaussians (1) are taken")
    offset = radius * ANGLE["mas"] * np.array([[math.sin(math.radians(angle)), math.cos(math.radians(angle))]])
    if np.abs(offset).max() > 0.5:
        raise ValueError("its radius is not in milliarcseconds")
    (ra,), (dec,) = centre.at_cosines(offset)
    size = major * ANGLE["mas"]
    return SkyComponent(
        direction=Direction(float(ra), float(dec), centre.frame),
        fluxes=(flux, 0.0, 0.0, 0.0),
        frequency=frequency,
        terms=(alpha,) if alpha and frequency > 0 else (),
        shape=Beam(size, size * ratio, math.radians(turn)) if size and kind != _DELTA else None,
    )
