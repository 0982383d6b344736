"""The terms of χ²."""

from typing import NamedTuple

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel


class Misfit(NamedTuple):
    """Of the terms W·|residual|²: their sum χ², the sum of their squares, and the largest."""

    chi2: float
    squares: float
    worst: float


def weighted_residual(residual: Array, weights: Array, factor: float = 1.0) -> tuple[Array, Misfit]:
    """W·residual, and the sums of its terms of χ², for W = `factor`·`weights`."""
    residual = np.ascontiguousarray(residual)
    weighted = np.empty_like(residual)
    sums = _weigh(residual.reshape(-1), np.ravel(weights), float(factor), weighted.reshape(-1))
    return weighted, Misfit(*sums)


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
def _weigh(residual: Array, weights: Array, factor: float, weighted: Array) -> tuple[float, float, float]:
    total = squares = worst = 0.0
    for n in range(len(residual)):
        real = residual[n].real
        imag = residual[n].imag
        weight = factor * weights[n]
        term = weight * (np.float64(real) ** 2 + np.float64(imag) ** 2)
        total += term
        squares += term * term
        worst = max(worst, term)
        weighted[n] = complex(real * weight, imag * weight)
    return total, squares, worst
