"""What the constrained paths share: rounds of reweighting at a fixed noise bound."""

from abc import abstractmethod

import numpy as np

from casapurify.core.arrays import Array
from casapurify.imaging.path import Path
from casapurify.likelihood.likelihood import Fit
from casapurify.priors.reweighting import Reweighting
from casapurify.solvers.solver import Solver

DELTA_SHRINK = 0.3
ROUNDS_AT_FLOOR = 1
# A round that changes the model by less than this has converged; ten times it is enough to reweight.
TOLERANCE = 5e-3


class Bounded(Path):
    """minimise prior(x) subject to a bound on χ²."""

    threshold_share: float
    """The splitting's threshold as a share of the model's peak."""

    _reweighting: Reweighting | None = None
    _change = 1.0
    _waited = 0
    _frozen = False

    @abstractmethod
    def delta_floor(self, x: Array) -> Array | float:
        """Where δ stops."""

    @abstractmethod
    def measure(self, model: Array) -> tuple[float, bool]:
        """χ², and whether the model is on or inside the bound to the solver's accuracy."""

    def prepare(self, solver: Solver, x: Array) -> None:
        if self._reweighting is None:
            self._reweighting = Reweighting(self.regulariser, self.method.reweights, self.progress, DELTA_SHRINK)
            self._reweighting.resume(x)
        else:
            self._waited += 1
            ripe = self._change < 10 * TOLERANCE or self._waited >= 4
            if ripe and not self._reweighting.finished(ROUNDS_AT_FLOOR):
                self._reweighting.advance(x, self.delta_floor(x))
                self._waited = 0
            peak = float(np.abs(self.progress.model).max())
            if peak and not self._frozen:
                solver.set_threshold(self.threshold_share * peak)
        self._frozen = self._reweighting.finished(ROUNDS_AT_FLOOR) and self._change < 10 * TOLERANCE

    def bound_report(self, fit: Fit, bound: float) -> dict[str, float]:
        """The bound ε, in the units of the file's weights, and the residual's norm over it."""
        return {
            "bound": float(np.sqrt(bound * self.likelihood.statistics.weight)),
            "residual_over_bound": float(np.sqrt(max(fit.chi2, 0) / bound)),
        }

    def review(self, model: Array, change: float) -> tuple[float, bool]:
        self._change = change
        chi2, within = self.measure(model)
        return chi2, self._frozen and within and change < TOLERANCE
