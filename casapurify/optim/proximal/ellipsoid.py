"""The noise ellipsoid of a measurement of low rank."""

from collections.abc import Callable

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel
from casapurify.optim.proximal.function import Function

# Newton's method stops when the misfit is within this share of the bound.
_TOLERANCE = 1e-9
# It takes far fewer steps than this, unless the bound cannot be met.
_MOST_STEPS = 200


class Ellipsoid(Function):
    """The indicator of ‖Λ^½ Uᵀx − centre‖² ≤ bound, where U has orthonormal columns.

    `analyse` is Uᵀ, `synthesise` is U and `eigenvalues` is the diagonal of Λ. With
    e = Λ^½ Uᵀv − centre, the projection of v is v − U μΛ^½ e / (1 + μΛ) for the one μ ≥ 0 that
    puts it on the surface. A finite `weight` softens the indicator to ½·weight·max(misfit − bound, 0),
    which caps μ at step·weight.
    """

    def __init__(
        self,
        analyse: Callable[[Array], Array],
        synthesise: Callable[[Array], Array],
        eigenvalues: Array,
        centre: Array,
        bound: float,
    ) -> None:
        self._analyse = analyse
        self._synthesise = synthesise
        self._eigenvalues = eigenvalues
        self._roots = np.sqrt(eigenvalues)
        self.centre = centre
        self.bound = bound
        self.weight = np.inf

    def misfit(self, point: Array) -> float:
        """Return ‖Λ^½ Uᵀx − centre‖²."""
        return float(np.sum((self._roots * self._analyse(point) - self.centre) ** 2))

    def prox(self, point: Array, step: float) -> Array:
        error = self._roots * self._analyse(point) - self.centre
        multiplier = min(_multiplier(error, self._eigenvalues, float(self.bound)), step * self.weight)
        move = multiplier * self._roots * error / (1 + multiplier * self._eigenvalues)
        return point - self._synthesise(move).astype(point.dtype, copy=False)


@kernel
def _multiplier(error: Array, eigenvalues: Array, bound: float) -> float:
    """Solve Σ (e / (1 + μΛ))² = bound for μ, by Newton's method on the reciprocal norm.

    That function is concave in μ, so the steps rise to the root from zero (Moré & Sorensen 1983).
    """
    multiplier = 0.0
    for _ in range(_MOST_STEPS):
        misfit = 0.0
        slope = 0.0
        for i in range(error.size):
            shrink = 1 / (1 + multiplier * eigenvalues[i])
            square = (error[i] * shrink) ** 2
            misfit += square
            slope += square * shrink * eigenvalues[i]
        if misfit <= bound * (1 + _TOLERANCE):
            break
        multiplier += (np.sqrt(misfit / bound) - 1) * misfit / slope
    return multiplier
