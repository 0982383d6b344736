"""Which pointing, and which pair of kinds of dish, each row was seen with."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.units import ARCSEC

# Fields are one pointing if they are closer than this angle, or than this share of λ/D, within which the beam differs
# by under 0.3%.
_SAME_POINTING = ARCSEC
_SHARE_OF_BEAM = 0.002
# The view of a single dish's image, which no baseline has.
SINGLE_DISH = -1


@dataclass(frozen=True, eq=False)
class Views:
    """A view is a pointing with a pair of kinds of dish, so that all its rows share one primary beam.

    Its number is (lower kind · stations + higher kind) · pointings + pointing.
    """

    pointings: tuple[Direction, ...]
    kinds: Array | None = None  # the number of each station's kind of dish; None if they need not be told apart

    def split(self, pointing: int, first: Array, second: Array) -> Iterator[tuple[int, Array | None]]:
        """Yield each view of the rows between these stations, with the indices of its rows, or None if it has all."""
        if self.kinds is None:
            yield pointing, None
            return
        lower, higher = np.sort([self.kinds[first], self.kinds[second]], axis=0)
        view_of_row = (lower * len(self.kinds) + higher) * len(self.pointings) + pointing
        views = np.unique(view_of_row)
        for view in views:
            rows = np.flatnonzero(view_of_row == view) if len(views) > 1 else None
            yield int(view), rows

    def all(self) -> list[int]:
        """Return every view that a row can have, even one whose data are all flagged."""
        if self.kinds is None:
            return list(range(len(self.pointings)))
        pairs = combinations_with_replacement(np.unique(self.kinds).tolist(), 2)
        return [
            (lower * len(self.kinds) + higher) * len(self.pointings) + pointing
            for lower, higher in pairs
            for pointing in range(len(self.pointings))
        ]

    def describe(self, view: int) -> tuple[Direction, int, int]:
        """Return a view's pointing and its two kinds of dish."""
        pair, pointing = divmod(view, len(self.pointings))
        first, second = divmod(pair, 1 if self.kinds is None else len(self.kinds))
        return self.pointings[pointing], first, second


def distinct(directions: Sequence[Direction], beam_width: float) -> tuple[tuple[Direction, ...], list[int]]:
    """Return the different pointings among some directions in one frame, and each direction's index among them."""
    vectors = _vectors_of(directions)
    nearest = max(_SAME_POINTING, _SHARE_OF_BEAM * beam_width)
    firsts: list[int] = []  # For each pointing, the first direction that has it.
    numbers = []
    for index, vector in enumerate(vectors):
        same = np.flatnonzero(np.linalg.norm(vectors[firsts] - vector, axis=1) < nearest)
        if len(same):
            numbers.append(int(same[0]))
        else:
            numbers.append(len(firsts))
            firsts.append(index)
    return tuple(directions[index] for index in firsts), numbers


def are_linked(pointings: Sequence[Direction], step: float) -> bool:
    """Tell whether steps of at most this many radians lead from one pointing to all the others."""
    from scipy.sparse.csgraph import connected_components  # It is slow to import.

    vectors = _vectors_of(pointings)
    are_neighbours = vectors @ vectors.T >= np.cos(min(step, np.pi))
    group_count, _ = connected_components(are_neighbours, directed=False)
    return bool(group_count == 1)


def middle_of(pointings: Sequence[Direction]) -> Direction:
    """Return the centre of the box that holds the pointings, in the plane that touches the sky at their mean."""
    x, y, z = _vectors_of(pointings).sum(axis=0)
    mean = Direction(float(np.arctan2(y, x)), float(np.arctan2(z, np.hypot(x, y))), pointings[0].frame)
    places = np.array([mean.cosines_of(pointing)[:2] for pointing in pointings])
    middle = (places.min(axis=0) + places.max(axis=0)) / 2
    ra, dec = mean.at_cosines(middle[None])
    return Direction(float(ra[0]), float(dec[0]), mean.frame)


def _vectors_of(directions: Sequence[Direction]) -> Array:
    return np.array([direction.axes()[2] for direction in directions])
