"""Station gains."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from casapurify.calibration.effect import Effect, Template
from casapurify.calibration.interval import Interval
from casapurify.core.arrays import Array
from casapurify.data.visibilities import Observation, Visibilities

_PHASE_SPREAD, _LOG_AMPLITUDE_SPREAD = 0.5, 0.1


class Gains(Effect):
    """V_ab = g_a·conj(g_b)·B, with one g = exp(a + iθ) for each station, window and interval.

    Both hands share it, so the EVPA and V are left as they were calibrated. `schedule` maps a window's
    first frequency to its rows of (time, scan, station). The parameters are every θ and then every a.
    """

    def __init__(
        self, observation: Observation, schedule: Mapping[float, Array], interval: Interval, amplitudes: bool
    ) -> None:
        self._names, self._schedule, self.amplitudes = observation.station_names, schedule, amplitudes
        self.use_interval(interval)

    def use_interval(self, interval: Interval) -> None:
        """The gains start again from one."""
        self.interval = interval
        self._windows: dict[float, tuple[Array, Array]] = {}
        self._solutions: list[tuple[float, int, float, float]] = []
        for frequency, rows in sorted(self._schedule.items()):
            time, scan, station = rows[np.argsort(rows[:, 0], kind="stable")].T
            keys = interval.bins(time, scan) * len(self._names) + station.astype(int)
            _, first, index = np.unique(keys, return_index=True, return_inverse=True)
            last = len(keys) - 1 - np.unique(keys[::-1], return_index=True)[1]
            stamps, stamp = np.unique(time, return_inverse=True)
            table = np.full((len(stamps), len(self._names)), -1)
            table[stamp, station.astype(int)] = len(self._solutions) + index
            self._windows[frequency] = stamps, table
            self._solutions += [
                (frequency, int(station[a]), time[a], time[b]) for a, b in zip(first, last, strict=True)
            ]
        self._count = len(self._solutions)
        self.spreads = np.repeat([_PHASE_SPREAD, _LOG_AMPLITUDE_SPREAD][: 1 + self.amplitudes], self._count)
        self.values = np.zeros_like(self.spreads)

    def correct(self, chunk: Visibilities) -> Visibilities:
        gains, (first, second) = self._gains(), self._indices(chunk)
        product = (gains[first] * gains[second].conj()).astype(np.complex64)[:, None]
        return replace(chunk, data=chunk.data / product, weights=chunk.weights * np.abs(product) ** 2)

    def templates(self, chunk: Visibilities, model: Array) -> Iterator[Template]:
        for index, sign in zip(self._indices(chunk), (1j, -1j), strict=True):
            yield index, sign * model
            if len(self.values) > self._count:
                yield index + self._count, model

    def gauges(self, spectral: bool) -> list[Array]:
        """The mean log amplitude trades against the total flux, and that of each window against the spectrum."""
        windows = np.array([frequency for frequency, *_ in self._solutions]) * spectral
        members = [windows == own for own in np.unique(windows)] if self.amplitudes else []
        return [np.append(np.zeros(self._count), own / np.sqrt(own.sum())) for own in members]

    def record(self) -> dict[str, Any]:
        return {
            "solint": str(self.interval),
            "gains": [
                {"station": self._names[station], "frequency": frequency, "start": start, "end": end,
                 "gain": [gain.real, gain.imag]}
                for (frequency, station, start, end), gain in zip(self._solutions, self._gains(), strict=True)
            ]
        }  # fmt: skip

    def _gains(self) -> Array:
        phase, amplitude = np.split(self.values, [self._count])
        return np.exp(1j * phase + (amplitude if len(amplitude) else 0))

    def _indices(self, chunk: Visibilities) -> tuple[Array, Array]:
        stamps, table = self._windows[float(chunk.frequencies[0])]
        stamp = np.searchsorted(stamps, chunk.time)
        return table[stamp, chunk.antenna1], table[stamp, chunk.antenna2]
