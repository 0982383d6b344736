"""The simultaneous-direction method of multipliers."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.optim.operators.operator import Identity
from casapurify.optim.operators.wavelets import Wavelet
from casapurify.optim.solvers.problem import Blocks, Term, for_each
from casapurify.optim.solvers.quadratic import conjugate_gradients
from casapurify.optim.solvers.solver import Duals, Solver

# Over-relaxation, which may be anything below two, speeds the splitting up.
RELAXATION = 1.6
# The most steps of conjugate gradients in one iteration, for data in blocks.
_BLOCK_CG_STEPS = 10


class SDMM(Solver):
    """Algorithm 1 of Carrillo et al. (2014), over-relaxed. With threshold γ, for each term i:

        r_i = prox_{γ g_i / share_i}(L_i x + z_i),   z_i += L_i x − r_i,
        x = argmin γ·data(x) + ½ Σ share_i ‖L_i x − r_i + z_i‖².

    Only r_i + z_i is stored. In the last step L†L is replaced by its bound ‖L‖², which changes nothing
    for a tight frame and linearises the step for other priors. Data in `Blocks` are one more split
    term, and the last step is then a linear system for conjugate gradients. The data do not touch
    auxiliary planes, so a constraint on those alone is met exactly in the last step.
    """

    def _prepare(self) -> None:
        problem = self.problem
        is_auxiliary = np.arange(problem.shape[0]) >= problem.planes
        self._auxiliary_constraints = [term for term in problem.constraints if is_auxiliary[term.planes].all()]
        self._terms = [
            term for term in (*problem.priors, *problem.constraints) if term not in self._auxiliary_constraints
        ]
        self._states = {term: term.map(self.x).copy() for term in self._terms}
        self._stiffness = problem.stiffness(self._terms)
        if isinstance(problem.data, Blocks):
            self._data_state = problem.data.operator.forward(self.x[: problem.planes])

    def step(self) -> None:
        problem = self.problem
        data = problem.data
        change = problem.back_project(self._terms, self._reflect)
        change /= self._stiffness
        step = problem.threshold / float(self._stiffness[0, 0, 0])
        image = self.x[: problem.planes]
        if isinstance(data, Blocks):
            shift = 1 / (data.weight * step)
            pull = data.balls.reflect(self._data_state, data.operator.forward(image), RELAXATION, step)
            right = data.operator.adjoint(pull) + np.float32(shift) * change[: problem.planes]
            change[: problem.planes], _ = conjugate_gradients(data.normal, shift, right, _BLOCK_CG_STEPS)
            self.x += change
        else:
            self.x += change
            image[:] = data.prox(image, step)
        for term in self._auxiliary_constraints:
            self.x[term.planes] = term.function.prox(self.x[term.planes], step)

    def move(self, change: Array) -> None:
        super().move(change)
        change_of_x = np.zeros_like(self.x)
        change_of_x[: len(change)] = change
        for term, state in self._states.items():
            state += term.map(change_of_x)

    def duals(self) -> Duals:
        start = np.zeros_like(self.x)
        start[: self.problem.planes] = self.image
        terms = [(term.operator, state - term.map(start)) for term, state in self._states.items()]
        return Duals(self.x - start, self.problem.threshold, terms)

    def take_over(self, duals: Duals, place: Window) -> None:
        has_same_shape = duals.offset.shape == self.x.shape
        # Only an orthonormal basis has duals that can be moved to a larger image as images.
        is_orthonormal = all(isinstance(term.operator, Wavelet | Identity) for term in self._terms)
        if not (has_same_shape or is_orthonormal):
            return
        self.x[:, *place] += duals.offset
        self.problem.threshold = duals.threshold
        for (term, state), (operator, dual) in zip(self._states.items(), duals.terms, strict=True):
            if not has_same_shape:
                image = np.zeros_like(self.x[term.planes])
                image[:, *place] = operator.adjoint(dual)
                dual = term.operator.forward(image)
            state += dual

    @property
    def image(self) -> Array:
        # The constraint's split copy of x has exact zeros where x itself only hovers about zero.
        return self.problem.project(self._split_copy(self.problem.constraints[0])[: self.problem.planes])

    def _reflect(self, term: Term) -> Array:
        step = self.problem.threshold / term.share
        return term.function.reflect(self._states[term], term.map(self.x), RELAXATION, step)

    def _split_copy(self, term: Term) -> Array:
        """Return r, the term's copy of Lx."""
        return term.function.prox(self._states[term], self.problem.threshold / term.share)

    def _rescale_duals(self, factor: float) -> None:
        def rescale(term: Term) -> None:
            state = self._states[term]
            split_copy = self._split_copy(term)
            state -= split_copy
            state *= np.float32(factor)
            state += split_copy

        for_each(rescale, self._terms, self.x.shape, self.problem.nthreads)
