"""Station gains."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.visibilities import Visibilities
from casapurify.jones.schedule import Schedule, window_key
from casapurify.jones.station.interval import Interval
from casapurify.jones.station_term import Derivative, StationTerm
from casapurify.jones.term import Varies

# The deviation of a station's log amplitude before anything is known.
FIRST_SPREAD = 0.1
# No station's log amplitude is believed to deviate by less than this.
LEAST_SPREAD = 0.03
# The deviation of a phase, in radians.
_PHASE_SPREAD = 0.5
# A station's spread is learned as if this many more solutions had shown the spread of all the stations.
_BORROWED_SOLUTIONS = 4


class Solutions:
    """Numbers the gains: there is one for each window, interval and station that has data.

    `window`, `station`, `start` and `end` say what each solution covers.
    """

    def __init__(self, schedule: Schedule, interval: Interval) -> None:
        stations = len(schedule.station_names)
        self._stamps: dict[float, Array] = {}
        self._numbers: dict[float, Array] = {}  # (time stamp, station)
        columns = []
        count = 0
        for key, window in schedule.windows.items():
            cells = interval.bins(window.time, window.scan) * stations + window.station
            _, first, cell = np.unique(cells, return_index=True, return_inverse=True)
            last = len(cells) - 1 - np.unique(cells[::-1], return_index=True)[1]
            self._stamps[key], stamp = np.unique(window.time, return_inverse=True)
            self._numbers[key] = np.full((len(self._stamps[key]), stations), -1)
            self._numbers[key][stamp, window.station] = count + cell
            columns.append([np.full(len(first), key), window.station[first], window.time[first], window.time[last]])
            count += len(first)
        self.window, station, self.start, self.end = np.hstack(columns)
        self.station = station.astype(int)

    def __len__(self) -> int:
        return len(self.station)

    def numbers(self, window: float, time: Array, stations: Array) -> Array:
        """The solution that holds for each of these times and stations of a window."""
        return self._numbers[window][np.searchsorted(self._stamps[window], time), stations]


class Gains(StationTerm):
    """J = g = exp(a + iθ), with one g for each station, window and interval, which both hands share.

    The values are every θ and then, with `amplitudes`, every a, each less the centre of its prior. `trust` is the
    deviation of each station's a.
    """

    varies_with = Varies.STATION | Varies.TIME | Varies.FREQUENCY
    letter = "G"

    def __init__(self, schedule: Schedule, interval: Interval, *, amplitudes: bool) -> None:
        super().__init__(schedule)
        self.interval = interval
        self.amplitudes = amplitudes
        self.solutions = Solutions(schedule, interval)
        self.trust = np.full(len(schedule.station_names), FIRST_SPREAD)
        self.values = np.zeros(len(self.solutions) * (2 if amplitudes else 1))
        self._centres: Array = np.zeros(len(self.solutions), complex)
        self._derive()

    def matrices(self, chunk: Visibilities, stations: Array) -> Array:
        return self._gains[self.solutions.numbers(window_key(chunk), chunk.time, stations), None]

    def derivatives(self, chunk: Visibilities, stations: Array) -> Iterator[Derivative]:
        numbers = self.solutions.numbers(window_key(chunk), chunk.time, stations)
        gains = self._gains[numbers, None]
        yield numbers, 1j * gains
        if self.amplitudes:
            yield numbers + len(self.solutions), gains

    def gauges(self, spectral: bool) -> list[Array]:
        """The mean log amplitude trades against the total flux, and that of each window against the spectrum.

        A station counts by how far it is trusted, so that one bad dish does not move the flux scale.
        """
        if not self.amplitudes:
            return []
        weights = self.trust[self.solutions.station] ** -2.0
        means = [weights * (self.solutions.window == key) for key in self.schedule.windows] if spectral else [weights]
        return [np.append(np.zeros(len(mean)), mean / np.linalg.norm(mean)) for mean in means]

    def regauged(self, spectral: bool) -> Self:
        """All the amplitudes of a gauge move alike, which only scales the sky."""
        values = self.values
        for gauge in self.gauges(spectral):
            values = values - (gauge > 0) * (gauge @ values) / gauge.sum()
        return self.with_values(values)

    def with_learned_prior(self, variances: Array) -> Self:
        if not self.amplitudes:
            return self
        squares = (self.values**2 + variances)[len(self.solutions) :]
        sums = np.bincount(self.solutions.station, squares, len(self.trust))
        counts = np.bincount(self.solutions.station, minlength=len(self.trust))
        typical = np.median(sums[counts > 0] / counts[counts > 0])
        trust = np.sqrt((sums + _BORROWED_SOLUTIONS * typical) / (counts + _BORROWED_SOLUTIONS))
        return self.with_trust(np.maximum(trust, LEAST_SPREAD))

    def with_trust(self, trust: Array) -> Self:
        return self._changed(trust=trust)

    def restarted(self, interval: Interval) -> "Gains":
        """Gains of one, for another interval."""
        return Gains(self.schedule, interval, amplitudes=self.amplitudes).with_trust(self.trust)

    def subdivided(self, interval: Interval, *, centre_amplitudes: bool) -> "Gains":
        """The same gains, for a shorter interval. The phases' prior is centred on them."""
        finer = self.restarted(interval)
        old_logs = self._logs()
        logs = np.zeros(len(finer.solutions), complex)
        for key, window in self.schedule.windows.items():
            old = self.solutions.numbers(key, window.time, window.station)
            logs[finer.solutions.numbers(key, window.time, window.station)] = old_logs[old]
        return finer.started_at(logs, centre_phases=True, centre_amplitudes=centre_amplitudes)

    def started_at(self, logs: Array, *, centre_phases: bool, centre_amplitudes: bool = False) -> Self:
        """With ln g given for each solution. A prior that is not centred on it is centred on a gain of one."""
        centres = np.zeros_like(logs)
        if centre_phases:
            centres.imag = logs.imag
        if centre_amplitudes:
            centres.real = logs.real
        offsets = logs - centres
        values = np.append(offsets.imag, offsets.real) if self.amplitudes else offsets.imag
        return self._changed(_centres=centres, values=values)

    def brightening_by(self, factor: float) -> Self:
        """The gains under which the corrected data are this much brighter."""
        return self._changed(_centres=self._centres - np.log(factor) / 2)

    def referenced_to(self, station: int) -> Self:
        """With a phase of zero for this station, wherever it has data. The corrected data stay as they are."""
        phases, shifts = self._logs().imag, np.zeros(len(self.solutions))
        for key, window in self.schedule.windows.items():
            bins = self.interval.bins(window.time, window.scan)
            numbers = self.solutions.numbers(key, window.time, window.station)
            of_bin = np.zeros(bins.max() + 1)
            of_bin[bins[window.station == station]] = phases[numbers[window.station == station]]
            shifts[numbers] = of_bin[bins]
        return self._changed(_centres=self._centres - 1j * shifts)

    def record(self) -> dict[str, Any]:
        names = self.schedule.station_names
        solutions = self.solutions
        with_amplitudes = np.unique(solutions.station).tolist() if self.amplitudes else []
        columns = zip(solutions.window, solutions.station, solutions.start, solutions.end, self._gains, strict=True)
        return {
            "solint": str(self.interval),
            "gain_spread": {names[station]: float(self.trust[station]) for station in with_amplitudes},
            "gains": [
                {
                    "station": names[station],
                    "frequency": frequency,
                    "start": start,
                    "end": end,
                    "gain": [gain.real, gain.imag],
                }
                for frequency, station, start, end, gain in columns
            ],
        }

    def _changed(self, **attributes: Any) -> Self:
        changed = super()._changed(**attributes)
        changed._derive()
        return changed

    def _derive(self) -> None:
        """Set what follows from the values and the trust."""
        self._gains = np.exp(self._logs())
        self.spreads = np.full(len(self.solutions), _PHASE_SPREAD)
        if self.amplitudes:
            self.spreads = np.append(self.spreads, self.trust[self.solutions.station])

    def _logs(self) -> Array:
        """ln g of each solution."""
        phases, amplitudes = np.split(self.values, [len(self.solutions)])
        return self._centres + 1j * phases + (amplitudes if self.amplitudes else 0)
