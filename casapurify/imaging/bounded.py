"""What the constrained paths share: rounds of reweighting at a fixed noise bound."""

from abc import abstractmethod

import numpy as np

from casapurify.core.arrays import Array
from casapurify.imaging.method import Method, Progress
from casapurify.imaging.path import Path
from casapurify.imaging.schedule import BoundedSchedule, Stage
from casapurify.likelihood.likelihood import Fit, Likelihood
from casapurify.optim.solvers.solver import Solver
from casapurify.priors.regulariser import Regulariser
from casapurify.priors.reweighting import Reweighting


class Bounded(Path):
    """minimise prior(x) subject to a bound on χ²."""

    schedule: BoundedSchedule

    def __init__(self, likelihood: Likelihood, regulariser: Regulariser, method: Method, progress: Progress) -> None:
        super().__init__(likelihood, regulariser, method, progress)
        self.steps, self.most_rounds = self.schedule.steps, self.schedule.most_rounds
        self._reweighting = Reweighting(regulariser, method.reweights, progress, self.schedule.delta_shrink)
        self._stage, self._change, self._waited = Stage.WARMING_UP, 1.0, 0

    @abstractmethod
    def delta_floor(self, x: Array) -> Array | float:
        """Where δ stops."""

    @abstractmethod
    def measure(self, model: Array) -> tuple[float, bool]:
        """χ², and whether the model is on or inside the bound to the solver's accuracy."""

    def prepare(self, solver: Solver, x: Array) -> None:
        schedule, slow = self.schedule, self._change < self.schedule.slow
        if self._stage is Stage.WARMING_UP:
            self._reweighting.resume(x)
        else:
            self._waited += 1
            if (slow or self._waited >= schedule.patience) and not self._reweighting.finished:
                self._reweighting.advance(x, self.delta_floor(x))
                self._waited = 0
            peak = float(np.abs(self.progress.pixels).max())
            if peak and self._stage is Stage.REWEIGHTING:
                solver.set_threshold(schedule.threshold_share * peak)
        self._stage = Stage.FROZEN if self._reweighting.finished and slow else Stage.REWEIGHTING

    def against_bound(self, fit: Fit, bound: float) -> tuple[float, float]:
        """The bound ε, in the units of the file's weights, and the residual's norm over it."""
        return float(np.sqrt(bound * self.likelihood.weight)), float(np.sqrt(max(fit.chi2, 0) / bound))

    def review(self, model: Array, change: float) -> tuple[float, bool]:
        # A few faint pixels beside the points can change by any share, and mean nothing.
        pixels, points = float(np.abs(model[0]).sum()), float(np.abs(self.progress.sky.points.fluxes[0]).sum())
        self._change = change = change * pixels / (pixels + points or 1)
        chi2, within = self.measure(model)
        return chi2, self._stage is Stage.FROZEN and within and change < self.schedule.tolerance
