"""Frames of rest, and velocities."""

from dataclasses import dataclass

import erfa
import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.grid import LIGHT_SPEED

# casacore's frames in its order, each with its FITS SPECSYS. REST is the source's frame, which no other converts to.
FITS_SYSTEMS = {
    "REST": "SOURCE",
    "LSRK": "LSRK",
    "LSRD": "LSRD",
    "BARY": "BARYCENT",
    "GEO": "GEOCENTR",
    "TOPO": "TOPOCENT",
    "GALACTO": "GALACTOC",
    "LGROUP": "LOCALGRP",
    "CMB": "CMBDIPOL",
}
FREQUENCY_FRAMES = tuple(FITS_SYSTEMS)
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
# In radians a second, against the stars.
EARTH_SPIN = 7.2921158553e-5


@dataclass(frozen=True)
class Velocity:
    speed: float  # m/s


def frame_of_system(name: str) -> str | None:
    """Return the frame that a FITS SPECSYS names, or None if it is unknown."""
    name = name.strip().upper()
    if name == "HELIOCEN":
        return "BARY"
    for frame, system in FITS_SYSTEMS.items():
        if name in (frame, system):
            return frame
    return None


def doppler_factors(frame: str, to: str, times: Array, site: Array, direction: Direction) -> Array:
    """Return what a frequency in one frame is multiplied by in another, at each time (UTC, as MJD in seconds).

    It is √((1 − β)/(1 + β) · (1 + β′)/(1 − β′)), where βc and β′c are the frames' speeds towards the `direction`.
    The `site` is in ITRF metres.
    """
    if frame == to or "REST" in (frame, to):
        return np.ones(len(times))
    towards = direction.to("J2000").axes()[2]
    beta_from = _frame_velocities(frame, times, site) @ towards / LIGHT_SPEED
    beta_to = _frame_velocities(to, times, site) @ towards / LIGHT_SPEED
    return np.sqrt((1 - beta_from) / (1 + beta_from) * (1 + beta_to) / (1 - beta_to))


def _frame_velocities(frame: str, times: Array, site: Array) -> Array:
    """Return a frame's velocity (time, 3) against the barycentre, in m/s."""
    if frame in _SOLAR_MOTION:
        return -np.tile(_SOLAR_MOTION[frame], (len(times), 1))
    days = times / erfa.DAYSEC
    _, barycentric = erfa.epv00(erfa.DJM0, days)
    velocities = barycentric["v"] * erfa.DAU / erfa.DAYSEC
    if frame == "TOPO":
        # The site's velocity about the Earth's axis, as x + iy.
        spin = 1j * EARTH_SPIN * complex(site[0], site[1]) * np.exp(1j * erfa.era00(erfa.DJM0, days))
        velocities[:, :2] += np.column_stack([spin.real, spin.imag])
    return velocities


def frequency_at(velocity: float, rest: float, kind: str) -> float:
    """Return a line's frequency at a velocity in m/s. The `kind` is 'radio', 'optical' or 'relativistic'."""
    beta = velocity / LIGHT_SPEED
    if kind == "radio":
        return rest * (1 - beta)
    if kind == "optical":
        return rest * (1 / (1 + beta))
    return rest * abs((1 - beta) / (1 + beta)) ** 0.5


def velocity_at(frequency: Array, rest: float, kind: str) -> Array:
    """Return the velocity in m/s at which a line has a frequency: the inverse of `frequency_at`."""
    ratio = frequency / rest
    if kind == "radio":
        return LIGHT_SPEED * (1 - ratio)
    if kind == "optical":
        return LIGHT_SPEED * (1 / ratio - 1)
    return LIGHT_SPEED * ((1 - ratio**2) / (1 + ratio**2))
