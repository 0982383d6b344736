"""Polarization leakage of circular and linear feeds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.stokes import hands_of
from casapurify.data.visibilities import Visibilities
from casapurify.jones.schedule import Schedule, window_key
from casapurify.jones.station.feeds import AMPLE_ROTATION, Feeds, rms_turn
from casapurify.jones.station.leakage_estimate import PRIOR_SPREAD, VALUES_A_STATION, LeakageEstimate
from casapurify.jones.station_term import Derivative, StationTerm
from casapurify.jones.term import Varies

# A station's D-terms are reported as undetermined if an error is above this,
_WORST_ERROR = 0.02
# or if its field angle moves by less than this rms.
_LEAST_ROTATION = np.radians(3)
# The stations share one field angle if theirs differ by less than this rms, in radians.
_SHARED_ANGLE = 0.02


@dataclass(frozen=True, eq=False, kw_only=True)
class _Feed:
    """The feed of a station whose leakage is solved."""

    name: str
    hands: str  # 'RL' or 'XY'
    rotation: float  # the rms change of its field angle, in radians


class Leakage(StationTerm):
    """In the sky's frame, J = U·[[1, D₁], [D₂, 1]]·U†.

    U takes the hands of the feed, turned by its field angle φ, to those of the data. For circular feeds
    J = [[1, D_R·e^{2iφ}], [D_L·e^{−2iφ}, 1]]. Each of the solved `stations` has four values, the real and imaginary
    parts of D₁ and of D₂. What they share is held at zero in the mean, or at the `reference` station. The values are
    the means over the spectral windows, and `calibration.window_leakage` solves for how those differ.
    """

    varies_with = Varies.STATION | Varies.TIME | Varies.FREQUENCY
    letter = "D"
    can_move_sky = False
    is_near_identity = True

    def __init__(self, schedule: Schedule, stations: Sequence[int], feeds: Feeds, reference: int | None = None) -> None:
        super().__init__(schedule)
        names, hands = schedule.station_names, feeds.hands
        # A constant turn of a circular feed only changes the phases of its D-terms.
        no_offsets = {name: 0.0 for name, of_feed in zip(names, hands, strict=True) if of_feed == "RL"}
        self._turning = replace(feeds, offsets={**no_offsets, **feeds.offsets})
        self._feeds = []
        for station in stations:
            times = schedule.times_of(station)
            rotation = rms_turn(feeds.angles(times, np.full(len(times), station)))
            self._feeds.append(_Feed(name=names[station], hands=hands[station], rotation=rotation))
        self._feed_numbers = np.full(len(schedule.station_names), -1)
        self._feed_numbers[list(stations)] = np.arange(len(stations))
        self.values = np.zeros(VALUES_A_STATION * len(stations))
        self.spreads = np.full(len(self.values), PRIOR_SPREAD)
        self._estimate = LeakageEstimate.unknown([feed.name for feed in self._feeds])
        self._gauges = self._shared_modes(stations, reference)

    @property
    def estimate(self) -> LeakageEstimate:
        return replace(self._estimate, values=self.values) if len(self.values) else self._estimate

    def with_estimate(self, **changes: Any) -> Self:
        """With other values of some of its fields."""
        return self._changed(_estimate=replace(self._estimate, **changes))

    def held_at(self, known: LeakageEstimate) -> Self:
        """With nothing left to solve."""
        return self._changed(_estimate=known, values=np.zeros(0), spreads=np.zeros(0), _gauges=[])

    def matrices(self, chunk: Visibilities, stations: Array) -> Array:
        dterms = (
            self.estimate.in_window(window_key(chunk))[0].view(complex).reshape(-1, 2)[self._feed_numbers[stations]]
        )
        leaks = np.einsum("rk,kijr->ijr", dterms, self._by_dterm(chunk, stations))
        return (np.eye(2)[..., None] + leaks)[..., None]

    def derivatives(self, chunk: Visibilities, stations: Array) -> Iterator[Derivative]:
        feed = self._feed_numbers[stations]
        for hand, derivative in enumerate(self._by_dterm(chunk, stations)):
            for part, unit in enumerate((1, 1j)):
                indices = np.where(feed >= 0, VALUES_A_STATION * feed + 2 * hand + part, -1)
                yield indices, unit * derivative[..., None]

    def gauges(self, spectral: bool) -> list[Array]:
        return self._gauges

    def regauged(self, spectral: bool) -> Self:
        """All the stations move alike, which only changes the sky's polarization."""
        values = self.values.reshape(-1, VALUES_A_STATION)
        for gauge in self._gauges:
            mode = gauge.reshape(values.shape).sum(axis=0)
            values = values - mode * (gauge @ values.ravel()) / (mode @ mode)
        return self.with_values(values.ravel())

    def record(self) -> dict[str, Any]:
        estimate = self.estimate
        worst_errors = (estimate.errors * estimate.measured).reshape(-1, VALUES_A_STATION).max(axis=1)
        by_window = [
            (window.frequencies.mean(), *estimate.in_window(key)) for key, window in self.schedule.windows.items()
        ]
        return {
            "dterms": self._by_station(estimate.values),
            "dterm_errors": self._by_station(estimate.errors),
            "dterms_by_window": [
                {"frequency": frequency, "dterms": self._by_station(values), "dterm_errors": self._by_station(errors)}
                for frequency, values, errors in by_window
            ],
            "dterms_undetermined": [
                feed.name
                for feed, error in zip(self._feeds, worst_errors, strict=True)
                if error > _WORST_ERROR or (feed.rotation < _LEAST_ROTATION and len(self.values))
            ],
            "dterms_noisy": [
                feed.name
                for feed, error in zip(self._feeds, worst_errors, strict=True)
                if error > _WORST_ERROR and feed.rotation > AMPLE_ROTATION
            ],
        }

    def _by_station(self, values: Array) -> dict[str, dict[str, list[float]]]:
        return {
            feed.name: dict(zip(feed.hands, dterms.tolist(), strict=True))
            for feed, dterms in zip(self._feeds, values.reshape(-1, 2, 2), strict=True)
        }

    def _by_dterm(self, chunk: Visibilities, stations: Array) -> Array:
        """∂J/∂D, (D-term, 2, 2, row). It is zero for a station that is not solved."""
        rows = self._feed_numbers[stations] >= 0
        frames = np.zeros((2, 2, len(stations)), complex)
        frames[..., rows] = self._turning.to_sky(chunk.time[rows], stations[rows], hands_of(chunk.correlations))[..., 0]
        return np.einsum("ikr,jkr->kijr", frames, frames[:, ::-1].conj())

    def _shared_modes(self, stations: Sequence[int], reference: int | None) -> list[Array]:
        """If all stations are solved and turn together, what they share trades against the sky's polarization.

        Half of it is a rotation of the polarization, which stays free however far the feeds turn.
        """
        window = next(iter(self.schedule.windows.values()))
        solves_all = (self._feed_numbers[window.station] >= 0).all() and len({feed.hands for feed in self._feeds}) == 1
        if not solves_all:
            return []
        angles = self._turning.angles(window.time, window.station)
        _, first, stamp = np.unique(window.time, return_index=True, return_inverse=True)
        if rms_turn(angles - angles[first][stamp]) > _SHARED_ANGLE:
            return []
        modes = [(1, 0, -1, 0), (0, 1, 0, 1)]
        if rms_turn(angles) < AMPLE_ROTATION:
            modes += [(1, 0, 1, 0), (0, 1, 0, -1)]
        held = np.array(stations) == reference if reference in stations else np.ones(len(stations))
        return [np.kron(held, mode) / np.sqrt(2 * held.sum()) for mode in modes]
