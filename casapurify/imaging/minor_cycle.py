"""The part of the major cycle that changes the pixels."""

import math
from abc import ABC, abstractmethod

from casapurify.core.arrays import Array
from casapurify.imaging.progress import Observer, Solution
from casapurify.imaging.state import Estimate
from casapurify.imaging.step import Round
from casapurify.model.data_term import DataTerm
from casapurify.optim.solvers.quadratic import dot


class MinorCycle(ABC):
    """It works on an `Estimate` in rounds. A round is `iterate`, `update_fit`, the steps' turn, and `review`."""

    @abstractmethod
    def iterate(self, observer: Observer) -> None:
        """Take some iterations, and leave the new pixels in the estimate."""

    def update_fit(self) -> None:  # noqa: B027 (a cycle may have done this already, or have no need of it)
        """Foresee the fit of the new pixels, or make a pass over the data if that is due."""

    @property
    def last_round(self) -> Round | None:
        """None if steps must leave the sky alone until the solve has ended."""
        return None

    @abstractmethod
    def review(self, revised: bool) -> str | None:
        """Why the solve ends here, or None if another round is due. `revised` is what the steps have answered."""

    @abstractmethod
    def solution(self, stop: str) -> Solution:
        """Called once, after the last round."""


def note_round(estimate: Estimate[DataTerm], change: float, chi2: float, freedom: float) -> None:
    """Add a round to the run's history. `change` is that of the model, as a share of it."""
    estimate.progress.history.append(
        {
            "iteration": estimate.progress.iterations,
            "change": change,
            "flux": estimate.sky.flux(estimate.data.grid),
            "chi2_reduced": chi2 * estimate.data.weight / max(freedom, 1),
        }
    )


def relative_change(before: Array, after: Array) -> float:
    """‖after − before‖ / ‖after‖, but at most one."""
    move = after - before
    moved = dot(move, move)
    return math.sqrt(moved / max(dot(after, after), moved)) if moved else 0.0
