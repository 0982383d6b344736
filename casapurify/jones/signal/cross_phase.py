"""The phase between the hands that all stations share."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.visibilities import Rows
from casapurify.jones.signal.term import OPPOSITE, Common, FeedTerm, Part, Shows


class CrossPhase(FeedTerm):
    """X = diag(exp(iφ), 1), for each channel.

    With circular feeds it turns every EVPA, so only a known sky can measure it. With linear ones that turn, any
    polarized source can.
    """

    letter = "X"
    name = "phase between the hands"
    shows = Shows.IN_CROSS_HANDS
    parts = (Part(OPPOSITE, 1j, Common.ALONE),)

    def entries(self, rows: Rows, stations: Array) -> Array:
        return self._looked_up(np.exp(self.values - self.values[..., 1:]), rows, stations)
