"""The proximal map of a problem's priors and constraints together."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.optim.solvers.problem import Problem, Term


class RegulariserProx:
    """argmin_x step·(Σ priors + Σ constraints)(x) + ½‖x − point‖², by dual forward-backward steps.

    This is DualFB in Algorithm 1 of Onose et al. (2016). With the last constraint taken directly:

        x = prox_last(point − Σ share_i L_i† d_i / s),   d_i ← (Id − prox)(d_i + L_i x),

    where s bounds Σ share_i L_i†L_i. The d_i carry over from call to call, so a few steps suffice.
    """

    def __init__(self, problem: Problem, steps: int = 4) -> None:
        self._problem = problem
        self._steps = steps
        *constraints, self._last_constraint = problem.constraints
        self._terms = [*problem.priors, *constraints]
        self._pull = np.zeros(problem.shape, np.float32)
        self._duals = {term: np.zeros_like(term.map(self._pull)) for term in self._terms}
        self._stiffness = float(problem.stiffness(self._terms).max()) or 1.0

    def __call__(self, point: Array, step: float) -> Array:
        def primal() -> Array:
            x = point - self._pull / self._stiffness
            planes = self._last_constraint.planes
            x[planes] = self._last_constraint.function.prox(x[planes], step)
            return x

        def ascend(term: Term) -> Array:
            term.function.ascend(self._duals[term], term.map(x), step * self._stiffness / term.share)
            return self._duals[term]

        for _ in range(self._steps):
            x = primal()
            self._pull = self._problem.back_project(self._terms, ascend)
        return primal()

    def rescale(self, factor: float) -> None:
        """Multiply the dual variables, as when the threshold changes."""
        for dual in (self._pull, *self._duals.values()):
            dual *= factor
