"""The forward-backward primal-dual algorithm, and its randomised form."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.optim.operators.operator import largest_eigenvalue
from casapurify.optim.solvers.problem import Blocks, Term
from casapurify.optim.solvers.quadratic import Quadratic
from casapurify.optim.solvers.solver import Solver

# The step τ as a share of the bound that it must stay below.
_STEP_SHARE = 0.98


class PrimalDual(Solver):
    """Algorithm 2 of Onose et al. (2016) and Algorithms 1 and 3 of Birdi et al. (2018).

    With threshold γ and x̄ = 2x − x_previous:

        z_i ← (Id − prox_{γ g_i / share_i})(z_i + L_i x̄),
        x ← prox_last(x − τ(γ∇data(x) + Σ share_i L_i† z_i)),   1/τ > Σ share_i‖L_i‖² + γ·Lip(∇data)/2.

    The last constraint is taken in the primal step. A data term with no gradient is one more dual
    term, and `Blocks` have the share 1/‖Φ‖².
    """

    pace = 5

    def _prepare(self) -> None:
        problem = self.problem
        data = problem.data
        *constraints, self._last_constraint = problem.constraints
        self._terms = [*problem.priors, *constraints]
        image = self.x[: problem.planes]
        if isinstance(data, Blocks | Quadratic):
            self._data_squared_norm = largest_eigenvalue(data.normal.forward, image.shape)
        else:
            self._terms.append(Term(data, slice(problem.planes)))
        if isinstance(data, Blocks):
            self._block_duals = np.zeros_like(data.balls.centre)
            self._block_pull = np.zeros_like(image)
        self._duals = {term: np.zeros_like(term.map(self.x)) for term in self._terms}
        self._stiffness = float(problem.stiffness(self._terms).max())
        self._extrapolated = self.x.copy()

    def step(self) -> None:
        problem = self.problem
        data = problem.data
        planes = problem.planes
        pull = problem.back_project(self._terms, self._ascend)
        stiffness = self._stiffness
        if isinstance(data, Blocks):
            self._ascend_blocks(data)
            pull[:planes] += self._block_pull / self._data_squared_norm
            stiffness += 1
        elif isinstance(data, Quadratic):
            pull[:planes] += problem.threshold * data.gradient(self.x[:planes])
            stiffness += problem.threshold * data.weight * self._data_squared_norm / 2
        length = _STEP_SHARE / stiffness
        moved = self.x - length * pull
        constraint = self._last_constraint
        moved[constraint.planes] = constraint.function.prox(moved[constraint.planes], length * problem.threshold)
        self._extrapolated = 2 * moved - self.x
        self.x = moved

    def _ascend(self, term: Term) -> Array:
        term.function.ascend(self._duals[term], term.map(self._extrapolated), self.problem.threshold / term.share)
        return self._duals[term]

    def _ascend_blocks(self, data: Blocks) -> None:
        data.balls.ascend(self._block_duals, data.operator.forward(self._extrapolated[: self.problem.planes]), 1.0)
        self._block_pull = data.operator.adjoint(self._block_duals)

    def _rescale_duals(self, factor: float) -> None:
        for dual in self._duals.values():
            dual *= factor
        if isinstance(self.problem.data, Blocks):
            self._block_duals *= factor
            self._block_pull *= factor


class RandomisedPrimalDual(PrimalDual):
    """Primal-dual in which each step updates each block of data with probability one half.

    The other blocks keep their dual variables and are neither degridded nor gridded.
    """

    pace = 10
    probability = 0.5

    def _prepare(self) -> None:
        if not isinstance(self.problem.data, Blocks):
            raise TypeError("The randomised solver draws among blocks: give the data as Blocks.")
        super()._prepare()
        self._random = np.random.default_rng(self.problem.data.seed)

    def _ascend_blocks(self, data: Blocks) -> None:
        is_drawn = self._random.random(len(data.balls.radii)) < self.probability
        keep = is_drawn[data.balls.labels]
        operator = data.operator.restricted(keep)
        duals = self._block_duals.copy()
        data.balls.ascend(duals, operator.forward(self._extrapolated[: self.problem.planes]), 1.0)
        change = (duals - self._block_duals) * keep
        self._block_duals += change
        self._block_pull += operator.adjoint(change)
