"""The penalised data term, and conjugate gradients."""

import numpy as np

from casapurify.compiler.kernel import kernel
from casapurify.core.arrays import Array
from casapurify.optim.operators.normal import Normal
from casapurify.optim.proximal.function import Function

# Conjugate gradients stop once the squared preconditioned residual has fallen by this much.
_REDUCTION = 1e-2


class Quadratic(Function):
    """f(x) = weight · ½‖Φx − y‖²_W, expanded about an anchor a: weight · (½ΔᵀNΔ − rᵀΔ), Δ = x − a.

    r = Φ†W(y − Φa) is the residual image at the anchor. As r is exact, N may be an approximation: its
    error fades as the anchor is renewed. `prox` is inexact: `steps` of conjugate gradients that go on
    from the previous call's answer.
    """

    def __init__(self, normal: Normal, anchor: Array, residual: Array, weight: float, steps: int = 10) -> None:
        self.normal, self.weight, self.steps = normal, weight, steps
        self._anchor = anchor.astype(np.float32, order="C")
        self._offset = np.zeros_like(self._anchor)
        self._residual = residual.astype(np.float32, order="C")  # At anchor + offset.

    def renew(self, anchor: Array, residual: Array) -> None:
        """Expand about a new anchor, and keep the warm start."""
        self._offset += self._anchor - anchor
        self._anchor = anchor.astype(np.float32)
        np.subtract(residual, self.normal.forward(self._offset), out=self._residual)

    def move(self, change: Array) -> None:
        """Carry the warm start along with an image that is changed from outside. `renew` must follow."""
        self._offset += change

    def gradient(self, point: Array) -> Array:
        return np.float32(self.weight) * (self.normal.forward(point - self._anchor - self._offset) - self._residual)

    def prox(self, point: Array, step: float) -> Array:
        shift = 1 / (self.weight * step)
        right, start = np.empty_like(self._offset), (self._anchor, self._offset, self._residual)
        _pull(point.ravel(), *(own.ravel() for own in start), np.float32(shift), right.reshape(-1))
        _descend(self.normal, shift, right, self.steps, self._offset, self._residual)
        return self._anchor + self._offset


def conjugate_gradients(normal: Normal, shift: float, right: Array, steps: int) -> tuple[Array, Array]:
    """An approximate solution d of (N + shift·Id) d = right, from zero, and Nd."""
    solution, residual = np.zeros((2, *right.shape), right.dtype)
    _descend(normal, shift, right.copy(), steps, solution, residual)
    return solution, -residual


def _descend(normal: Normal, shift: float, right: Array, steps: int, solution: Array, residual: Array) -> None:
    """Adds d to `solution`, takes Nd off `residual` and overwrites `right`. All are contiguous."""
    if not (scale := float(max(right.max(), -right.min()))):
        return
    # Scaled to one, so that the products below neither underflow nor overflow in single precision.
    right /= np.float32(scale)
    direction = normal.precondition(right, shift)
    size = first = dot(right, direction)
    for count in range(1, steps + 1):
        applied = normal.forward(direction)
        curvature = dot(direction, applied) + shift * dot(direction, direction)
        if curvature <= 0:
            break
        arrays = (array.reshape(-1) for array in (direction, applied, solution, residual, right))
        _advance(*arrays, np.float32(size / curvature), np.float32(shift), np.float32(scale))
        if count == steps:
            break
        preconditioned = normal.precondition(right, shift)
        previous, size = size, dot(right, preconditioned)
        if size <= _REDUCTION * first:
            break
        direction *= np.float32(size / previous)
        direction += preconditioned


def dot(first: Array, second: Array) -> float:
    """Σ first·second, summed in double precision and without waking BLAS's threads."""
    return _dot(first.ravel(), second.ravel())


@kernel
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(first.size):
        total += np.float64(first[i]) * second[i]
    return total


@kernel
def _pull(point: Array, anchor: Array, offset: Array, residual: Array, shift: float, out: Array) -> None:
    for i in range(point.size):
        # In double precision, which no reordering of the sum can spoil.
        out[i] = residual[i] + shift * (np.float64(point[i]) - anchor[i] - offset[i])


@kernel
def _advance(
    direction: Array, applied: Array, solution: Array, residual: Array, right: Array, length: float, shift: float,
    scale: float,
) -> None:  # fmt: skip
    for i in range(direction.size):
        solution[i] += length * scale * direction[i]
        residual[i] -= length * scale * applied[i]
        right[i] -= length * (applied[i] + shift * direction[i])
