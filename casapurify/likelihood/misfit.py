"""The terms of χ²."""

import numpy as np

from casapurify.compiler.kernel import kernel
from casapurify.core.arrays import Array


def weighted_misfit(data: Array, model: Array | None, weights: Array, factor: float = 1.0) -> tuple[Array, Array]:
    """W·(data − model), and of the terms W·|data − model|²: their sum, that of their squares, and the largest.

    W is `factor`·`weights`.
    """
    difference = np.ascontiguousarray(data) if model is None else np.subtract(data, model, order="C")
    misfit, sums = np.empty_like(difference) if model is None else difference, np.empty(3)
    _weigh(difference.reshape(-1), np.ravel(weights), float(factor), misfit.reshape(-1), sums)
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
def _weigh(difference: Array, weights: Array, factor: float, misfit: Array, sums: Array) -> None:
    total = squares = largest = 0.0
    for n in range(len(misfit)):
        real, imag, weight = difference[n].real, difference[n].imag, factor * weights[n]
        term = weight * (np.float64(real) ** 2 + np.float64(imag) ** 2)
        total, squares, largest = total + term, squares + term * term, max(largest, term)
        misfit[n] = complex(real * weight, imag * weight)
    sums[0], sums[1], sums[2] = total, squares, largest
