"""tmeasure: its parameters and its work."""

from typing import Any

import numpy as np

from casapurify.analysis.ring import blurred, measure_polarization, measure_ring
from casapurify.core import units
from casapurify.errors import ParameterError
from casapurify.interface import parsers as to
from casapurify.interface.declaration import REQUIRED, Parameter, Values
from casapurify.io.images.image_reader import read_image
from casapurify.io.images.sky_image import SkyImage

_BLUR = to.measure(units.ANGLE, zero=True)

PARAMETERS = (
    Parameter(
        "imagename",
        REQUIRED,
        "str",
        to.path,
        "A FITS or CASA image with Stokes I, and Q and U for the polarization; as a rule a `model`.",
    ),
    Parameter("blur", "0uas", "str", _BLUR, "The FWHM of the circular Gaussian that is applied before measuring."),
    Parameter("ringblur", "", "str", to.optional(_BLUR), "A blur for the ring's shape alone, in place of `blur`."),
    Parameter(
        "cell",
        "",
        "Union[str, List[str]]",
        to.optional(to.pair(to.measure(units.ANGLE, "arcsec"))),
        "The pixel size, in place of the header's.",
    ),
    Parameter("channel", 0, "int", to.integer(0), "The channel of a cube."),
)


def _jansky(image: SkyImage, channel: int) -> float:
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
        "flux": float(planes["I"].sum() * _jansky(image, values["channel"])),
    }
    if {"Q", "U"} <= set(planes):
        iqu = blurred(np.array([planes[name] for name in "IQU"]), grid, values["blur"])
        mean, net, beta2 = measure_polarization(iqu, grid, ring["east"], ring["north"])
        result.update(
            m_avg=float(mean), m_net=float(abs(net)), evpa_net=float(np.degrees(np.angle(net)) / 2),
            beta2_amplitude=float(abs(beta2)), beta2_phase=float(np.degrees(np.angle(beta2))),
        )  # fmt: skip
    return result
