"""The angle by which a feed is turned against the sky."""

import warnings

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.data.visibilities import Station
from casapurify.errors import DataError

# The multiples of the parallactic angle and of the elevation, for a mount whose fixed axis is upright or polar.
_MULTIPLES = {"alt-az": (1, 0), "equatorial": (0, 0), "nasmyth-r": (1, 1), "nasmyth-l": (1, -1)}
MOUNTS = (*_MULTIPLES, "x-y")


def mount_name(text: str) -> str:
    """A file's or a user's name for a mount, spelled as `MOUNTS` has it."""
    return text.strip().lower().removeprefix("alt-az+").replace("altaz", "alt-az")


def field_angles(station: Station, mount: str, centre: Direction, times: Array) -> Array:
    """φ in radians at `times` (UTC, MJD in seconds): the parallactic angle, ± the elevation for a Nasmyth."""
    from astropy import units
    from astropy.coordinates import FK5, EarthLocation, SkyCoord
    from astropy.time import Time
    from astropy.utils import iers

    if mount not in MOUNTS:
        raise DataError(
            f"Station {station.name} has the mount {mount!r}. Name one of {', '.join(MOUNTS)} with "
            f"mounts='{station.name}:alt-az'."
        )
    if not 6.3e6 < np.linalg.norm(station.position) < 6.4e6:
        raise DataError(f"The file does not put station {station.name} on the Earth, so its field angle is unknown.")
    site = EarthLocation.from_geocentric(*station.position, unit=units.m).to_geodetic()
    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A stale table of leap seconds moves φ by arcseconds.
        moments = Time(times / 86400, format="mjd", scale="utc")
        moments.delta_ut1_utc = 0.0  # Under a second; asking for it would need IERS tables.
        sidereal = moments.sidereal_time("mean", "greenwich", model="IAU1982").rad
        fixed = centre.to("J2000")
        source = SkyCoord(fixed.ra, fixed.dec, unit="rad", frame="fk5").transform_to(FK5(equinox=moments[0]))
    hour = sidereal + site.lon.rad - source.ra.rad
    latitude = site.lat.rad
    dec = source.dec.rad
    if mount == "x-y":
        # The fixed axis lies east to west, as Hobart's does.
        return np.arctan2(np.cos(hour), np.sin(hour) * np.sin(dec))
    parallactic = np.arctan2(np.sin(hour), np.tan(latitude) * np.cos(dec) - np.sin(dec) * np.cos(hour))
    elevation = np.arcsin(np.sin(latitude) * np.sin(dec) + np.cos(latitude) * np.cos(dec) * np.cos(hour))
    parallactic_multiple, elevation_multiple = _MULTIPLES[mount]
    return parallactic_multiple * parallactic + elevation_multiple * elevation
