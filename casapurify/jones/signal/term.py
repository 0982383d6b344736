"""What the terms of the signal chain have in common."""

from copy import copy
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Self

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.visibilities import Rows
from casapurify.jones.signal.slots import ChannelSlots, Steps, TimeSlots

SHARED = (1, 1)
OPPOSITE = (1, -1)


class Shows(Enum):
    """Where a term's two values e show in the correlations, to first order."""

    IN_PARALLEL_HANDS = auto()
    """δV_pp = (e_ap + conj(e_bp))·V_pp."""
    IN_CROSS_HANDS = auto()
    """δV_pq = (e_ap + conj(e_bq))·V_pq."""
    AS_LEAKAGE = auto()
    """δV_pq = (e_ap + conj(e_bq))·I."""


class Common(Enum):
    """What is done about the value that all the stations have in common."""

    SOLVED = auto()
    HELD = auto()
    """It trades against the sky in each slot, and stays at the data's own calibration."""
    HELD_IN_THE_MEAN = auto()
    """Only its mean over the slots does."""
    ALONE = auto()
    """The stations have no other."""


@dataclass(frozen=True)
class Part:
    """One real number for each slot and station. It adds itself times `unit` and a sign to each of the `hands`."""

    hands: tuple[int, int]
    unit: complex
    common: Common
    can_move_sky: bool = False

    @property
    def pattern(self) -> Array:
        return self.unit * np.array(self.hands)

    def of(self, values: Array) -> Array:
        """From (slot, station, hand) to (slot, station)."""
        return (values @ self.pattern.conj()).real / 2


class FeedTerm:
    """J = diag(exp(e₁), exp(e₂)) in the feed's frame, unless a subclass says otherwise. It never changes.

    The `values` e are (slot, station, hand), and are the sum of its `parts`. What is held is zero in the mean over the
    stations, but phases are applied as differences from those of the `reference` station, if there is one.
    """

    letter: str
    """CASA's name for it."""
    name: str
    parts: tuple[Part, ...]
    shows = Shows.IN_PARALLEL_HANDS

    def __init__(self, slots: TimeSlots | ChannelSlots, stations: int, reference: int | None) -> None:
        self.slots = slots
        self.reference = reference
        self.values: Array = np.zeros((len(self.steps.distances) + 1, stations, 2), complex)

    @property
    def steps(self) -> Steps:
        """Between the term's own slots."""
        return self.slots.steps

    def gathered(self, sums: Array, power: int) -> Array:
        """From sums over the `slots` to those over the term's own, with this power of the derivative."""
        return sums

    def spread(self, values: Array) -> Array:
        """From the term's own slots to the `slots`."""
        return values

    def with_values(self, values: Array) -> Self:
        changed = copy(self)
        changed.values = values
        return changed

    def for_intensity(self) -> Self:
        """With only what both hands share."""
        changed = copy(self)
        changed.parts = tuple(part for part in self.parts if part.hands == SHARED)
        return changed

    def holding_all(self) -> Self:
        changed = copy(self)
        changed.parts = tuple(replace(part, common=Common.HELD) for part in self.parts)
        return changed

    @property
    def applied(self) -> Array:
        """The values, after any change of reference."""
        values = self.values
        for part in self.parts if self.reference is not None else ():
            if part.common is Common.HELD and (part.unit == 1j or self.shows is Shows.AS_LEAKAGE):
                values = values - part.of(values)[:, self.reference, None, None] * part.pattern
        return values

    def entries(self, rows: Rows, stations: Array) -> Array:
        """(2, row, channel): the two that a calibration table holds. The channel axis may have one entry."""
        return self._looked_up(np.exp(self.applied), rows, stations)

    def matrices(self, rows: Rows, stations: Array) -> Array:
        """As those of a `StationTerm`."""
        return self.entries(rows, stations)

    def _looked_up(self, table: Array, rows: Rows, stations: Array) -> Array:
        by_hand = np.ascontiguousarray(table.reshape(-1, 2).T, np.complex64)
        return by_hand.take(self.slots.numbers(rows) * table.shape[1] + stations[:, None], axis=1)
