"""Where a simulated observation samples the uv plane."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.doppler import EARTH_SPIN
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.data.visibilities import Observation, Station, Visibilities
from casapurify.errors import DataError
from casapurify.io.observations.dataset import open_dataset
from casapurify.io.observations.selection import Selection
from casapurify.io.text import read_text

FEEDS = {"circular": ("RR", "RL", "LR", "LL"), "linear": ("XX", "XY", "YX", "YY")}
# CASA's tasks refuse a telescope that they do not know, so a simulated array takes the name of the nearest of these.
# Each has its longitude and latitude in degrees.
_SITES = {
    "VLA": (-107.6, 34.1),
    "ALMA": (-67.8, -23.0),
    "ATCA": (149.6, -30.3),
    "ASKAP": (116.6, -26.7),
    "MeerKAT": (21.4, -30.7),
    "GMRT": (74.1, 19.1),
    "WSRT": (6.6, 52.9),
    "SMA": (-155.5, 19.8),
}
# In metres, as the VLA's: that of a dish for which none is given.
_DIAMETER = 25.0
_EARTH_RADIUS = 6.371e6
# Simulations start on 2020-01-01 at 00:00 UTC, here as MJD in seconds.
_EPOCH = 58849 * 86400.0
# The Greenwich sidereal angle at that time.
_SIDEREAL_AT_EPOCH = np.radians(100.1218)
# The limit of the VLA's dishes.
_LOWEST_ELEVATION = np.radians(8)


@dataclass(frozen=True, eq=False)
class Coverage:
    """Chunks whose data are zero and whose weights are one wherever a sample is to be made."""

    observation: Observation
    chunks: list[Visibilities]

    def with_w(self, wavelengths: float) -> "Coverage":
        """Return it with one w added to every baseline, at the first frequency."""
        extra = np.array([0, 0, wavelengths * LIGHT_SPEED / self.chunks[0].frequencies[0]])
        return replace(self, chunks=[replace(chunk, uvw=chunk.uvw + extra) for chunk in self.chunks])


def spiral_stations(longest: float, north: bool, count: int = 18) -> list[Station]:
    """Lay out a three-armed logarithmic spiral about `longest` metres across, near the VLA or else near ATCA."""
    step = np.arange(count)
    radius = 0.57 * longest * 0.03 ** (step / count)
    offsets = radius * np.exp(1j * (2 * np.pi * step / 3 + 2.0 * step / count))  # east + i·north
    longitude, latitude = np.radians((-107.6, 34) if north else (149.6, -34))
    eastward, northward, up = Direction(longitude, latitude).axes()
    stations = []
    for index, offset in enumerate(offsets):
        position = _EARTH_RADIUS * up + offset.real * eastward + offset.imag * northward
        stations.append(Station(name=f"S{index:02d}", position=tuple(position), mount="alt-az", diameter=_DIAMETER))
    return stations


def read_stations(path: Path) -> list[Station]:
    """Read lines of ITRF 'X Y Z [diameter [name]]' in metres, as in CASA's array files; '#' starts a comment."""
    stations: list[Station] = []
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        if re.search(r"coordsys\s*=\s*(?!XYZ)\w", line):
            raise DataError(f"Line {number} of {path} declares positions that are not ITRF XYZ. Convert them.")
        words = [word.strip('"') for word in re.split(r"[\s,;]+", line.partition("#")[0]) if word]
        if not words:
            continue
        try:
            x, y, z, diameter = map(float, (*words, _DIAMETER)[:4])
        except ValueError:
            x = y = z = diameter = np.nan
        if not (6.3e6 < np.linalg.norm([x, y, z]) < 6.4e6 and diameter > 0):
            raise DataError(
                f"Line {number} of {path}, {line.strip()!r}, is not a place on the Earth. Write 'X Y Z diameter name' "
                "in ITRF metres with decimal points, and start any other line with '#'."
            )
        name = words[4] if len(words) > 4 else f"S{len(stations):02d}"
        stations.append(Station(name=name, position=(x, y, z), mount="alt-az", diameter=diameter))
    if len(stations) < 2:
        raise DataError(f"{path} lists fewer than two stations.")
    return stations


