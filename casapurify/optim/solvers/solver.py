"""What every solver offers, and the loop that drives one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.optim.operators.operator import Transform
from casapurify.optim.solvers.problem import Problem

# Convergence is judged on the change over this many steps, which evens out their ringing.
_STEPS_PER_CHECK = 10


@dataclass(frozen=True, eq=False)
class Duals:
    """What a solver has found besides its image. It holds nothing of the data, so it is small and can be pickled."""

    offset: Array
    """The solver's x, less its image."""
    threshold: float
    terms: list[tuple[Transform, Array]]
    """The transform of each term, and its dual variable."""


class Solver(ABC):
    """A solver is its state and a `step`. The problem's weights and data term may change between steps."""

    pace: int = 1
    """Roughly how many of its steps gain what one of SDMM's does."""

    def __init__(self, problem: Problem, start: Array | None = None) -> None:
        self.problem = problem
        self.x: Array = np.zeros(problem.shape, np.float32)
        if start is not None:
            self.x[: problem.planes] = start
        self.iterations = 0
        self._prepare()

    @abstractmethod
    def _prepare(self) -> None:
        """Make the state that goes with the start in `x`."""

    @abstractmethod
    def step(self) -> None:
        """Make one iteration."""

    @abstractmethod
    def _rescale_duals(self, factor: float) -> None:
        """Multiply the dual variables, which are stored times the threshold."""

    def set_threshold(self, threshold: float) -> None:
        """Change the splitting's threshold and keep the progress made."""
        if threshold != self.problem.threshold:
            self._rescale_duals(threshold / self.problem.threshold)
        self.problem.threshold = threshold

    def move(self, change: Array) -> None:
        """Add to the image, and keep the dual variables."""
        self.x[: self.problem.planes] += change

    def duals(self) -> Duals | None:
        """Return what `take_over` needs, or None for a solver that may as well start afresh."""
        return None

    def take_over(self, duals: Duals, place: Window) -> None:
        """Go on from the `duals` of a solver of this kind, which solved nearly the same problem in a `place` of x."""
        raise NotImplementedError

    @property
    def image(self) -> Array:
        """The current estimate, which meets the constraints exactly."""
        return self.problem.project(self.x[: self.problem.planes])


def iterate(
    solver: Solver,
    limit: int,
    tolerance: float = 0.0,
    callback: Callable[[Solver], None] | None = None,
) -> bool:
    """Take up to `limit` steps, with a call of `callback` after each.

    Stops and returns True once ten steps have moved x by less than `tolerance` times its norm for each step.
    """
    before = solver.x.copy()
    for count in range(1, limit + 1):
        solver.step()
        solver.iterations += 1
        if callback:
            callback(solver)
        if tolerance and count % _STEPS_PER_CHECK == 0:
            if np.linalg.norm(solver.x - before) < _STEPS_PER_CHECK * tolerance * np.linalg.norm(solver.x):
                return True
            before = solver.x.copy()
    return False
