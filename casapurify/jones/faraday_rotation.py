"""Taking a known Faraday rotation of the ionosphere out of the data."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.data.stokes import hands_of
from casapurify.data.visibilities import Visibilities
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
        first, second = (self._matrices(chunk, stations) for stations in (chunk.antenna1, chunk.antenna2))
        return divided_by(chunk, first, second, keep_weights=True)

    def _matrices(self, chunk: Visibilities, stations: Array) -> Array:
        measures = np.zeros(len(stations))
        for station in np.unique(stations):
            rows, is_known = stations == station, np.isfinite(self.measures[:, station])
            measures[rows] = np.interp(chunk.time[rows], self.times[is_known], self.measures[is_known, station])
        angles = np.outer(measures, (LIGHT_SPEED / chunk.frequencies) ** 2)
        if hands_of(chunk.correlations) == "RL":
            return np.exp([1j * angles, -1j * angles]).astype(np.complex64)
        return np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]], np.complex64)