def track(
    stations: list[Station], centre: Direction, frequencies: Array, feeds: str, duration: float, integration: float
) -> Coverage:
    """Sample an Earth-rotation synthesis that is centred on transit. Times are in seconds; precession is ignored."""
    positions = np.array([station.position for station in stations])
    longitude = np.arctan2(positions[:, 1].sum(), positions[:, 0].sum())
    transit = _EPOCH + (centre.ra - longitude - _SIDEREAL_AT_EPOCH) % (2 * np.pi) / EARTH_SPIN
    count = max(round(duration / integration), 1)
    times = transit + integration * (np.arange(count) - (count - 1) / 2)
    sidereal_angles = _SIDEREAL_AT_EPOCH + EARTH_SPIN * (times - _EPOCH)
    # Each station's uvw from the Earth's centre, as (time, station, 3). Its w is its radius times sin(elevation).
    station_uvw = np.array([positions @ Direction(centre.ra - angle, centre.dec).axes().T for angle in sidereal_angles])
    risen = station_uvw[..., 2] > np.sin(_LOWEST_ELEVATION) * np.linalg.norm(positions, axis=1)
    first, second = np.triu_indices(len(stations), 1)
    stamp, baseline = np.nonzero(risen[:, first] & risen[:, second])
    if not len(stamp):
        raise DataError(f"A source at {centre} never rises for two of these stations. Choose another phasecenter.")
    antenna1 = first[baseline]
    antenna2 = second[baseline]
    uvw = station_uvw[stamp, antenna2] - station_uvw[stamp, antenna1]
    chunk = _blank_chunk(uvw, frequencies, feeds, time=times[stamp], antenna1=antenna1, antenna2=antenna2)
    return _coverage(stations, centre, chunk)


def variable_density(grid: Grid, count: int, centre: Direction, frequencies: Array, feeds: str, seed: int) -> Coverage:
    """Draw u and v from a Gaussian whose deviation is a quarter of the Nyquist limit, as in Carrillo et al. (2014).

    The stations and times are nominal: only UVW describes the coverage.
    """
    # In cycles per pixel. A few more than needed are drawn, as those beyond the Nyquist limit are dropped.
    drawn = np.random.default_rng([seed, 1]).normal(0, 0.125, (count + count // 10 + 20, 2))
    cycles = drawn[(np.abs(drawn) < 0.5).all(axis=1)][:count]
    uvw = np.zeros((count, 3))
    uvw[:, :2] = cycles / [grid.dx, grid.dy] * LIGHT_SPEED / frequencies.max()
    stations = spiral_stations(longest=1000.0, north=centre.dec >= 0)
    first, second = np.triu_indices(len(stations), 1)
    stamp, baseline = np.divmod(np.arange(count), len(first))
    time = _EPOCH + 10.0 * stamp
    chunk = _blank_chunk(uvw, frequencies, feeds, time=time, antenna1=first[baseline], antenna2=second[baseline])
    return _coverage(stations, centre, chunk)


def borrowed(path: Path, field: str) -> Coverage:
    """Take the coverage of the unflagged cross-correlations of an observation."""
    dataset = open_dataset([(path, Selection(field=field))])
    chunks = [
        replace(chunk, data=np.zeros_like(chunk.data), weights=(chunk.weights > 0).astype(np.float32))
        for chunk in dataset.read(samples=1 << 20)
    ]
    if not chunks:
        raise DataError(f"{path} has no unflagged cross-correlations whose coverage could be used.")
    return Coverage(dataset.observation, chunks)


def _blank_chunk(
    uvw: Array, frequencies: Array, feeds: str, *, time: Array, antenna1: Array, antenna2: Array
) -> Visibilities:
    shape = (len(FEEDS[feeds]), len(uvw), len(frequencies))
    return Visibilities(
        uvw=uvw,
        frequencies=frequencies,
        correlations=FEEDS[feeds],
        data=np.zeros(shape, np.complex64),
        weights=np.ones(shape, np.float32),
        time=time,
        antenna1=antenna1,
        antenna2=antenna2,
        scan=np.ones(len(uvw), int),
    )


def _coverage(stations: list[Station], centre: Direction, chunk: Visibilities) -> Coverage:
    middle = np.mean([station.position for station in stations], axis=0)
    verticals = {name: Direction(*np.radians(site)).axes()[2] for name, site in _SITES.items()}
    observation = Observation(
        centre=centre,
        pointing=centre,
        target="simulated",
        telescope=max(verticals, key=lambda name: verticals[name] @ middle),
        start=float(chunk.time[0]),
        frequency_frame="TOPO",
        stations=tuple(stations),
    )
    return Coverage(observation, [chunk])
