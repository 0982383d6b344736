"""Pointing errors."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.jones.directions.sightings import Sightings
from casapurify.jones.directions.term import Derivatives, DirectionTerm, Look

ARCMIN = np.radians(1 / 60)


@dataclass(frozen=True, eq=False, kw_only=True)
class Pointing(DirectionTerm):
    """E(x − δ): each dish's beam is moved by its δ, across and up on the dish. The values are (station · 2), in arcmin.

    `step` is the move in radians by which its derivatives are taken.
    """

    name = "pointing"
    size = 0.05
    mimics_fluxes = True

    step: float = 1e-6

    def offsets(self, seen: Sightings) -> Array:
        return ARCMIN * self.values.reshape(len(self.times), -1, 2)[self.times.slots(seen.time), seen.station]

    def derivatives(self, look: Look) -> Derivatives:
        first, second = look.seen.first, look.seen.second
        slopes = np.array([look.moved(move) - look.moved(-move) for move in self.step * np.eye(2)])
        slopes *= np.float32(ARCMIN / (2 * self.step))
        by_first = np.einsum("prc,kprc->krc", look.bare * look.gains.conj()[:, second], slopes[:, :, first])
        by_second = np.einsum("prc,kprc->krc", look.bare * look.gains[:, first], slopes.conj()[:, :, second])
        return Derivatives(by_station=np.array([by_first, by_second]))
