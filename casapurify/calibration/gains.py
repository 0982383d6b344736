"""Station gains."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from casapurify.calibration.averages import Averages
from casapurify.calibration.effect import Effect, Template
from casapurify.calibration.interval import Interval
from casapurify.calibration.station_fit import FIRST_SPREAD, LEAST_SPREAD
from casapurify.core.arrays import Array
from casapurify.data.visibilities import Observation, Visibilities

_PHASE_SPREAD = 0.5
# A station's own spread is learned as if this many more solutions had shown the spread of all the stations.
_BORROWED = 4


class Gains(Effect):
    """V_ab = g_a·conj(g_b)·B, with one g = exp(a + iθ) for each station, window and interval.

    Both hands share it. `schedule` maps a window's first frequency to its rows of (time, scan, station). The
    parameters are every θ and then every a, each less its prior's centre. `trust` is each station's deviation of a.
    """

    def __init__(
        self, observation: Observation, schedule: Mapping[float, Array], interval: Interval, amplitudes: bool
    ) -> None:
        self._names, self._schedule, self.amplitudes = observation.station_names, schedule, amplitudes
        self.trust = np.full(len(self._names), FIRST_SPREAD)
        self.use_interval(interval)

    def use_interval(self, interval: Interval, keep: bool = False, settled: bool = False) -> None:
        """The gains start again from one or, if `keep`, from what they are, with the phases' prior centred there.

        So is that of the amplitudes if they are `settled`.
        """
        before = (self._windows, self._logs()) if keep else None
        self.interval = interval
        self._windows: dict[float, tuple[Array, Array]] = {}
        solutions, count = [], 0
        for frequency, rows in sorted(self._schedule.items()):
            time, scan, station = rows[np.argsort(rows[:, 0], kind="stable")].T
            keys = interval.bins(time, scan) * len(self._names) + station.astype(int)
            _, first, index = np.unique(keys, return_index=True, return_inverse=True)
            last = len(keys) - 1 - np.unique(keys[::-1], return_index=True)[1]
            stamps, stamp = np.unique(time, return_inverse=True)
            table = np.full((len(stamps), len(self._names)), -1)
            table[stamp, station.astype(int)] = count + index
            self._windows[frequency], count = (stamps, table), count + len(first)
            solutions.append([np.full(len(first), frequency), station[first], time[first], time[last]])
        self._frequency, station, self._start, self._end = np.hstack(solutions)
        self._station, logs = station.astype(int), np.zeros(count, complex)
        for frequency, (_, table) in self._windows.items():
            if before:
                logs[table[table >= 0]] = before[1][before[0][frequency][1][table >= 0]]
        self._centres = logs if settled else 1j * logs.imag
        self.values = np.append(np.zeros(count), (logs - self._centres).real)[: count * (1 + self.amplitudes)]
        self.use_trust(self.trust)

    def use_trust(self, trust: Array) -> None:
        self.trust, phases = trust, np.full(len(self._station), _PHASE_SPREAD)
        self.spreads = np.append(phases, trust[self._station]) if self.amplitudes else phases

    def learn_trust(self, variances: Array) -> None:
        """From the amplitudes as they stand, and the `variances` of all the values."""
        squares = (self.values**2 + variances)[len(self._station) :]
        if len(squares):
            sums, counts = (np.bincount(self._station, own, len(self.trust)) for own in (squares, None))
            typical = np.median((sums / np.maximum(counts, 1))[counts > 0])
            self.use_trust(np.maximum(np.sqrt((sums + _BORROWED * typical) / (counts + _BORROWED)), LEAST_SPREAD))

    def start_from(self, table: Averages, log_gains: Array, blind: bool) -> None:
        """`log_gains` is (bin, station). If `blind`, the phases' prior is centred on them and not on the data's own."""
        logs = np.zeros(len(self._station), complex)
        for frequency, (stamps, solution) in self._windows.items():
            own = table.window == frequency
            for end in (table.first[own], table.second[own]):
                logs[solution[np.searchsorted(stamps, table.time[own]), end]] = log_gains[table.bin[own], end]
        self._centres = 1j * logs.imag * blind
        self.values = np.append(logs.imag * (not blind), logs.real)[: len(self.values)]

    def scale_sky(self, factor: float) -> None:
        """So that the corrected data are this much brighter."""
        self._centres = self._centres - np.log(factor) / 2

    def correct(self, chunk: Visibilities) -> Visibilities:
        logs, (first, second) = self._logs(), self._indices(chunk)
        product = np.exp(logs[first] + logs[second].conj()).astype(np.complex64)[:, None]
        return replace(chunk, data=chunk.data / product, weights=chunk.weights * np.abs(product) ** 2)

    def templates(self, chunk: Visibilities, model: Array) -> Iterator[Template]:
        for index, sign in zip(self._indices(chunk), (1j, -1j), strict=True):
            yield index, sign * model
            if self.amplitudes:
                yield index + len(self._station), model

    def gauges(self, spectral: bool) -> list[Array]:
        """The mean log amplitude trades against the total flux, and that of each window against the spectrum.

        A station counts by how far it is trusted, so that one bad dish does not move the flux scale.
        """
        windows, weights = self._frequency * spectral, self.trust[self._station] ** -2.0
        members = [weights * (windows == own) for own in np.unique(windows)] if self.amplitudes else []
        return [np.append(np.zeros(len(own)), own / np.linalg.norm(own)) for own in members]

    def regauge(self, spectral: bool) -> None:
        for gauge in self.gauges(spectral):
            self.values = self.values - (gauge > 0) * (gauge @ self.values) / gauge.sum()

    def record(self) -> dict[str, Any]:
        columns = zip(self._frequency, self._station, self._start, self._end, np.exp(self._logs()), strict=True)
        used = np.unique(self._station) if self.amplitudes else np.zeros(0, int)
        return {
            "solint": str(self.interval),
            "gain_spread": {self._names[station]: float(self.trust[station]) for station in used},
            "gains": [
                {"station": self._names[station], "frequency": frequency, "start": start, "end": end,
                 "gain": [gain.real, gain.imag]}
                for frequency, station, start, end, gain in columns
            ]
        }  # fmt: skip

    def _logs(self) -> Array:
        phase, amplitude = np.split(self.values, [len(self._station)])
        return self._centres + 1j * phase + (amplitude if len(amplitude) else 0)

    def _indices(self, chunk: Visibilities) -> tuple[Array, Array]:
        stamps, table = self._windows[float(chunk.frequencies[0])]
        stamp = np.searchsorted(stamps, chunk.time)
        return table[stamp, chunk.antenna1], table[stamp, chunk.antenna2]
