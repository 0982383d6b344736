"""The ratio of each station's right and left gains."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.conditioning import time_bins
from casapurify.data.stokes import hands_of
from casapurify.data.visibilities import Visibilities
from casapurify.jones.schedule import Schedule, window_key
from casapurify.jones.station_term import StationTerm
from casapurify.jones.term import Varies


class HandRatio(StationTerm):
    """J = diag(e^r, e^−r) for circular feeds, with a complex r for each window, scan and station.

    `logs` holds each window's r, (scan, station), which is imaginary unless there are `amplitudes`. Most stations
    have none. The term has no `values`, as `calibration.hand_ratios` solves it in a way of its own.
    """

    varies_with = Varies.STATION | Varies.TIME | Varies.FREQUENCY
    letter = "G"

    def __init__(self, schedule: Schedule, *, amplitudes: bool) -> None:
        super().__init__(schedule)
        self.amplitudes = amplitudes
        self._stamps: dict[float, Array] = {}
        self._scan_of_stamp: dict[float, Array] = {}
        for key, window in schedule.windows.items():
            self._stamps[key], first = np.unique(window.time, return_index=True)
            self._scan_of_stamp[key] = time_bins(self._stamps[key], window.scan[first], np.inf)
        self.logs: Mapping[float, Array] = {
            key: np.zeros((scans.max() + 1, len(schedule.station_names)), complex)
            for key, scans in self._scan_of_stamp.items()
        }

    def matrices(self, chunk: Visibilities, stations: Array) -> Array:
        logs = self.logs[window_key(chunk)]
        if not logs.any() or hands_of(chunk.correlations) != "RL":
            return np.ones((len(stations), 1))
        return np.exp([logs, -logs])[:, self.scans(chunk), stations, None]

    def scans(self, chunk: Visibilities) -> Array:
        """Each row's place on the first axis of its window's `logs`."""
        key = window_key(chunk)
        return self._scan_of_stamp[key][np.searchsorted(self._stamps[key], chunk.time)]

    def with_logs(self, logs: Mapping[float, Array]) -> Self:
        return self._changed(logs=logs)

    def record(self) -> dict[str, Any]:
        names = self.schedule.station_names
        entries = []
        for key, logs in self.logs.items():
            for scan, station in np.argwhere(logs):
                stamps = self._stamps[key][self._scan_of_stamp[key] == scan]
                ratio = np.exp(2 * logs[scan, station])
                entries.append(
                    {
                        "station": names[station],
                        "frequency": key,
                        "start": stamps[0],
                        "end": stamps[-1],
                        "ratio": [ratio.real, ratio.imag],
                    }
                )
        return {"right_left": entries, "right_left_stations": sorted({entry["station"] for entry in entries})}
