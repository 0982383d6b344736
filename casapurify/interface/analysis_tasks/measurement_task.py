"""tmeasure: its parameters and its work."""

import logging
import math
from typing import Any

import numpy as np

from casapurify.analysis.ring import blurred, measure_polarization, measure_ring
from casapurify.core import units
from casapurify.errors import ParameterError
from casapurify.interface import parsers as to
from casapurify.interface.declaration import IMAGE_PATH, REQUIRED, Group, Parameter, Values
from casapurify.io.images.image_reader import read_image
from casapurify.io.images.sky_image import SkyImage

log = logging.getLogger(__name__)

_LENGTHS = ("diameter", "width", "east", "north")
_ANGLES = ("orientation", "evpa_net", "beta2_phase")
_BLUR = to.measure(units.ANGLE, zero=True)

_IMAGE = Group(
    "Image",
    (
        Parameter(
            "imagename",
            default=REQUIRED,
            dtype=IMAGE_PATH,
            parse=to.path,
            doc="A FITS or CASA image, usually a `model`. It needs Stokes I, and Q and U for the polarization.",
        ),
        Parameter(
            "cell",
            default="",
            dtype="Union[str, List[str]]",
            parse=to.optional(to.pair(to.measure(units.ANGLE, "arcsec"))),
            doc="The pixel size, in place of the header's.",
        ),
        Parameter(
            "channel",
            default=0,
            dtype="int",
            parse=to.integer(0),
            doc="The channel of a cube.",
        ),
    ),
)

_BLURRING = Group(
    "Blurring",
    (
        Parameter(
            "blur",
            default="0uas",
            dtype="str",
            parse=_BLUR,
            doc="The FWHM of the circular Gaussian that is applied before measuring.",
        ),
        Parameter(
            "ringblur",
            default="",
            dtype="str",
            parse=to.optional(_BLUR),
            doc="A blur for the ring's shape alone, in place of `blur`.",
        ),
    ),
)

GROUPS = (_IMAGE, _BLURRING)


def _jansky_per_pixel(image: SkyImage, channel: int) -> float:
    return image.jansky_per_pixel(0.0 if image.frequencies is None else image.frequencies[channel])


def measure(values: Values, given: Values) -> dict[str, Any]:
    image, grid = read_image(values["imagename"]).upright(values["cell"])
    if values["channel"] >= len(image.data) or "I" not in image.stokes:
        raise ParameterError(f"{image.path} has no Stokes I in channel {values['channel']}. Give a Stokes cube.")
    planes = dict(zip(image.stokes, image.data[values["channel"]].astype(float), strict=True))
    ring_blur = values["blur"] if values["ringblur"] is None else values["ringblur"]
    ring = measure_ring(blurred(planes["I"], grid, ring_blur), grid)
    if ring is None:
        log.warning("%s shows no ring: its emission does not surround a depression.", image.path)
    unit = units.angle_unit(max(ring["diameter"] if ring else 0.0, grid.dx))
    found = dict(ring or {})
    names = [*_LENGTHS, "orientation", "asymmetry"]
    if {"Q", "U"} <= set(planes):
        iqu = blurred(np.array([planes[name] for name in "IQU"]), grid, values["blur"])
        found |= measure_polarization(iqu, grid, (ring["east"], ring["north"]) if ring else None)
        names += ["m_avg", "m_net", "evpa_net", "beta2_amplitude", "beta2_phase"]
    result: dict[str, Any] = {"ring": ring is not None, "unit": unit}
    for name in names:
        size = units.ANGLE[unit] if name in _LENGTHS else units.ANGLE["deg"] if name in _ANGLES else 1.0
        result |= {key: found.get(key, math.nan) / size for key in (name, f"{name}_error")}
    return result | {
        "diameter_scatter": found.get("diameter_scatter", math.nan) / units.ANGLE[unit],
        "central_brightness": found.get("central_brightness", math.nan),
        "flux": float(planes["I"].sum() * _jansky_per_pixel(image, values["channel"])),
    }
