"""The stretches of time and of frequency for which the signal chain has a value."""

import math
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.conditioning import sessions, time_bins
from casapurify.data.visibilities import Rows
from casapurify.jones.schedule import Schedule, window_key
from casapurify.jones.station.interval import Interval

# Neighbouring slots are joined until there are no more than this many for all the pairs of stations together.
_MOST_CELLS = 4e6
# Windows that are this factor apart in frequency, with none between them, have gains of their own.
_OTHER_BAND = 1.3


@dataclass(frozen=True, eq=False)
class Steps:
    """How each slot but the first follows the one before it."""

    distances: Array
    """In units of the usual one. They are ∞ between slots that have nothing to do with each other."""
    is_edge: Array
    """Whether a new scan or a new window begins, where a value may jump."""

    @classmethod
    def between(cls, positions: Array, runs: Array, stretches: Array) -> "Steps":
        """`runs` number the scans or windows, and `stretches` the sets of slots that are unrelated."""
        distances = np.where(np.diff(stretches) == 0, np.abs(np.diff(positions)), np.inf)
        finite = distances[np.isfinite(distances) & (distances > 0)]
        return cls(distances / (np.median(finite) if len(finite) else 1), np.diff(runs) != 0)


class TimeSlots:
    """One for each `interval` of each band. All the windows of a band share them."""

    def __init__(self, schedule: Schedule, interval: Interval) -> None:
        self._stamps: dict[float, Array] = {}
        self._numbers: dict[float, Array] = {}
        columns = []
        self.count = 0
        for band, keys in enumerate(_bands(schedule)):
            windows = [schedule.windows[key] for key in keys]
            stamps, first = np.unique(np.concatenate([window.time for window in windows]), return_index=True)
            scans = np.concatenate([window.scan for window in windows])[first]
            runs, bins = time_bins(stamps, scans, np.inf), interval.bins(stamps, scans)
            joined = (bins - bins[np.searchsorted(runs, runs)]) // _joining(schedule, bins.max() + 1)
            _, starts, slots = np.unique(runs * len(stamps) + joined, return_index=True, return_inverse=True)
            for key in keys:
                self._stamps[key], self._numbers[key] = stamps, self.count + slots
            self.count += len(starts)
            columns.append([stamps[starts], runs[starts], sessions(stamps, scans)[starts] + 1j * band])
        times, runs, stretches = np.hstack(columns)
        self.steps = Steps.between(times.real, runs, stretches)

    def numbers(self, rows: Rows) -> Array:
        """(row, 1)."""
        key = window_key(rows)
        return self._numbers[key][np.searchsorted(self._stamps[key], rows.time), None]


class ChannelSlots:
    """One for each channel of each window in each session, which together make a *block*."""

    def __init__(self, schedule: Schedule) -> None:
        self._windows = windows = schedule.windows
        times, scans = (np.concatenate([getattr(each, name) for each in windows.values()]) for name in ("time", "scan"))
        session = sessions(times, scans)
        self._starts = np.array([times[session == number].min() for number in range(session.max() + 1)])
        blocks = sorted({(number, key) for key in windows for number in self._session(windows[key].time).tolist()})
        self.channels = sum(len(windows[key].frequencies) for _, key in blocks)
        """Of all the blocks. There are as many slots, unless they have been joined."""
        self._joined = _joining(schedule, self.channels)
        self._firsts = {key: np.zeros(len(self._starts), int) for key in windows}
        frequencies = []
        self.count = 0
        for number, key in blocks:
            self._firsts[key][number] = self.count
            channels = windows[key].frequencies
            slots = np.arange(len(channels)) // self._joined
            frequencies.append(np.bincount(slots, channels) / np.bincount(slots))
            self.count += len(frequencies[-1])
        self.frequencies = np.concatenate(frequencies)
        self.blocks = np.repeat(np.arange(len(blocks)), list(map(len, frequencies)))
        """Of each slot."""
        self.centres = np.array([windows[key].frequencies.mean() for _, key in blocks])
        self.widths = np.array([np.ptp(windows[key].frequencies) for _, key in blocks])
        self.sessions = np.array([number for number, _ in blocks])
        self.steps = Steps.between(self.frequencies, self.blocks, self.sessions[self.blocks])

    def numbers(self, rows: Rows) -> Array:
        """(row, channel)."""
        key = window_key(rows)
        channels = np.searchsorted(self._windows[key].frequencies, rows.frequencies)
        return self._firsts[key][self._session(rows.time), None] + channels // self._joined

    def _session(self, time: Array) -> Array:
        return np.searchsorted(self._starts, time, side="right") - 1


def _joining(schedule: Schedule, slots: int) -> int:
    return math.ceil(slots * len(schedule.station_names) ** 2 / _MOST_CELLS)


def _bands(schedule: Schedule) -> list[list[float]]:
    """The keys of the windows of each."""
    bands: list[list[float]] = []
    highest = 0.0
    for key, window in sorted(schedule.windows.items(), key=lambda item: item[1].frequencies[0]):
        if window.frequencies[0] > _OTHER_BAND * highest:
            bands.append([])
        bands[-1].append(key)
        highest = max(highest, window.frequencies[-1])
    return bands
