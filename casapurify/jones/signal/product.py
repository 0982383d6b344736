"""The terms of the signal chain, as one station term."""

from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.visibilities import Rows, Visibilities
from casapurify.jones.algebra import as_full, multiply
from casapurify.jones.schedule import Schedule
from casapurify.jones.signal.term import SHARED, FeedTerm
from casapurify.jones.station.feeds import Feeds
from casapurify.jones.station_term import StationTerm
from casapurify.jones.term import Varies


class SignalChain(StationTerm):
    """J = U·G·K·B·D·X·U† of whichever `terms` it has, where U takes the `feeds` to the sky's frame.

    With no `feeds`, U = 1. It has no `values`, as `calibration.signal` solves its terms in a way of their own.
    """

    varies_with = Varies.STATION | Varies.TIME | Varies.FREQUENCY

    def __init__(self, schedule: Schedule, terms: Sequence[FeedTerm], feeds: Feeds | None) -> None:
        super().__init__(schedule)
        self.terms = terms
        self.feeds = feeds

    def matrices(self, chunk: Visibilities, stations: Array) -> Array:
        matrices = product_of(self.terms, chunk, stations)
        if all(part.hands == SHARED for term in self.terms for part in term.parts):
            return matrices[0]
        # Full matrices leave the hands' weights alike, and so spare the imager a PSF for each pair of parameters.
        return as_full(self.feeds.in_sky_frame(matrices, chunk, stations) if self.feeds else matrices)


def product_of(terms: Iterable[FeedTerm], rows: Rows, stations: Array) -> Array:
    """In the feeds' frame: a diagonal, or full if there is leakage."""
    identity = np.ones((2, len(stations), 1), np.complex64)
    return reduce(multiply, (term.matrices(rows, stations) for term in terms), identity)
