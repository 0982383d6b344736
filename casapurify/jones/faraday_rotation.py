"""Taking a known Faraday rotation of the ionosphere out of the data."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.data.stokes import hands_of
from casapurify.data.visibilities import Visibilities
from casapurify.errors import DataError
from casapurify.io.observations.source import SpectralWindow
from casapurify.jones.correction import divided_by


@dataclass(frozen=True, eq=False)
class KnownRotation:
    """A `Correction` for a turn of the EVPA by RM·λ², from north through east.

    The RMs are (time, station) in rad/m², and are interpolated between their `times` and over any NaN.
    """

    times: Array
    measures: Array

    def __call__(self, chunk: Visibilities, window: SpectralWindow) -> Visibilities:
        self._check_covers(chunk.time)
        first, second = (self._matrices(chunk, stations) for stations in (chunk.antenna1, chunk.antenna2))
        return divided_by(chunk, first, second, keep_weights=True)

    def _check_covers(self, time: Array) -> None:
        """The ends are held for one step of the table, and a table of one time holds for all."""
        beyond = np.abs(time - np.clip(time, self.times[0], self.times[-1])).max()
        if len(self.times) > 1 and beyond > np.diff(self.times).max():
            raise DataError(
                f"The table of the ionosphere's RM stops {beyond / 60:.0f} minutes or more short of the data. "
                "Extend it, or leave those data out with timerange."
            )

    def _matrices(self, chunk: Visibilities, stations: Array) -> Array:
        measures = np.zeros(len(stations))
        for station in np.unique(stations):
            rows, is_known = stations == station, np.isfinite(self.measures[:, station])
            measures[rows] = np.interp(chunk.time[rows], self.times[is_known], self.measures[is_known, station])
        angles = np.outer(measures, (LIGHT_SPEED / chunk.frequencies) ** 2)
        if hands_of(chunk.correlations) == "RL":
            return np.exp([1j * angles, -1j * angles]).astype(np.complex64)
        return np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]], np.complex64)
