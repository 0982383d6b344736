"""The major cycle: solve for the pixels, hand the exact residual to each step, until none changes anything."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

from casapurify.imaging.method import Progress, Solution
from casapurify.imaging.path import STALLED
from casapurify.imaging.solve import Task
from casapurify.likelihood.likelihood import Likelihood


@dataclass(eq=False)
class State:
    """What the next solve starts from. Steps change it."""

    task: Task
    likelihood: Likelihood
    progress: Progress
    last_iteration: int | None
    """Where `niter` runs out, over all the solves together."""

    @property
    def exhausted(self) -> bool:
        return self.last_iteration is not None and self.progress.iterations >= self.last_iteration

    def solve(self) -> Solution:
        task = self.task
        if self.last_iteration is not None and task.method.niter != 0:
            task = task.with_method(niter=self.last_iteration - self.progress.iterations)
        solution = task.solve(self.likelihood, self.progress)
        self.progress = solution.progress
        return solution


class Step(ABC):
    """Something outside the convex problem that the exact residual can improve."""

    def begin(self, state: State) -> None:  # noqa: B027 (most steps have nothing to set up)
        """Before the first solve."""

    @abstractmethod
    def refine(self, state: State, solution: Solution) -> bool:
        """Whether it has changed the state, so that the pixels must be solved again."""

    @property
    def settled(self) -> bool:
        """False if it has given up with changes still to make."""
        return True


def run_major_cycle(task: Task, likelihood: Likelihood, start: Progress, steps: Sequence[Step]) -> Solution:
    niter = task.method.niter
    state = State(task, likelihood, start, None if niter is None else start.iterations + niter)
    for step in steps:
        step.begin(state)
    solution = state.solve()
    while any([step.refine(state, solution) for step in steps]):  # noqa: C419 (every step has its turn)
        solution = state.solve()
    if solution.converged and not all(step.settled for step in steps):
        return replace(solution, converged=False, stop=STALLED)
    return solution
