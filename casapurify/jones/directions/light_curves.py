"""Points that vary."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.jones.directions.sightings import Directions
from casapurify.jones.directions.term import Derivatives, DirectionTerm, Look


@dataclass(frozen=True, eq=False, kw_only=True)
class LightCurves(DirectionTerm):
    """The flux of the points within `radius` of each of the `places` is times one plus its value for the slot.

    That scales the visibilities, and is no factor of a station. The values have a mean of zero over the slots.
    """

    name = "lightcurves"
    size = 1.0

    places: Array
    radius: float
    errors: Array
    """Those of the values. They are infinite for a slot that has no data."""

    def reaches(self, directions: Directions) -> Array:
        return directions.near(self.places, self.radius) >= 0

    def fluxes(self, time: Array, directions: Directions) -> Array:
        """(direction, time): the factors."""
        curves = np.pad(self.values, ((0, 0), (0, 1)))[self.times.slots(time)]
        return (1 + curves[:, directions.near(self.places, self.radius)].T).astype(np.float32)

    def derivatives(self, look: Look) -> Derivatives:
        members = look.directions.near(self.places, self.radius) == np.arange(len(self.places))[:, None]
        return Derivatives(shared=np.tensordot(members.astype(np.float32), look.visibilities, 1))
