"""Pointing errors."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.jones.beams.voltage import on_dish
from casapurify.jones.directions.sightings import Sightings
from casapurify.jones.directions.term import Derivatives, DirectionTerm, Look

ARCMIN = np.radians(1 / 60)


@dataclass(frozen=True, eq=False, kw_only=True)
class Pointing(DirectionTerm):
    """E(x − δ): each dish's beam is moved by its δ, across and up on the dish. The values are (station · 2), in arcmin.

    `step` is the move in radians by which its derivatives are taken. `angles` (slot, station) are the dishes'
    parallactic ones. They are given for a single pointing, whose beam can move on the sky unseen, as the sources'
    fluxes make up for that.
    """

    name = "pointing"
    size = 0.05

    step: float = 1e-6
    angles: Array | None = None

    def sky_modes(self) -> Array | None:
        if self.angles is None:
            return None
        return on_dish(np.eye(2)[:, None, None], self.angles).reshape(2, *self.values.shape)

    def offsets(self, seen: Sightings) -> Array:
        return ARCMIN * self.values.reshape(len(self.times), -1, 2)[self.times.slots(seen.time), seen.station]

    def derivatives(self, look: Look) -> Derivatives:
        first, second = look.seen.first, look.seen.second
        slopes = np.array([look.moved(move) - look.moved(-move) for move in self.step * np.eye(2)])
        slopes *= np.float32(ARCMIN / (2 * self.step))
        by_first = np.einsum("prc,kprc->krc", look.bare * look.gains.conj()[:, second], slopes[:, :, first])
        by_second = np.einsum("prc,kprc->krc", look.bare * look.gains[:, first], slopes.conj()[:, :, second])
        return Derivatives(by_station=np.array([by_first, by_second]))
