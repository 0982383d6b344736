"""Directions on the sky."""

import math
import re
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.units import ANGLE, quantity
from casapurify.errors import ParameterError

EQUATORIAL_FRAMES = ("J2000", "ICRS", "B1950")
ASTROPY_FRAMES = {"J2000": "fk5", "ICRS": "icrs", "B1950": "fk4", "GALACTIC": "galactic"}
FRAMES = tuple(ASTROPY_FRAMES)
# RADESYS and EQUINOX.
FITS_FRAMES = {"J2000": ("FK5", 2000.0), "B1950": ("FK4", 1950.0), "ICRS": ("ICRS", math.nan)}
# In radians: a step to the north that is small, yet far above the rounding of a change of frame.
_NORTH_STEP = 1e-4


@dataclass(frozen=True)
class Direction:
    """Longitude and latitude in radians, in a frame named as casacore names it."""

    ra: float
    dec: float
    frame: str = "J2000"

    def to(self, frame: str) -> "Direction":
        if frame == self.frame:
            return self
        ra, dec = converted(np.array(self.ra), np.array(self.dec), self.frame, frame)
        return Direction(float(ra), float(dec), frame)

    def axes(self) -> Array:
        """Return the matrix whose rows are the unit vectors of u (east), v (north) and w (the direction itself)."""
        sin_ra = np.sin(self.ra)
        cos_ra = np.cos(self.ra)
        sin_dec = np.sin(self.dec)
        cos_dec = np.cos(self.dec)
        east = [-sin_ra, cos_ra, 0]
        north = [-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec]
        towards = [cos_dec * cos_ra, cos_dec * sin_ra, sin_dec]
        return np.array([east, north, towards])

    def axes_in(self, frame: str) -> Array:
        """Return the same `axes` in the coordinates of another frame, whose north is elsewhere."""
        if frame == self.frame:
            return self.axes()
        ra, dec = self.at_cosines(np.array([[0, 0], [0, _NORTH_STEP]]))
        towards, further_north = unit_vectors(*converted(ra, dec, self.frame, frame))
        east = np.cross(further_north - towards, towards)
        east /= np.linalg.norm(east)
        return np.array([east, np.cross(towards, east), towards])

    def turn_to(self, other: "Direction") -> Array:
        """Return the matrix that takes a vector's components along these axes to those along the other's."""
        return other.axes() @ self.axes_in(other.frame).T

    def cosines_of(self, other: "Direction") -> Array:
        """Return the (l, m, n) of another direction about this one."""
        return self.axes() @ other.to(self.frame).axes()[2]

    def at_cosines(self, places: Array) -> tuple[Array, Array]:
        """Return the longitudes and latitudes of the places whose l and m are (place, 2)."""
        n = np.sqrt(1 - np.sum(places**2, axis=1))
        x, y, z = (np.column_stack([places, n]) @ self.axes()).T
        return np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))

    def separation(self, other: "Direction") -> float:
        east, north, along = self.cosines_of(other)
        return math.atan2(math.hypot(east, north), along)

    def __str__(self) -> str:
        return f"{self.frame} {math.degrees(self.ra) % 360:.12f}deg {math.degrees(self.dec):.12f}deg"


def converted(ra: Array, dec: Array, frame: str, to: str) -> tuple[Array, Array]:
    """Convert longitudes and latitudes in radians from one frame to another."""
    if frame == to:
        return ra, dec
    from astropy.coordinates import SkyCoord  # It is slow to import.

    result = SkyCoord(ra, dec, unit="rad", frame=ASTROPY_FRAMES[frame]).transform_to(ASTROPY_FRAMES[to]).spherical
    return result.lon.rad, result.lat.rad


def unit_vectors(ra: Array, dec: Array) -> Array:
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def parse_direction(text: str) -> Direction:
    """Parse 'J2000 19h30m00 -40d00m00', with the frame optional and any of CASA's angle forms."""
    words = text.replace(",", " ").split()
    frame = words.pop(0).upper() if len(words) == 3 else "J2000"
    if len(words) != 2 or frame not in FRAMES:
        raise ParameterError(
            f"{text!r} is not a direction; write it as 'J2000 19h30m00 -40d00m00', in one of {', '.join(FRAMES)}"
        )
    ra = parse_angle(words[0], colons_are_hours=frame != "GALACTIC")
    dec = parse_angle(words[1], colons_are_hours=False)
    if abs(dec) > math.pi / 2:
        raise ParameterError(f"the latitude of {text!r} is beyond the pole")
    return Direction(ra, dec, frame)


def parse_angle(text: str, colons_are_hours: bool) -> float:
    """Parse '12h30m49.4s', '12:30:49.4', '+12d23m28', '+12.23.28.0' or '187.7deg' into radians."""
    for separators in ("hm", "::", "dm", ".."):
        first, second = map(re.escape, separators)
        match = re.fullmatch(rf"([-+]?)(\d+){first}(\d+){second}(\d+\.?\d*)?s?", text.strip())
        if match:
            sign, whole, minutes, seconds = match.groups(default="0")
            size = int(whole) + int(minutes) / 60 + float(seconds) / 3600
            in_hours = separators == "hm" or (separators == "::" and colons_are_hours)
            degrees = 15 * size if in_hours else size
            return math.radians(-degrees if sign == "-" else degrees)
    return quantity(text, ANGLE)
