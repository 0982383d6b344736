"""The plain records that every reader produces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.grid import LIGHT_SPEED

# In metres.
_VLBI_EXTENT = 2e5


@dataclass(frozen=True)
class Station:
    name: str
    position: tuple[float, float, float]  # ITRF, metres
    mount: str
    diameter: float  # metres; 0 where the file does not say
    pad: str = ""  # the place it stands on, where the file names one
    hands: str = ""  # of its feed, 'RL' or 'XY', where the file says
    feed_angle: float = 0.0  # of its first hand on the dish, in radians
    telescope: str = ""  # as its file names it


@dataclass(frozen=True)
class Observation:
    """What the selected data have in common."""

    centre: Direction
    pointing: Direction
    target: str
    telescope: str
    start: float  # UTC, as MJD in seconds
    frequency_frame: str
    stations: tuple[Station, ...]
    rest_frequency: float | None = None

    @property
    def site(self) -> Array:
        """The mean of the stations that are on the Earth, or its centre."""
        places = np.array([station.position for station in self.stations], float).reshape(-1, 3)
        places = places[np.abs(np.linalg.norm(places, axis=1) - 6.37e6) < 5e4]
        return places.sum(axis=0) / max(len(places), 1)

    @property
    def is_vlbi(self) -> bool:
        return are_far_apart(self.stations)

    @property
    def station_names(self) -> list[str]:
        """CASA's importuvfits numbers the antennas and keeps their names as those of their pads."""
        pads = [station.pad for station in self.stations]
        numbered = (
            all(station.name.isdigit() for station in self.stations) and all(pads) and len(set(pads)) == len(pads)
        )
        return pads if numbered else [station.name for station in self.stations]


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows:
    """Where, when and at which frequencies some baselines were sampled. The antennas index `Observation.stations`."""

    uvw: Array  # (row, 3), metres
    frequencies: Array  # (channel,), Hz
    time: Array  # (row,), UTC as MJD in seconds
    antenna1: Array
    antenna2: Array
    view: int = 0
    """Rows that see the sky through different beams have different numbers: see `Views`."""
    durations: Array | None = None
    """(row, 2) in seconds, where they are known: that of the file's integration, and that which `timebin` adds."""

    _BY_ROW: ClassVar[tuple[str, ...]] = ("uvw", "time", "antenna1", "antenna2", "durations")
    _BY_SAMPLE: ClassVar[tuple[str, ...]] = ()

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and channels."""
        return len(self.uvw), len(self.frequencies)

    @property
    def size(self) -> int:
        """The number of samples: rows × channels."""
        return len(self.uvw) * len(self.frequencies)

    @property
    def u(self) -> Array:
        """(row, channel), in wavelengths."""
        return in_wavelengths(self.uvw[:, 0], self.frequencies)

    @property
    def v(self) -> Array:
        """(row, channel), in wavelengths."""
        return in_wavelengths(self.uvw[:, 1], self.frequencies)

    @property
    def origins(self) -> Array:
        """(row, 3): the time and the two stations."""
        return np.column_stack([self.time, self.antenna1, self.antenna2])

    @property
    def by_row(self) -> dict[str, Any]:
        """The arrays that have an entry for each row."""
        return {name: getattr(self, name) for name in self._BY_ROW if getattr(self, name) is not None}

    def rows(self, chosen: Array | slice) -> Self:
        """Only the chosen rows."""
        by_row = {name: values[chosen] for name, values in self.by_row.items()}
        by_sample = {name: getattr(self, name)[:, chosen] for name in self._BY_SAMPLE}
        return replace(self, **by_row, **by_sample)


@dataclass(frozen=True, eq=False, kw_only=True)
class Visibilities(Rows):
    """The correlations of some rows of one spectral window.

    A weight is the inverse variance of one real component. Flagged or unsound samples have a weight of
    zero and data of zero.
    """

    correlations: tuple[str, ...]
    data: Array  # (correlation, row, channel), Jy
    weights: Array  # (correlation, row, channel)
    scan: Array
    piece: int = 0
    """Rows of different files, fields or windows have different numbers, and are never averaged together."""

    _BY_ROW = (*Rows._BY_ROW, "scan")
    _BY_SAMPLE = ("data", "weights")

    def plane(self, correlation: str) -> tuple[Array, Array]:
        """The data and weights of a correlation; zeros if the window lacks it."""
        if correlation not in self.correlations:
            return np.zeros_like(self.data[0]), np.zeros_like(self.weights[0])
        index = self.correlations.index(correlation)
        return self.data[index], self.weights[index]


def are_far_apart(stations: Sequence[Station]) -> bool:
    """Whether they are VLBI's. Files put a station whose place they lack at the Earth's centre."""
    places = np.array([station.position for station in stations if any(station.position)], float).reshape(-1, 3)
    return bool(len(places) and np.ptp(places, axis=0).max() > _VLBI_EXTENT)


def in_wavelengths(metres: Array, frequencies: Array) -> Array:
    """(row,) in metres → (row, channel)."""
    return np.multiply.outer(metres, frequencies / LIGHT_SPEED)
