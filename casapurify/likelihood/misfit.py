"""The terms of χ²."""

import numpy as np

from casapurify.compiler.kernel import kernel
from casapurify.core.arrays import Array


def weighted_misfit(data: Array, model: Array | None, weights: Array) -> tuple[Array, Array]:
    """weights·(data − model), and of the terms weights·|data − model|²: their sum, that of squares, and the largest."""
    misfit, sums = np.array(data, order="C") if model is None else np.subtract(data, model, order="C"), np.empty(3)
    _weigh(misfit.reshape(-1), np.ascontiguousarray(weights).reshape(-1), sums)
    return misfit, sums


@kernel
def _weigh(misfit: Array, weights: Array, sums: Array) -> None:
    total = squares = largest = 0.0
    for n in range(len(misfit)):
        real, imag, weight = misfit[n].real, misfit[n].imag, weights[n]
        term = weight * (np.float64(real) ** 2 + np.float64(imag) ** 2)
        total, squares, largest = total + term, squares + term * term, max(largest, term)
        misfit[n] = complex(real * weight, imag * weight)
    sums[0], sums[1], sums[2] = total, squares, largest
