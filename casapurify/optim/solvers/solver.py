"""What every solver offers, and the loop that drives one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.optim.operators.operator import Transform
from casapurify.optim.solvers.problem import Problem


@dataclass(frozen=True, eq=False)
class Duals:
    """What a solver has found besides its image, apart from its problem, so that it is small and can be sent."""

    offset: Array  # x less the image
    threshold: float
    terms: list[tuple[Transform, Array]]


class Solver(ABC):
    """State and a `step`. The problem's weights and data term may change between steps."""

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
        """One iteration."""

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
        """None for a solver that may as well start cold."""
        return None

    def take_over(self, duals: Duals, place: Window) -> None:
        """Go on with the `duals` of one like this, which solved nearly the same problem in a `place` of x."""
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
    """Take up to `limit` steps; True if the last ten moved x by under `tolerance` of its norm a step."""
    before = solver.x.copy()
    for count in range(1, limit + 1):
        solver.step()
        solver.iterations += 1
        if callback:
            callback(solver)
        if tolerance and count % 10 == 0:
            if np.linalg.norm(solver.x - before) < 10 * tolerance * np.linalg.norm(solver.x):
                return True
            before = solver.x.copy()
    return False
