"""The bandpass of each hand."""

from casapurify.jones.signal.term import OPPOSITE, SHARED, Common, FeedTerm, Part


class Bandpass(FeedTerm):
    """B = diag(b₁, b₂), for each channel. What all the stations share cannot be told from the sky's spectrum."""

    letter = "B"
    name = "bandpasses"
    parts = (
        Part(SHARED, 1j, Common.HELD, can_move_sky=True),
        Part(SHARED, 1, Common.HELD),
        Part(OPPOSITE, 1j, Common.HELD),
        Part(OPPOSITE, 1, Common.HELD),
    )
