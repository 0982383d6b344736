"""The falling sequence of levels δ at which a prior is reweighted."""

from typing import Protocol

import numpy as np

from casapurify.core.arrays import Array
from casapurify.priors.regulariser import Regulariser

# δ has reached its floor when a round leaves it above this share of what it was.
_SETTLED_SHARE = 0.85
# The weights divide by δ, even for an empty plane.
_LEAST_DELTA = 1e-30


class Reweighted(Protocol):
    """The part of a run's saved state that the reweighting keeps up."""

    reweightings: int
    delta: Array | None


class Reweighting:
    """δ starts at the prior's scale of the image, and is multiplied by `shrink` in each round, down to a floor.

    There are as many rounds as were `asked` for. If that is None, they go on until δ is at its floor.
    """

    def __init__(self, regulariser: Regulariser, asked: int | None, progress: Reweighted, shrink: float) -> None:
        self._regulariser = regulariser
        self._asked = asked
        self._progress = progress
        self._shrink = shrink
        self.settling = False
        """Whether δ has reached its floor."""

    @property
    def finished(self) -> bool:
        if self._asked is None:
            return self.settling
        return self._progress.reweightings >= self._asked

    def resume(self, x: Array) -> None:
        """Restore the weights of a run that goes on from a saved state."""
        if self._progress.delta is not None and self._asked != 0:
            self._regulariser.reweight(x, self._progress.delta)

    def advance(self, x: Array, floor: Array | float) -> None:
        """Lower δ by one round, but not below `floor`, and reweight the prior at x."""
        progress = self._progress
        previous = self._regulariser.largest(x) if progress.delta is None else progress.delta
        delta = np.maximum(np.maximum(previous * self._shrink, floor), _LEAST_DELTA)
        if (delta >= _SETTLED_SHARE * previous).all():
            self.settling = True
        progress.delta = delta
        progress.reweightings += 1
        self._regulariser.reweight(x, delta)
