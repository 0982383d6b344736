"""Leakage that varies with frequency."""

from casapurify.core.arrays import Array
from casapurify.data.visibilities import Rows
from casapurify.jones.algebra import leaking
from casapurify.jones.signal.term import OPPOSITE, SHARED, Common, FeedTerm, Part, Shows


class DTerms(FeedTerm):
    """D = [[1, d₁], [d₂, 1]], for each channel.

    Of what the stations share, d₁ = −conj(d₂) only turns the polarization, and is held. The rest looks like polarized
    emission, and is told from it as the feeds turn.
    """

    letter = "D"
    name = "D-terms"
    shows = Shows.AS_LEAKAGE
    parts = (
        Part(SHARED, 1, Common.SOLVED),
        Part(OPPOSITE, 1j, Common.SOLVED),
        Part(OPPOSITE, 1, Common.HELD),
        Part(SHARED, 1j, Common.HELD),
    )

    def entries(self, rows: Rows, stations: Array) -> Array:
        return self._looked_up(self.applied, rows, stations)

    def matrices(self, rows: Rows, stations: Array) -> Array:
        return leaking(self.entries(rows, stations))


class LinearDTerms(DTerms):
    """With linear feeds, one shared part looks like Stokes V, which does not turn."""

    parts = (DTerms.parts[0], Part(OPPOSITE, 1j, Common.HELD_IN_THE_MEAN), *DTerms.parts[2:])
