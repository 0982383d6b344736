"""A way to pose the problem, and the loop of rounds that all of them share."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.errors import SolverError
from casapurify.imaging.method import Method, Observer, Progress, Solution
from casapurify.imaging.reports import Report
from casapurify.likelihood.likelihood import Fit, Likelihood
from casapurify.optim.solvers.problem import Problem
from casapurify.optim.solvers.quadratic import dot
from casapurify.optim.solvers.registry import SOLVERS
from casapurify.optim.solvers.solver import Duals, Solver, iterate
from casapurify.priors.regulariser import Regulariser

CONVERGED, ITERATION_LIMIT, STALLED = "converged", "iteration limit", "no further convergence"


class Path(ABC):
    """A round is `prepare`, some iterations, and `review`."""

    problem: Problem
    solver: Solver
    variance: float
    steps: int
    """SDMM iterations in a round; slower solvers take their `pace` times as many."""
    most_rounds: int

    def __init__(self, likelihood: Likelihood, regulariser: Regulariser, method: Method, progress: Progress) -> None:
        self.likelihood, self.regulariser, self.method, self.progress = likelihood, regulariser, method, progress

    @abstractmethod
    def prepare(self, solver: Solver, x: Array) -> None:
        """Set the weights and the threshold for the next round. `x` is the model and any auxiliary planes."""

    @abstractmethod
    def review(self, model: Array, change: float) -> tuple[float, bool]:
        """χ² of the round's model, and whether the run has converged. `change` is relative."""

    def finish(self, model: Array) -> Array:
        """What becomes of the model once it has converged."""
        return model

    def final_fit(self, model: Array) -> Fit:
        return self.major_cycle(model)

    @abstractmethod
    def report(self, fit: Fit) -> Report:
        """The path's entries in the summary."""

    def major_cycle(self, model: Array) -> Fit:
        self.progress.major_cycles += 1
        return self.likelihood.fit(model)

    def run(self, stokes: str, observer: Observer) -> Solution:
        self.begin()
        while True:
            self.take_round(stokes, observer)
            if solution := self.conclude_round(stokes, observer):
                return solution

    def begin(self, earlier: tuple[Duals, Window] | None = None) -> None:
        """An `earlier` solver's work goes on."""
        self.solver = SOLVERS[self.method.solver](self.problem, self.progress.pixels)
        self._rounds_left = self.most_rounds + 10 * (self.method.reweights or 0)
        self._allowed = np.inf if self.method.niter is None else self.method.niter
        if earlier:
            self.solver.take_over(*earlier)

    def take_round(self, stokes: str, observer: Observer) -> None:
        """Up to its model, which is left in `progress`."""
        progress, solver = self.progress, self.solver
        self.prepare(solver, np.concatenate([progress.pixels, solver.x[len(progress.pixels) :]]))
        steps = int(min(self.steps * solver.pace, self._allowed - solver.iterations))
        iterate(solver, steps, callback=lambda _: observer.stepped(1))
        model = self.likelihood.ranks.agree(solver.image)
        if not np.isfinite(model).all():
            raise SolverError(
                f"The solver {self.method.solver!r} diverged. Check the data for wild values, or try another."
            )
        self._last_round = steps, relative_size((model - progress.pixels)[: len(stokes)], model[: len(stokes)])
        progress.sky, progress.rounds = replace(progress.sky, pixels=model), progress.rounds + 1
        progress.iterations += steps
        self._rounds_left -= 1

    def conclude_round(self, stokes: str, observer: Observer) -> Solution | None:
        """None if another is due."""
        progress, likelihood, (steps, change) = self.progress, self.likelihood, self._last_round
        chi2, converged = self.review(progress.pixels, change)
        progress.note_round(likelihood, change, chi2)
        observer.finished_round(stokes, replace(progress), likelihood.tile)
        if likelihood.ranks.agree(converged) and steps == self.steps * self.solver.pace:
            stop, progress.sky = CONVERGED, replace(progress.sky, pixels=self.finish(progress.pixels))
        elif self.solver.iterations >= self._allowed:
            stop = ITERATION_LIMIT
        elif not self._rounds_left:
            stop = STALLED
        else:
            return None
        fit = self.final_fit(progress.pixels)
        return Solution(progress, fit, self.variance, stop == CONVERGED, stop, self.report(fit))


def relative_size(difference: Array, reference: Array) -> float:
    moved = dot(difference, difference)
    return float(np.sqrt(moved / max(dot(reference, reference), moved))) if moved else 0.0


def chi2_bound(freedom: float) -> float:
    """Two standard deviations above the mean of χ² (Carrillo et al. 2012)."""
    return freedom + 2 * np.sqrt(2 * freedom)
