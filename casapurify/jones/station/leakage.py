"""Polarization leakage of circular and linear feeds."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.stokes import HANDS, hands_of
from casapurify.data.visibilities import Visibilities
from casapurify.jones.schedule import Schedule
from casapurify.jones.station.field_angle import field_angles, mount_name
from casapurify.jones.station_term import Derivative, StationTerm
from casapurify.jones.term import Varies

# The deviation of each part of a D-term before anything is known.
_PRIOR_SPREAD = 0.3
# A station's D-terms are reported as undetermined if an error is above this,
_WORST_ERROR = 0.02
# or if its field angle moves by less than this rms.
_LEAST_ROTATION = np.radians(3)
# With this rms turn, in radians, the coverage costs less than a factor of two in their errors.
_AMPLE_ROTATION = 0.25
_VALUES_A_STATION = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class _Feed:
    """The feed of a station whose leakage is solved."""

    name: str
    hands: str  # 'RL' or 'XY'
    times: Array  # at which it has data
    angles: Array  # its field angle at those times, in radians

    @property
    def rotation(self) -> float:
        """The rms change of the field angle, which counts only modulo π."""
        return float(np.sqrt(max(1 - abs(np.exp(2j * self.angles).mean()) ** 2, 0)) / 2)

    def to_sky(self, time: Array, data_hands: str) -> Array:
        """U, (row, 2, 2): from the feed's hands, turned by its field angle, to those of the data."""
        angle = self.angles[np.searchsorted(self.times, time)]
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).transpose(2, 0, 1)
        return HANDS[data_hands] @ turn @ HANDS[self.hands].conj().T


class Leakage(StationTerm):
    """In the sky's frame, J = U·[[1, D₁], [D₂, 1]]·U†.

    U takes the hands of the feed, turned by its field angle φ, to those of the data. For circular feeds
    J = [[1, D_R·e^{2iφ}], [D_L·e^{−2iφ}, 1]]. Each of the solved `stations` has four values, the real and imaginary
    parts of D₁ and of D₂. `mounts` and `offsets` (radians) override the file's, by the station's name.
    """

    varies_with = Varies.STATION | Varies.TIME
    can_move_sky = False
    is_near_identity = True

    def __init__(
        self, schedule: Schedule, stations: Sequence[int], *, mounts: Mapping[str, str], offsets: Mapping[str, float]
    ) -> None:
        super().__init__(schedule)
        self._feeds = [_feed_of(schedule, station, mounts, offsets) for station in stations]
        self._feed_numbers = np.full(len(schedule.station_names), -1)
        self._feed_numbers[list(stations)] = np.arange(len(stations))
        self.values = np.zeros(_VALUES_A_STATION * len(stations))
        self.spreads = np.full(len(self.values), _PRIOR_SPREAD)
        self._errors = self.spreads
        self._measured: Array = np.ones(len(self.values), bool)

    def matrices(self, chunk: Visibilities, stations: Array) -> Array:
        dterms = self.values.view(complex).reshape(-1, 2)[self._feed_numbers[stations]]
        leaks = np.einsum("rk,kijr->ijr", dterms, self._by_dterm(chunk, stations))
        return (np.eye(2)[..., None] + leaks)[..., None]

    def derivatives(self, chunk: Visibilities, stations: Array) -> Iterator[Derivative]:
        feed = self._feed_numbers[stations]
        for hand, derivative in enumerate(self._by_dterm(chunk, stations)):
            for part, unit in enumerate((1, 1j)):
                indices = np.where(feed >= 0, _VALUES_A_STATION * feed + 2 * hand + part, -1)
                yield indices, unit * derivative[..., None]

    def with_errors(self, errors: Array, measured: Array) -> Self:
        """Both are given for each value. A station that records one hand has not `measured` the other's D-term."""
        return self._changed(_errors=errors, _measured=measured)

    def record(self) -> dict[str, Any]:
        worst_errors = (self._errors * self._measured).reshape(-1, _VALUES_A_STATION).max(axis=1)
        return {
            "dterms": self._by_station(self.values),
            "dterm_errors": self._by_station(self._errors),
            "dterms_undetermined": [
                feed.name
                for feed, error in zip(self._feeds, worst_errors, strict=True)
                if error > _WORST_ERROR or feed.rotation < _LEAST_ROTATION
            ],
            "dterms_noisy": [
                feed.name
                for feed, error in zip(self._feeds, worst_errors, strict=True)
                if error > _WORST_ERROR and feed.rotation > _AMPLE_ROTATION
            ],
        }

    def _by_station(self, values: Array) -> dict[str, dict[str, list[float]]]:
        return {
            feed.name: dict(zip(feed.hands, dterms.tolist(), strict=True))
            for feed, dterms in zip(self._feeds, values.reshape(-1, 2, 2), strict=True)
        }

    def _by_dterm(self, chunk: Visibilities, stations: Array) -> Array:
        """∂J/∂D, (D-term, 2, 2, row). It is zero for a station that is not solved."""
        feed_numbers = self._feed_numbers[stations]
        frames = np.zeros((len(stations), 2, 2), complex)
        for number, feed in enumerate(self._feeds):
            rows = feed_numbers == number
            frames[rows] = feed.to_sky(chunk.time[rows], hands_of(chunk.correlations))
        return np.einsum("rik,rjk->kijr", frames, frames[..., ::-1].conj())


def _feed_of(schedule: Schedule, index: int, mounts: Mapping[str, str], offsets: Mapping[str, float]) -> _Feed:
    observation = schedule.observation
    name = schedule.station_names[index]
    station = replace(observation.stations[index], name=name)
    times = schedule.times_of(index)
    angles = field_angles(station, mount_name(mounts.get(name, station.mount)), observation.pointing, times)
    # A feed that the file does not describe has the hands of the data.
    hands = station.hands or hands_of(schedule.correlations) or "RL"
    # A constant turn of a circular feed only changes the phases of its D-terms.
    offset = offsets.get(name, station.feed_angle if hands == "XY" else 0.0)
    return _Feed(name=name, hands=hands, times=times, angles=angles + offset)
