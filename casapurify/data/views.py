"""Which pointing, and which pair of kinds of dish, each row was seen with."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.units import ARCSEC

# Fields that point closer than this are one pointing.
_SAME_POINTING = ARCSEC
SINGLE_DISH = -1


@dataclass(frozen=True, eq=False)
class Views:
    """`kinds` numbers each station's kind of dish; None where they need not be told apart."""

    pointings: tuple[Direction, ...]
    kinds: Array | None = None

    def split(self, pointing: int, first: Array, second: Array) -> Iterator[tuple[int, Array | None]]:
        """The views of rows between these stations, each with its rows, or None for all."""
        if self.kinds is None:
            yield pointing, None
            return
        ends = np.sort([self.kinds[first], self.kinds[second]], axis=0)
        numbers = (ends[0] * len(self.kinds) + ends[1]) * len(self.pointings) + pointing
        found = np.unique(numbers)
        yield from ((int(view), np.flatnonzero(numbers == view) if len(found) > 1 else None) for view in found)

    def describe(self, view: int) -> tuple[Direction, int, int]:
        """Its pointing and its two kinds."""
        pair, pointing = divmod(view, len(self.pointings))
        first, second = divmod(pair, 1 if self.kinds is None else len(self.kinds))
        return self.pointings[pointing], first, second


def distinct(directions: Sequence[Direction]) -> tuple[tuple[Direction, ...], list[int]]:
    """The different pointings among some directions in one frame, and the number of each direction's."""
    vectors, firsts, numbers = np.array([own.axes()[2] for own in directions]), [0], []
    for index, vector in enumerate(vectors):
        near = np.flatnonzero(np.linalg.norm(vectors[firsts] - vector, axis=1) < _SAME_POINTING)
        numbers.append(int(near[0]) if len(near) else len(firsts))
        firsts += [index] * (not len(near))
    return tuple(directions[index] for index in firsts), numbers


def are_linked(pointings: Sequence[Direction], step: float) -> bool:
    """Whether steps of at most this angle lead from one to all the others."""
    vectors, reached = np.array([own.axes()[2] for own in pointings]), np.arange(len(pointings)) == 0
    near = vectors @ vectors.T >= np.cos(min(step, np.pi))
    while ((grown := reached | near[reached].any(axis=0)) != reached).any():
        reached = grown
    return bool(reached.all())


def middle_of(pointings: Sequence[Direction]) -> Direction:
    """The centre of the box that holds them."""
    x, y, z = np.sum([own.axes()[2] for own in pointings], axis=0)
    mean = Direction(float(np.arctan2(y, x)), float(np.arctan2(z, np.hypot(x, y))), pointings[0].frame)
    places = np.array([mean.cosines_of(own)[:2] for own in pointings])
    ra, dec = mean.at_cosines((places.min(axis=0) + places.max(axis=0))[None] / 2)
    return Direction(float(ra[0]), float(dec[0]), mean.frame)
