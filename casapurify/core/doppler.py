"""Frames of rest, and velocities."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.grid import LIGHT_SPEED

# In casacore's order. REST is the source's own, which nothing else converts to.
FREQUENCY_FRAMES = ("REST", "LSRK", "LSRD", "BARY", "GEO", "TOPO", "GALACTO", "LGROUP", "CMB")
FITS_SYSTEMS = dict(
    zip(
        FREQUENCY_FRAMES,
        ("SOURCE", "LSRK", "LSRD", "BARYCENT", "GEOCENTR", "TOPOCENT", "GALACTOC", "LOCALGRP", "CMBDIPOL"),
        strict=True,
    )
)
# The Sun's velocity in each frame, in m/s along the J2000 axes, as casacore defines it.
_SOLAR_MOTION = {
    "BARY": (0, 0, 0),
    "LSRK": 20e3 * np.array([0.0145021, -0.865863, 0.500071]),
    "LSRD": np.sqrt(274) * 1e3 * np.array([-0.0385568, -0.881138, 0.471285]),
    "GALACTO": np.sqrt(274) * 1e3 * np.array([-0.0385568, -0.881138, 0.471285])
    + 220e3 * np.array([0.494109, -0.44483, 0.746982]),
    "LGROUP": 308e3 * np.array([0.593553979227, -0.177954636914, 0.784873124106]),
    "CMB": 369.5e3 * np.array([-0.97176985257, 0.202393953108, -0.121243727187]),
}
_EARTH_SPIN = 7.2921158553e-5


@dataclass(frozen=True)
class Velocity:
    speed: float  # m/s


def frame_of_system(name: str) -> str | None:
    """The frame that a FITS SPECSYS names."""
    name = name.strip().upper()
    return (
        "BARY" if name == "HELIOCEN" else next((own for own, text in FITS_SYSTEMS.items() if name in (own, text)), None)
    )


def doppler_factors(frame: str, to: str, times: Array, site: Array, direction: Direction) -> Array:
    """What a frequency in one frame is multiplied by in another, at `times` (UTC, MJD in seconds) and an ITRF site."""
    if frame == to or "REST" in (frame, to):
        return np.ones(len(times))
    towards = direction.to("J2000").axes()[2]
    first, second = (_velocities(own, times, site) @ towards / LIGHT_SPEED for own in (frame, to))
    return np.sqrt((1 - first) / (1 + first) * (1 + second) / (1 - second))


def _velocities(frame: str, times: Array, site: Array) -> Array:
    """(time, 3): that of a frame against the barycentre."""
    if frame in _SOLAR_MOTION:
        return -np.tile(_SOLAR_MOTION[frame], (len(times), 1))
    import erfa

    velocities = erfa.epv00(2400000.5, times / 86400)[1]["v"] * erfa.DAU / 86400
    if frame == "TOPO":
        spin = 1j * _EARTH_SPIN * complex(*site[:2]) * np.exp(1j * erfa.era00(2400000.5, times / 86400))
        velocities[:, :2] += np.column_stack([spin.real, spin.imag])
    return velocities


def frequency_at(velocity: float, rest: float, kind: str) -> float:
    """`kind` is 'radio', 'optical' or 'relativistic'."""
    beta = velocity / LIGHT_SPEED
    return (
        rest * {"radio": 1 - beta, "optical": 1 / (1 + beta), "relativistic": abs((1 - beta) / (1 + beta)) ** 0.5}[kind]
    )


def velocity_at(frequency: Array, rest: float, kind: str) -> Array:
    ratio = frequency / rest
    return (
        LIGHT_SPEED
        * {"radio": 1 - ratio, "optical": 1 / ratio - 1, "relativistic": (1 - ratio**2) / (1 + ratio**2)}[kind]
    )
