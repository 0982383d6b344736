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
        self.settling = False
        """Whether δ has reached its floor."""

    @property
    def finished(self) -> bool:
        return self.settling if self._asked is None else self._progress.reweightings >= self._asked

    def resume(self, x: Array) -> None:
        """Restore the weights of a run that goes on from a saved state."""
        if self._progress.delta is not None and self._asked != 0:
            self._regulariser.reweight(x, self._progress.delta)

    def advance(self, x: Array, floor: Array | float) -> None:
        progress = self._progress
        previous = self._regulariser.largest(x) if progress.delta is None else progress.delta
        wanted = previous * self._shrink
        progress.delta = np.maximum(np.maximum(wanted, floor), 1e-30)
        self.settling |= bool((progress.delta >= 0.85 * previous).all())
        progress.reweightings += 1
        self._regulariser.reweight(x, progress.delta)
