"""Constraints that hold in each pixel, with a support and a charge on flux."""

from abc import abstractmethod

import numpy as np

from casapurify.core.arrays import Array
from casapurify.optim.proximal.function import Function


class Pixelwise(Function):
    """g(x) = ι_C(x) + Σ_pixels charge · flux(x), with x = 0 outside `support`.

    x has shape (plane, y, x); `charge` (zero until set) and the boolean `support` have shape (y, x).
    """

    def __init__(self, support: Array | None = None) -> None:
        self.support = support
        self.charge: Array | float = 0.0

    @abstractmethod
    def _shrink(self, point: Array, cost: Array | float) -> Array:
        """Return the proximal map without the support, at `cost` for each unit of flux."""

    def prox(self, point: Array, step: float) -> Array:
        result = self._shrink(point, step * self.charge)
        if self.support is not None:
            result *= self.support
        return result


class Positive(Pixelwise):
    """The first plane is not negative, and is the flux. Further planes are charged their absolute value."""

    def _shrink(self, point: Array, cost: Array | float) -> Array:
        result = np.empty_like(point)
        np.maximum(point[0] - cost, 0, out=result[0])
        result[1:] = point[1:] - np.clip(point[1:], -cost, cost)
        return result


class Signed(Pixelwise):
    """A pixel may have either sign, and its flux is its absolute value."""

    def _shrink(self, point: Array, cost: Array | float) -> Array:
        return point - np.clip(point, -cost, cost)
