"""Which stations observed when, and at which frequencies."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.stream import Stream
from casapurify.data.visibilities import Observation, Rows, Visibilities


@dataclass(frozen=True, eq=False, kw_only=True)
class WindowSchedule:
    """One spectral window. There is an entry for each station at each time at which it has data, in order of time."""

    frequencies: Array  # (channel,), Hz, rising
    time: Array  # (entry,), UTC as MJD in seconds
    scan: Array  # (entry,)
    station: Array  # (entry,), an index of `Observation.stations`


@dataclass(frozen=True, eq=False, kw_only=True)
class Schedule:
    """What a station term is built from. The `windows` go by their `window_key`, in rising order."""

    observation: Observation
    windows: Mapping[float, WindowSchedule]
    correlations: frozenset[str]

    @classmethod
    def of(cls, observation: Observation, chunks: Stream[Visibilities]) -> "Schedule":
        frequencies = defaultdict(list)
        entries = defaultdict(list)
        correlations = set[str]()
        for chunk_frequencies, chunk_entries, chunk_correlations in chunks.collect(_described):
            key = float(chunk_frequencies[0])
            frequencies[key].append(chunk_frequencies)
            entries[key].append(chunk_entries)
            correlations.update(chunk_correlations)
        windows = {}
        for key in sorted(entries):
            time, scan, station = np.unique(np.concatenate(entries[key]), axis=0).T
            windows[key] = WindowSchedule(
                frequencies=np.unique(np.concatenate(frequencies[key])),
                time=time,
                scan=scan.astype(int),
                station=station.astype(int),
            )
        return cls(observation=observation, windows=windows, correlations=frozenset(correlations))

    @property
    def station_names(self) -> list[str]:
        """Of all the stations, whether or not they have data. A chunk's antennas index this list."""
        return self.observation.station_names

    @property
    def frequencies(self) -> Array:
        """Of all the windows' channels, in Hz, rising."""
        return np.unique(np.concatenate([window.frequencies for window in self.windows.values()]))

    def times_of(self, station: int) -> Array:
        """When a station has data in any window."""
        return np.unique(np.concatenate([window.time[window.station == station] for window in self.windows.values()]))


def window_key(chunk: Rows) -> float:
    """A spectral window is known by the frequency of its first channel."""
    return float(chunk.frequencies[0])


def _described(chunk: Visibilities) -> tuple[Array, Array, tuple[str, ...]]:
    """Its frequencies, its distinct rows of (time, scan, station), and its correlations."""
    ends = [np.column_stack([chunk.time, chunk.scan, stations]) for stations in (chunk.antenna1, chunk.antenna2)]
    return chunk.frequencies, np.unique(np.concatenate(ends), axis=0), chunk.correlations
