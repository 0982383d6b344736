"""Where a simulated observation samples the uv plane."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.data.visibilities import Observation, Station, Visibilities
from casapurify.errors import DataError
from casapurify.io.observations.dataset import open_dataset
from casapurify.io.observations.selection import Selection
from casapurify.io.text import read_text

FEEDS = {"circular": ("RR", "RL", "LR", "LL"), "linear": ("XX", "XY", "YX", "YY")}
# CASA's tasks refuse a telescope that they do not know, so a simulated array takes the name of the nearest of these.
_SITES = {
    "VLA": (-107.6, 34.1), "ALMA": (-67.8, -23.0), "ATCA": (149.6, -30.3), "ASKAP": (116.6, -26.7),
    "MeerKAT": (21.4, -30.7), "GMRT": (74.1, 19.1), "WSRT": (6.6, 52.9), "SMA": (-155.5, 19.8),
}  # fmt: skip
_DISH = 25.0
_EARTH_RADIUS = 6.371e6
# 2020-01-01 00:00 UTC as MJD in seconds, the Greenwich sidereal angle then, and its rate.
_EPOCH, _SIDEREAL_AT_EPOCH, _SIDEREAL_RATE = 58849 * 86400.0, np.radians(100.1218), 7.2921158553e-5
_LOWEST_ELEVATION = np.radians(8)


@dataclass(frozen=True, eq=False)
class Coverage:
    """Chunks whose data are zero and whose weights are one wherever a sample is to be made."""

    observation: Observation
    chunks: list[Visibilities]

    def with_w(self, wavelengths: float) -> "Coverage":
        """With one w added to every baseline, at the first frequency."""
        extra = np.array([0, 0, wavelengths * LIGHT_SPEED / self.chunks[0].frequencies[0]])
        return replace(self, chunks=[replace(chunk, uvw=chunk.uvw + extra) for chunk in self.chunks])


def spiral_stations(longest: float, north: bool, count: int = 18) -> list[Station]:
    """A three-armed logarithmic spiral about `longest` metres across, near the VLA or, in the south, near ATCA."""
    step = np.arange(count)
    radius = 0.57 * longest * 0.03 ** (step / count)
    ground = radius * np.exp(1j * (2 * np.pi * step / 3 + 2.0 * step / count))
    east, ahead, up = Direction(*np.radians((-107.6, 34) if north else (149.6, -34))).axes()
    return [
        Station(f"S{index:02d}", tuple(_EARTH_RADIUS * up + place.real * east + place.imag * ahead), "alt-az", _DISH)
        for index, place in enumerate(ground)
    ]


def read_stations(path: Path) -> list[Station]:
    """Lines of ITRF 'X Y Z [diameter [name]]' in metres, as in CASA's array files; '#' starts a comment."""
    stations: list[Station] = []
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        if re.search(r"coordsys\s*=\s*(?!XYZ)\w", line):
            raise DataError(f"Line {number} of {path} declares positions that are not ITRF XYZ. Convert them.")
        words = [word.strip('"') for word in re.split(r"[\s,;]+", line.partition("#")[0]) if word]
        if not words:
            continue
        try:
            x, y, z, diameter = map(float, (*words, _DISH)[:4])
        except ValueError:
            x = y = z = diameter = np.nan
        if not (6.3e6 < np.linalg.norm([x, y, z]) < 6.4e6 and diameter > 0):
            raise DataError(
                f"Line {number} of {path}, {line.strip()!r}, is not a place on the Earth. Write 'X Y Z diameter name' "
                "in ITRF metres with decimal points, and start any other line with '#'."
            )
        stations.append(Station(words[4] if len(words) > 4 else f"S{len(stations):02d}", (x, y, z), "alt-az", diameter))
    if len(stations) < 2:
        raise DataError(f"{path} lists fewer than two stations.")
    return stations


def track(
    stations: list[Station], centre: Direction, frequencies: Array, feeds: str, duration: float, integration: float
) -> Coverage:
    """Earth-rotation synthesis about transit. Precession is ignored."""
    places = np.array([station.position for station in stations])
    longitude = np.arctan2(places[:, 1].sum(), places[:, 0].sum())
    transit = _EPOCH + (centre.ra - longitude - _SIDEREAL_AT_EPOCH) % (2 * np.pi) / _SIDEREAL_RATE
    count = max(round(duration / integration), 1)
    times = transit + integration * (np.arange(count) - (count - 1) / 2)
    turn = _SIDEREAL_AT_EPOCH + _SIDEREAL_RATE * (times - _EPOCH)
    seen = np.array([places @ Direction(centre.ra - angle, centre.dec).axes().T for angle in turn])
    risen = seen[..., 2] > np.sin(_LOWEST_ELEVATION) * np.linalg.norm(places, axis=1)
    first, second = np.triu_indices(len(stations), 1)
    stamp, pair = np.nonzero(risen[:, first] & risen[:, second])
    if not len(stamp):
        raise DataError(f"A source at {centre} never rises for two of these stations. Choose another phasecenter.")
    uvw = seen[stamp, second[pair]] - seen[stamp, first[pair]]
    return _coverage(stations, centre, _blank(uvw, frequencies, feeds, times[stamp], first[pair], second[pair]))


def variable_density(grid: Grid, count: int, centre: Direction, frequencies: Array, feeds: str, seed: int) -> Coverage:
    """Gaussian in u and v with a deviation of a quarter of the Nyquist limit, as in Carrillo et al. (2014).

    The stations and times are nominal: only UVW describes the coverage.
    """
    drawn = np.random.default_rng([seed, 1]).normal(0, 0.125, (count + count // 10 + 20, 2))
    cycles = drawn[(np.abs(drawn) < 0.5).all(axis=1)][:count]
    uvw = np.pad(cycles / [grid.dx, grid.dy] * LIGHT_SPEED / frequencies.max(), ((0, 0), (0, 1)))
    stations = spiral_stations(1000.0, centre.dec >= 0)
    first, second = np.triu_indices(len(stations), 1)
    stamp, pair = np.divmod(np.arange(count), len(first))
    return _coverage(
        stations, centre, _blank(uvw, frequencies, feeds, _EPOCH + 10.0 * stamp, first[pair], second[pair])
    )


def borrowed(path: Path, field: str) -> Coverage:
    """The unflagged cross-correlations of an observation."""
    dataset = open_dataset([(path, Selection(field=field))])
    chunks = [
        replace(chunk, data=np.zeros_like(chunk.data), weights=(chunk.weights > 0).astype(np.float32))
        for chunk in dataset.read(1 << 20)
    ]
    if not chunks:
        raise DataError(f"{path} has no unflagged cross-correlations whose coverage could be used.")
    return Coverage(dataset.observation, chunks)


def _blank(uvw: Array, frequencies: Array, feeds: str, time: Array, first: Array, second: Array) -> Visibilities:
    weights = np.ones((4, len(uvw), len(frequencies)), np.float32)
    data, scan = np.zeros(weights.shape, np.complex64), np.ones(len(uvw), int)
    return Visibilities(uvw, frequencies, FEEDS[feeds], data, weights, time, first, second, scan)


def _coverage(stations: list[Station], centre: Direction, chunk: Visibilities) -> Coverage:
    middle = np.mean([station.position for station in stations], axis=0)
    telescope = max(_SITES, key=lambda name: Direction(*np.radians(_SITES[name])).axes()[2] @ middle)
    observation = Observation(centre, centre, "simulated", telescope, float(chunk.time[0]), "TOPO", tuple(stations))
    return Coverage(observation, [chunk])
