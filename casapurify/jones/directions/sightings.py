"""Each station at each time of some rows, and the directions that they look in."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.visibilities import Rows


@dataclass(frozen=True, eq=False, kw_only=True)
class Sightings:
    """A Jones matrix is needed once for each of these, and not for each row."""

    time: Array  # (sighting,)
    station: Array
    first: Array  # (row,): the sighting at each end
    second: Array
    frequencies: Array
    view: int

    @classmethod
    def of(cls, rows: Rows, stand_ins: Array | None = None) -> "Sightings":
        """`stand_ins` gives for each station another that sees the sky alike."""
        stamps, stamp = np.unique(rows.time, return_inverse=True)
        ends = np.array([rows.antenna1, rows.antenna2])
        ends = ends if stand_ins is None else stand_ins[ends]
        count = int(ends.max(initial=0)) + 1
        keys, numbers = np.unique(stamp * count + ends, return_inverse=True)
        first, second = numbers.reshape(2, -1)
        return cls(
            time=stamps[keys // count],
            station=keys % count,
            first=first,
            second=second,
            frequencies=rows.frequencies,
            view=rows.view,
        )

    @classmethod
    def alone(cls, time: Array, station: Array, frequencies: Array) -> "Sightings":
        """Of no rows, in the first view."""
        none = np.zeros(0, int)
        return cls(time=time, station=station, first=none, second=none, frequencies=frequencies, view=0)

    @classmethod
    def of_all(cls, times: Array, stations: int, frequencies: Array) -> "Sightings":
        """The same for every station at each of some times."""
        return cls.alone(np.repeat(times, stations), np.tile(np.arange(stations), len(times)), frequencies)


@dataclass(frozen=True, eq=False)
class Directions:
    places: Array  # (direction, 2): l and m
    are_points: Array
    """Whether each is that of a point. The others stand for a part of the pixels."""

    def __len__(self) -> int:
        return len(self.places)

    def near(self, places: Array, radius: float) -> Array:
        """For each: the number of the nearest of some places within a radius, or −1. A finite one holds only points."""
        distances = np.linalg.norm(self.places[:, None] - places, axis=-1)
        is_near = (distances.min(axis=1) < radius) & (self.are_points | np.isinf(radius))
        return np.where(is_near, distances.argmin(axis=1), -1)
