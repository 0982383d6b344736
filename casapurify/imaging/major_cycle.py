"""The major cycle: solve for the pixels, hand the exact residual to each step, until none changes anything."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

from casapurify.core.tile import Tile
from casapurify.imaging.method import Progress, Solution
from casapurify.imaging.path import STALLED
from casapurify.imaging.solve import Task
from casapurify.likelihood.likelihood import Fit, Likelihood, Nuisance
from casapurify.sky.model import Sky


class State:
    """What the next solve starts from. Steps change it."""

    def __init__(self, task: Task, likelihood: Likelihood, progress: Progress) -> None:
        self.task, self._likelihood, self.progress = task, likelihood, progress
        self.nuisance: Callable[[Likelihood, Sky], Nuisance | None] = lambda likelihood, sky: None
        """What is projected out of the pixels' problem."""
        # niter counts all the solves together.
        self._last_iteration = None if task.method.niter is None else progress.iterations + task.method.niter
        self._fit: Fit | None = None

    @property
    def sky(self) -> Sky:
        return self.progress.sky

    @property
    def likelihood(self) -> Likelihood:
        return self._likelihood.under(self.sky.spectra)

    @property
    def tile(self) -> Tile:
        """That of the sky's pixels and of the residual."""
        return self._likelihood.tile

    @property
    def is_empty(self) -> bool:
        return self.sky.is_empty_on(self.tile)

    @property
    def exhausted(self) -> bool:
        return self._last_iteration is not None and self.progress.iterations >= self._last_iteration

    def has_changed(self, solution: Solution) -> bool:
        """Whether a step has already acted on this solution."""
        return self.progress is not solution.progress

    def fit(self) -> Fit:
        """The exact fit of the sky to the data as both now stand."""
        self._fit = self._fit or self.likelihood.less(self.sky.points).fit(self.sky.pixels)
        return self._fit

    def use_sky(self, sky: Sky, fit: Fit | None) -> None:
        self.progress, self._fit = replace(self.progress, sky=sky, major_cycles=self.progress.major_cycles + 1), fit

    def start_afresh(self) -> None:
        """After a change to the whole residual."""
        self.progress = self.progress.unweighted()

    def use_data(self, likelihood: Likelihood) -> None:
        self._likelihood, self._fit = likelihood, None
        self.start_afresh()

    def solve(self) -> Solution:
        task, nuisance = self.task, self.nuisance(self.likelihood, self.sky)
        if self._last_iteration is not None and task.method.niter != 0:
            task = task.with_method(niter=self._last_iteration - self.progress.iterations)

        def first_fit() -> Fit:
            # The solve can then free it.
            fit, self._fit = self.fit(), None
            return nuisance.remove_from(fit, self.sky.pixels, True) if nuisance else fit

        solution = task.solve(replace(self.likelihood, nuisance=nuisance), self.progress, first_fit)
        self.progress, self._fit = solution.progress, None if nuisance else solution.fit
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
    state = State(task, likelihood, start)
    for step in steps:
        step.begin(state)
    solution = state.solve()
    while any([step.refine(state, solution) for step in steps]):  # noqa: C419 (every step has its turn)
        solution = state.solve()
    solution = replace(solution, progress=state.progress, fit=state.fit())
    if solution.converged and not all(step.settled for step in steps):
        return replace(solution, converged=False, stop=STALLED)
    return solution
