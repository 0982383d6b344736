"""The delay of each hand."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.visibilities import Rows
from casapurify.jones.signal.slots import ChannelSlots, Steps
from casapurify.jones.signal.term import OPPOSITE, SHARED, Common, FeedTerm, Part


class Delay(FeedTerm):
    """K = diag(exp(2πi·τ₁·(ν − ν₀)), exp(2πi·τ₂·(ν − ν₀))), where ν₀ is the window's mean frequency.

    Its own slots are the blocks of channels, and a value is i times the phase across the widest of those.
    """

    letter = "K"
    name = "delays"
    parts = (Part(SHARED, 1j, Common.HELD, can_move_sky=True), Part(OPPOSITE, 1j, Common.HELD))
    slots: ChannelSlots

    @property
    def steps(self) -> Steps:
        return Steps.between(self.slots.centres, np.zeros(len(self.slots.centres)), self.slots.sessions)

    def gathered(self, sums: Array, power: int) -> Array:
        firsts = np.flatnonzero(np.diff(self.slots.blocks, prepend=-1))
        return np.add.reduceat((sums.T * self._offsets**power).T, firsts)

    def spread(self, values: Array) -> Array:
        return values[self.slots.blocks] * self._offsets[:, None, None]

    def entries(self, rows: Rows, stations: Array) -> Array:
        """τ in seconds."""
        blocks = self.slots.blocks[self.slots.numbers(rows)[:, 0]]
        return self.applied.imag[blocks, stations].T[..., None] / (2 * np.pi * self._width)

    def matrices(self, rows: Rows, stations: Array) -> Array:
        if self.slots.count == self.slots.channels:
            return self._looked_up(np.exp(self.spread(self.applied)), rows, stations)
        offsets = rows.frequencies - self.slots.centres[self.slots.blocks[self.slots.numbers(rows)[:, :1]]]
        return np.exp(2j * np.pi * self.entries(rows, stations) * offsets).astype(np.complex64)

    @property
    def _width(self) -> float:
        return float(self.slots.widths.max()) or 1.0

    @property
    def _offsets(self) -> Array:
        return (self.slots.frequencies - self.slots.centres[self.slots.blocks]) / self._width
