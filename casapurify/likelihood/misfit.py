"""The terms of χ²."""

import numpy as np

from casapurify.compiler.kernel import kernel
from casapurify.core.arrays import Array


def weighted_misfit(data: Array, model: Array | None, weights: Array) -> tuple[Array, Array]:
    """weights·(data − model), and of the terms weights·|data − model|²: their sum, that of squares, and the largest."""
    misfit, sums = np.array(data, order="C") if model is None else np.subtract(data, model, order="C"), np.empty(3)
    _weigh(misfit.reshape(-1), np.ascontiguousarray(weights).reshape(-1), sums)
    return misfit, sums


def weighted_power(values: Array, weights: Array) -> float:
    """Σ weights·|values|², with no array in between."""
    return _power(np.ravel(values), np.ravel(weights))


@kernel
def _power(values: Array, weights: Array) -> float:
    total = 0.0
    for n in range(len(values)):
        total += weights[n] * (np.float64(values[n].real) ** 2 + np.float64(values[n].imag) ** 2)
    return total


@kernel
def _weigh(misfit: Array, weights: Array, sums: Array) -> None:
    total = squares = largest = 0.0
    for n in range(len(misfit)):
        real, imag, weight = misfit[n].real, misfit[n].imag, weights[n]
        term = weight * (np.float64(real) ** 2 + np.float64(imag) ** 2)
        total, squares, largest = total + term, squares + term * term, max(largest, term)
        misfit[n] = complex(real * weight, imag * weight)
    sums[0], sums[1], sums[2] = total, squares, largest
