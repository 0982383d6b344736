"""Free gains towards single sources."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from casapurify.core.arrays import Array
from casapurify.jones.directions.sightings import Directions, Sightings
from casapurify.jones.directions.term import Derivatives, DirectionTerm, Look


@dataclass(frozen=True, eq=False, kw_only=True)
class SourceGains(DirectionTerm):
    """J = exp(a + iθ) for each station, towards the points within `radius` of one `place`, as in peeling.

    The values are (station · 2): a and θ.
    """

    name = "peeling"
    size = 0.3

    place: Array
    radius: float

    @property
    def gains(self) -> Array:
        """(slot, station)."""
        return np.exp(np.ascontiguousarray(self.values).view(complex))

    def with_values(self, values: Array) -> Self:
        """The mean amplitude is the source's flux to hold, or that would keep the loss that the phases first caused."""
        values = values.copy()
        values[:, ::2] -= values[:, ::2].mean()
        return replace(self, values=values)

    def reaches(self, directions: Directions) -> Array:
        return directions.near(self.place[None], self.radius) >= 0

    def factors(self, seen: Sightings, directions: Directions) -> Array:
        gains = self.gains[self.times.slots(seen.time), seen.station]
        return np.where(self.reaches(directions)[:, None], gains, 1).astype(np.complex64)[..., None]

    def derivatives(self, look: Look) -> Derivatives:
        return Derivatives(by_station=by_log_gains(look.visibilities[self.reaches(look.directions)].sum(axis=0)))


@dataclass(frozen=True, eq=False, kw_only=True)
class FacetGains(DirectionTerm):
    """Known gains (slot, frequency, station, facet), of which each direction takes those of the nearest place."""

    name = "facets"
    size = 0.5

    places: Array
    frequencies: Array
    gains: Array

    def scale(self, frequency: float) -> float:
        distances = np.linalg.norm(self.places[:, None] - self.places, axis=-1)
        return float(np.median(np.sort(distances, axis=1)[:, 1])) / 2

    def factors(self, seen: Sightings, directions: Directions) -> Array:
        channels = np.abs(seen.frequencies[:, None] - self.frequencies).argmin(axis=1)
        facets = directions.near(self.places, np.inf)
        return self.gains[self.times.slots(seen.time)[:, None], channels, seen.station[:, None], facets[:, None, None]]

    def derivatives(self, look: Look) -> Derivatives:
        return Derivatives()


def by_log_gains(visibilities: Array) -> Array:
    """(end, 2, row, channel): the derivatives of some visibilities by the a and the θ of the gain at each end."""
    return np.multiply.outer(np.array([[1, 1j], [1, -1j]], np.complex64), visibilities)
