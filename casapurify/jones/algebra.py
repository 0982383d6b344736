"""Arithmetic on 2 × 2 matrices that may be stored as scalars or diagonals.

The last two axes are (row, channel). A scalar has no others, a diagonal has (2,) before them, and a full matrix (2, 2).
"""

import numpy as np

from casapurify.core.arrays import Array


def is_scalar(matrices: Array) -> bool:
    return matrices.ndim == 2


def is_full(matrices: Array) -> bool:
    return matrices.ndim == 4


def as_full(matrices: Array) -> Array:
    return matrices if is_full(matrices) else np.eye(2, dtype=matrices.dtype)[:, :, None, None] * matrices


def leaking(dterms: Array) -> Array:
    """[[1, d₁], [d₂, 1]], from (2, row, channel)."""
    one = np.ones_like(dterms[0])
    return np.array([[one, dterms[0]], [dterms[1], one]])


def determinant(matrices: Array) -> Array:
    """(row, channel), of full matrices."""
    return matrices[0, 0] * matrices[1, 1] - matrices[0, 1] * matrices[1, 0]


def inverse(matrices: Array) -> Array:
    if not is_full(matrices):
        return 1 / matrices
    (a, b), (c, d) = matrices
    return np.array([[d, -b], [-c, a]]) / determinant(matrices)


def conjugate_transpose(matrices: Array) -> Array:
    return matrices.conj().swapaxes(0, 1) if is_full(matrices) else matrices.conj()


def multiply(left: Array, right: Array) -> Array:
    """The matrix product, in the simplest form that holds it."""
    if is_scalar(left) or is_scalar(right) or not (is_full(left) or is_full(right)):
        return left * right
    if not is_full(left):
        return left[:, None] * right
    if not is_full(right):
        return left * right
    return left[:, 0, None] * right[0] + left[:, 1, None] * right[1]
