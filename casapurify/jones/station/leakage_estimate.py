"""What one source, or several together, say of the D-terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from casapurify.core.arrays import Array

VALUES_A_STATION = 4
PRIOR_SPREAD = 0.3
"""The deviation of each part of a D-term before anything is known."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LeakageEstimate:
    """Each station has four values: the real and imaginary parts of D₁ and of D₂."""

    stations: tuple[str, ...]
    values: Array
    """(station · 4,): the means over the windows."""
    covariance: Array
    measured: Array
    """For each value. A station that records one hand has not measured the other's D-term."""
    deviations: Mapping[float, Array] = field(default_factory=dict)
    """By `window_key`, where the windows differ: (2, station · 4), each value less the mean, and its variance."""

    @classmethod
    def unknown(cls, stations: Sequence[str]) -> "LeakageEstimate":
        count = VALUES_A_STATION * len(stations)
        covariance = PRIOR_SPREAD**2 * np.eye(count)
        return cls(
            stations=tuple(stations), values=np.zeros(count), covariance=covariance, measured=np.ones(count, bool)
        )

    @classmethod
    def combined(cls, estimates: Sequence["LeakageEstimate"], stations: Sequence[str]) -> "LeakageEstimate":
        """The product of independent sources' Gaussians, with their common prior counted once, for some stations."""
        everyone = list(dict.fromkeys([*stations, *(name for each in estimates for name in each.stations)]))
        count, kept = VALUES_A_STATION * len(everyone), slice(VALUES_A_STATION * len(stations))
        precision, scores, measured = np.eye(count) / PRIOR_SPREAD**2, np.zeros(count), np.zeros(count, bool)
        sums: dict[float, Array] = {}
        for each in estimates:
            numbers = np.array([everyone.index(name) for name in each.stations])
            index = (VALUES_A_STATION * numbers[:, None] + np.arange(VALUES_A_STATION)).ravel()
            inverse = np.linalg.inv(each.covariance)
            precision[np.ix_(index, index)] += inverse - np.eye(len(index)) / PRIOR_SPREAD**2
            scores[index] += inverse @ each.values
            measured[index] |= each.measured
            for key, (deviation, variance) in each.deviations.items():
                sums.setdefault(key, np.zeros((2, count)))[:, index] += deviation / variance, 1 / variance
        covariance = np.linalg.inv(precision)
        return cls(
            stations=tuple(stations),
            values=(covariance @ scores)[kept],
            covariance=covariance[kept, kept],
            measured=measured[kept],
            deviations={
                key: np.array([total, np.ones(count)])[:, kept] / np.maximum(weight[kept], PRIOR_SPREAD**-2)
                for key, (total, weight) in sums.items()
            },
        )

    @property
    def errors(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def in_window(self, key: float) -> Array:
        """(2, station · 4): the values there, and their errors."""
        deviation, variance = self.deviations.get(key, (0.0, 0.0))
        return np.array([self.values + deviation, np.sqrt(self.errors**2 + variance)])
