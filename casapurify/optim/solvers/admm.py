"""ADMM with dual forward-backward steps."""

import numpy as np

from casapurify.optim.operators.operator import Identity, largest_eigenvalue
from casapurify.optim.proximal.function import Function
from casapurify.optim.solvers.dual_forward_backward import RegulariserProx
from casapurify.optim.solvers.problem import Blocks, SampledOperator
from casapurify.optim.solvers.solver import Solver

# The step of the multiplier, which must be below one for the linearised method to converge.
_ASCENT = 0.9


class ADMM(Solver):
    """Algorithm 1 of Onose et al. (2016). With threshold γ and the data as f(Φx):

        r = prox_f(Φx + s),   s += 0.9·(Φx − r),   x ← prox_{γ·regulariser}(x − Φ†(Φx − r + s)/‖Φ‖²).

    The signs in the last step follow from the augmented Lagrangian; the paper's step 10 misprints
    them. For data that are a function of the image, Φ is the identity.
    """

    pace = 3
    _operator: SampledOperator | Identity
    _function: Function

    def _prepare(self) -> None:
        data = self.problem.data
        image = self.x[: self.problem.planes]
        self._regulariser_prox = RegulariserProx(self.problem)
        if isinstance(data, Blocks):
            self._operator = data.operator
            self._function = data.balls
            self._squared_norm = largest_eigenvalue(data.normal.forward, image.shape)
        else:
            self._operator = Identity()
            self._function = data
            self._squared_norm = 1.0
        self._multiplier = np.zeros_like(self._operator.forward(image))

    def step(self) -> None:
        planes = self.problem.planes
        threshold = self.problem.threshold
        mapped = self._operator.forward(self.x[:planes])
        gap = mapped - self._function.prox(mapped + self._multiplier, threshold)
        self._multiplier += _ASCENT * gap
        self.x[:planes] -= self._operator.adjoint(gap + self._multiplier) / self._squared_norm
        self.x = self._regulariser_prox(self.x, threshold)

    def _rescale_duals(self, factor: float) -> None:
        self._multiplier *= factor
        self._regulariser_prox.rescale(factor)
