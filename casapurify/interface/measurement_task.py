"""tmeasure: its parameters and its work."""

from typing import Any

import numpy as np

from casapurify.analysis.ring import blurred, measure_polarization, measure_ring
from casapurify.core import units
from casapurify.errors import ParameterError
from casapurify.interface import parsers as to
from casapurify.interface.declaration import IMAGE_PATH, REQUIRED, Group, Parameter, Values
from casapurify.io.images.image_reader import read_image
from casapurify.io.images.sky_image import SkyImage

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
    unit = units.angle_unit(max(ring["diameter"], grid.dx))
    result: dict[str, Any] = {
        "unit": unit,
        **{
            name: float(ring[name] / units.ANGLE[unit])
            for name in ("diameter", "diameter_scatter", "width", "east", "north")
        },
        "orientation": float(np.degrees(ring["orientation"])),
        "asymmetry": ring["asymmetry"],
        "central_brightness": ring["central_brightness"],
        "flux": float(planes["I"].sum() * _jansky_per_pixel(image, values["channel"])),
    }
    if {"Q", "U"} <= set(planes):
        iqu = blurred(np.array([planes[name] for name in "IQU"]), grid, values["blur"])
        mean_fraction, net_fraction, beta2 = measure_polarization(iqu, grid, ring["east"], ring["north"])
        result.update(
            m_avg=float(mean_fraction),
            m_net=float(abs(net_fraction)),
            evpa_net=float(np.degrees(np.angle(net_fraction)) / 2),
            beta2_amplitude=float(abs(beta2)),
            beta2_phase=float(np.degrees(np.angle(beta2))),
        )
    return result
