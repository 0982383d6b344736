"""The sequence of weights that turns the ℓ1 prior into a log-sum one."""

from typing import Protocol

import numpy as np

from casapurify.core.arrays import Array
from casapurify.priors.regulariser import Regulariser


class Reweighted(Protocol):
    """The part of a run's saved state that the reweighting keeps up."""

    reweightings: int
    delta: Array | None


class Reweighting:
    """δ starts at the largest coefficient and shrinks to a floor, in the rounds asked for or its own."""

    def __init__(self, regulariser: Regulariser, asked: int | None, progress: Reweighted, shrink: float) -> None:
        self._regulariser, self._progress = regulariser, progress
        self._asked, self._shrink = asked, shrink
        self._at_floor = 0

    @property
    def settling(self) -> bool:
        return self._at_floor > 0

    def finished(self, rounds_at_floor: int) -> bool:
        if self._asked is None:
            return self._at_floor >= rounds_at_floor
        return self._progress.reweightings >= self._asked

    def resume(self, x: Array) -> None:
        """Restore the weights of a run that goes on from a saved state."""
        if self._progress.delta is not None and self._asked != 0:
            self._regulariser.reweight(x, self._progress.delta)

    def advance(self, x: Array, floor: Array | float) -> None:
        progress = self._progress
        previous = self._regulariser.largest(x) if progress.delta is None else progress.delta
        wanted = previous * self._shrink
        progress.delta = np.maximum(np.maximum(wanted, floor), 1e-30)
        self._at_floor += bool((progress.delta >= 0.85 * previous).all())
        progress.reweightings += 1
        self._regulariser.reweight(x, progress.delta)
