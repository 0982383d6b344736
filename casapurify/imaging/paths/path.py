"""A minor cycle that hands one convex problem to one solver."""

from abc import abstractmethod
from enum import Enum, auto
from typing import Generic

import numpy as np

from casapurify.core.arrays import Array
from casapurify.errors import SolverError
from casapurify.imaging.method import Task
from casapurify.imaging.minor_cycle import MinorCycle, relative_change
from casapurify.imaging.progress import CONVERGED, ITERATION_LIMIT, STALLED, Observer, Progress
from casapurify.imaging.state import Data, Estimate
from casapurify.optim.solvers.problem import Problem
from casapurify.optim.solvers.registry import SOLVERS
from casapurify.optim.solvers.solver import Solver, iterate

# Each reweighting that the user asks for may take this many rounds more.
_ROUNDS_A_REWEIGHTING = 10


class Stage(Enum):
    WARMING_UP = auto()
    """The model is too rough to take the prior's weights from."""
    REWEIGHTING = auto()
    FROZEN = auto()
    """The problem no longer changes, so it may converge."""


class SolverPath(MinorCycle, Generic[Data]):
    """A subclass poses its problem and passes it to `start`. It may change that problem before each round."""

    solver: Solver
    round_length: int
    """In iterations of SDMM; slower solvers take their `pace` times as many."""

    def __init__(self, estimate: Estimate[Data], task: Task, most_rounds: int) -> None:
        self.estimate = estimate
        self.method = task.method
        self.regulariser = task.regulariser(estimate.sky, estimate.data.nthreads)
        self.change = 1.0
        """Of the model in the last round, as a share of it."""
        self._stokes_planes = len(task.stokes)
        self._rounds_left = most_rounds + _ROUNDS_A_REWEIGHTING * (task.method.reweights or 0)
        self._was_whole_round = True

    @property
    def progress(self) -> Progress:
        return self.estimate.progress

    def start(self, problem: Problem) -> None:
        self.solver = SOLVERS[self.method.solver](problem, self.estimate.sky.image)

    @abstractmethod
    def prepare(self, x: Array) -> None:
        """Set the weights and the threshold for the next round. `x` is the model and any auxiliary planes."""

    def iterate(self, observer: Observer) -> None:
        solver, before = self.solver, self.estimate.sky.image
        self.prepare(np.concatenate([before, solver.x[len(before) :]]))
        whole_round = self.round_length * solver.pace
        iterations = int(min(whole_round, self.estimate.iterations_left))
        iterate(solver, iterations, callback=lambda _: observer.stepped(1))
        image = solver.image
        if not np.isfinite(image).all():
            raise SolverError(
                f"The solver {self.method.solver!r} diverged. Check the data for wild values, or try another."
            )
        self.change = relative_change(before[: self._stokes_planes], image[: self._stokes_planes])
        self.estimate.update(self.estimate.sky.with_image(image), None)
        self.progress.rounds += 1
        self.progress.iterations += iterations
        self._rounds_left -= 1
        self._was_whole_round = iterations == whole_round

    def reason_to_stop(self, converged: bool) -> str | None:
        # A round that was cut short changes little for that reason alone.
        if converged and self._was_whole_round:
            return CONVERGED
        if self.estimate.iterations_left <= 0:
            return ITERATION_LIMIT
        return None if self._rounds_left else STALLED
