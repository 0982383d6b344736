"""What the constrained paths share: rounds of reweighting at a fixed noise bound."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from casapurify.core.arrays import Array, largest
from casapurify.imaging.method import Task
from casapurify.imaging.minor_cycle import note_round
from casapurify.imaging.paths.path import SolverPath, Stage
from casapurify.imaging.progress import CONVERGED, Solution
from casapurify.imaging.reports import Report
from casapurify.imaging.schedule import BoundedSchedule
from casapurify.imaging.state import Estimate
from casapurify.model.fit import Fit
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.priors.reweighting import Reweighting


def chi2_bound(freedom: float) -> float:
    """Two standard deviations above the mean of χ² (Carrillo et al. 2012)."""
    return freedom + 2 * math.sqrt(2 * freedom)


class Bounded(SolverPath[VisibilityTerm]):
    """minimise prior(x) subject to a bound on χ². `variance` is that of the noise which the bound stands for."""

    variance: float

    def __init__(self, estimate: Estimate[VisibilityTerm], task: Task, schedule: BoundedSchedule) -> None:
        super().__init__(estimate, task, schedule.most_rounds)
        self.schedule = schedule
        self.round_length = schedule.steps
        self._reweighting = Reweighting(self.regulariser, task.method.reweights, self.progress, schedule.delta_shrink)
        self._stage = Stage.WARMING_UP
        self._rounds_waited = 0

    @abstractmethod
    def delta_floor(self, x: Array) -> Array | float:
        """Where δ stops."""

    @abstractmethod
    def check_bound(self, image: Array) -> tuple[float, bool]:
        """χ², and whether the image is on or inside the bound to the solver's accuracy."""

    @abstractmethod
    def report(self, fit: Fit) -> Report:
        """The path's entries in the summary."""

    def finish(self, image: Array) -> Array:
        """What becomes of the image once it has converged."""
        return image

    def prepare(self, x: Array) -> None:
        is_slow = self.change < self.schedule.slow
        if self._stage is Stage.WARMING_UP:
            self._reweighting.resume(x)
        else:
            self._rounds_waited += 1
            if (is_slow or self._rounds_waited >= self.schedule.patience) and not self._reweighting.finished:
                self._reweighting.advance(x, self.delta_floor(x))
                self._rounds_waited = 0
            peak = largest(self.estimate.sky.image)
            if peak and self._stage is Stage.REWEIGHTING:
                self.solver.set_threshold(self.schedule.threshold_share * peak)
        self._stage = Stage.FROZEN if self._reweighting.finished and is_slow else Stage.REWEIGHTING

    def review(self, revised: bool) -> str | None:
        sky = self.estimate.sky
        chi2, is_within = self.check_bound(sky.image)
        note_round(self.estimate, self.change, chi2, self.estimate.data.freedom)
        # A few faint pixels beside the points can change by any share, and mean nothing.
        in_pixels = float(np.abs(sky.image[0]).sum())
        in_points = float(np.abs(sky.points.fluxes[0]).sum())
        self.change *= in_pixels / (in_pixels + in_points or 1)
        return self.reason_to_stop(self._stage is Stage.FROZEN and is_within and self.change < self.schedule.tolerance)

    def solution(self, stop: str) -> Solution:
        estimate = self.estimate
        if stop == CONVERGED:
            estimate.update(estimate.sky.with_image(self.finish(estimate.sky.image)), None)
        fit = estimate.measure()
        return Solution(sky=estimate.sky, fit=fit, variance=self.variance, stop=stop, report=self.report(fit))

    def against_bound(self, fit: Fit, bound: float) -> dict[str, Any]:
        """The fields of a `BoundedReport`, for this bound on χ²."""
        return {
            "bound": math.sqrt(bound * self.estimate.data.weight),
            "residual_over_bound": math.sqrt(max(fit.chi2, 0) / bound),
        }
