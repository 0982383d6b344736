"""The gain of each hand."""

from casapurify.jones.signal.term import OPPOSITE, SHARED, Common, FeedTerm, Part


class Gain(FeedTerm):
    """G = diag(g₁, g₂), for each time. The atmosphere is in what the hands share, so their ratio is the steadier."""

    letter = "G"
    name = "gains"
    parts = (
        Part(SHARED, 1j, Common.HELD, can_move_sky=True),
        Part(SHARED, 1, Common.HELD_IN_THE_MEAN),
        Part(OPPOSITE, 1j, Common.HELD),
        Part(OPPOSITE, 1, Common.HELD_IN_THE_MEAN),
    )
