"""A cone whose height bounds a weighted sum of the lengths of several vectors."""

from typing import NamedTuple

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel
from casapurify.optim.proximal.cone import Cone
from casapurify.optim.proximal.function import Function


class Groups(NamedTuple):
    """The planes after the first, in runs of these `sizes`, and a weight for each run."""

    sizes: Array
    weights: Array


class GroupCone(Cone):
    """x[0] ≥ Σ_g weight_g·‖x[group g]‖₂ in each pixel. The flux is x[0]."""

    def __init__(self, groups: Groups, support: Array | None = None) -> None:
        super().__init__(support)
        self._group_of = np.repeat(np.arange(len(groups.sizes)), groups.sizes)
        self._weights = groups.weights

    def _shrink(self, point: Array, cost: Array | float) -> Array:
        result = point.copy()
        result[0] -= cost
        _project(result, self._group_of, self._weights.astype(result.dtype))
        return result

    reflect = Function.reflect


@kernel
def _project(image: Array, group_of: Array, weights: Array) -> None:
    """Raise x[0] by μ and shorten each group by μ·weight, in place, for the least μ ≥ 0 that meets the bound.

    The excess over the bound is convex and piecewise linear in μ, so Newton's method ends within a step for each piece.
    """
    planes, ny, nx = image.shape
    zero = image.dtype.type(0)
    lengths = np.empty((len(weights), nx), image.dtype)
    multiplier = np.empty(nx, image.dtype)
    excess = np.empty(nx, image.dtype)
    slope = np.empty(nx, image.dtype)
    for y in range(ny):
        lengths[:] = 0
        for plane in range(1, planes):
            squares = lengths[group_of[plane - 1]]
            for x in range(nx):
                squares[x] += image[plane, y, x] * image[plane, y, x]
        np.sqrt(lengths, lengths)
        multiplier[:] = 0
        for _ in range(len(weights) + 1):
            for x in range(nx):
                excess[x] = -image[0, y, x]
            slope[:] = 1
            for group in range(len(weights)):
                weight = weights[group]
                for x in range(nx):
                    share = weight if lengths[group, x] > multiplier[x] * weight else zero
                    excess[x] += share * lengths[group, x]
                    slope[x] += share * share
            for x in range(nx):
                multiplier[x] = max(excess[x] / slope[x], multiplier[x])
        # The height is summed from what is left, so that rounding cannot break the bound.
        excess[:] = 0
        for group in range(len(weights)):
            for x in range(nx):
                left = max(lengths[group, x] - multiplier[x] * weights[group], zero)
                excess[x] += weights[group] * left
                lengths[group, x] = left / lengths[group, x] if left > 0 else zero
        for x in range(nx):
            image[0, y, x] = excess[x] if multiplier[x] > 0 else image[0, y, x]
        for plane in range(1, planes):
            shares = lengths[group_of[plane - 1]]
            for x in range(nx):
                image[plane, y, x] *= shares[x]
