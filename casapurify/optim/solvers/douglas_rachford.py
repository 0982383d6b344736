"""Douglas–Rachford splitting."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.optim.operators.operator import largest_eigenvalue
from casapurify.optim.solvers.dual_forward_backward import RegulariserProx
from casapurify.optim.solvers.problem import Blocks
from casapurify.optim.solvers.solver import Solver

# The steps of each projection onto blocks. So few are enough because each goes on from the last.
_PROJECTION_STEPS = 6


class DouglasRachford(Solver):
    """The solver of Carrillo et al. (2012), after Combettes & Pesquet (2007). With threshold γ:

        x = prox_{γ·regulariser}(t),   t += prox_{γ·data}(2x − t) − x.

    The projection onto `Blocks` has no closed form; it takes warm-started dual forward-backward steps.
    """

    pace = 2

    def _prepare(self) -> None:
        data = self.problem.data
        self._regulariser_prox = RegulariserProx(self.problem)
        self._governing = self.x.copy()  # The governing sequence t.
        if isinstance(data, Blocks):
            self._pull = np.zeros_like(self.x[: self.problem.planes])
            self._duals = np.zeros_like(data.balls.centre)
            self._squared_norm = largest_eigenvalue(data.normal.forward, self._pull.shape)

    def move(self, change: Array) -> None:
        super().move(change)
        self._governing[: len(change)] += change

    def step(self) -> None:
        planes = self.problem.planes
        reflected = 2 * self.x - self._governing
        reflected[:planes] = self._data_prox(reflected[:planes])
        self._governing += reflected - self.x
        self.x = self._regulariser_prox(self._governing, self.problem.threshold)

    def _data_prox(self, image: Array) -> Array:
        data = self.problem.data
        if not isinstance(data, Blocks):
            return data.prox(image, self.problem.threshold)
        for _ in range(_PROJECTION_STEPS):
            data.balls.ascend(self._duals, data.operator.forward(image - self._pull), 1.0)
            self._pull = data.operator.adjoint(self._duals) / self._squared_norm
        return image - self._pull

    def _rescale_duals(self, factor: float) -> None:
        self._governing = self.x + np.float32(factor) * (self._governing - self.x)
        self._regulariser_prox.rescale(factor)
        if isinstance(self.problem.data, Blocks):
            self._duals *= factor
            self._pull *= factor
