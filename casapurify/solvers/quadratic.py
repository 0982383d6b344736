"""The penalised data term, and conjugate gradients."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.compiler import kernel
from casapurify.operators.normal import Normal
from casapurify.proximal.function import Function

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
        self._anchor = anchor.astype(np.float32)
        self._offset = np.zeros_like(self._anchor)
        self._residual = residual.astype(np.float32)  # At anchor + offset.

    def renew(self, anchor: Array, residual: Array) -> None:
        """Expand about a new anchor, and keep the warm start."""
        self._offset += self._anchor - anchor
        self._anchor = anchor.astype(np.float32)
        self._residual = residual.astype(np.float32) - self.normal.forward(self._offset)

    def move(self, change: Array) -> None:
        """Carry the warm start along with an image that is changed from outside. `renew` must follow."""
        self._offset += change

    def gradient(self, point: Array) -> Array:
        return np.float32(self.weight) * (self.normal.forward(point - self._anchor - self._offset) - self._residual)

    def prox(self, point: Array, step: float) -> Array:
        shift = 1 / (self.weight * step)
        right = self._residual + np.float32(shift) * (point - self._anchor - self._offset)
        move, response = conjugate_gradients(self.normal, shift, right, self.steps)
        self._offset += move
        self._residual -= response
        return self._anchor + self._offset


def conjugate_gradients(normal: Normal, shift: float, right: Array, steps: int) -> tuple[Array, Array]:
    """An approximate solution d of (N + shift·Id) d = right, from zero, and Nd."""
    solution, response = np.zeros_like(right), np.zeros_like(right)
    scale = float(np.abs(right).max())
    if scale == 0:
        return solution, response
    # Scaled to one, so that the products below neither underflow nor overflow in single precision.
    remainder = right / np.float32(scale)
    direction = normal.precondition(remainder, shift)
    size = first = dot(remainder, direction)
    for count in range(1, steps + 1):
        applied = normal.forward(direction)
        curvature = dot(direction, applied) + shift * dot(direction, direction)
        if curvature <= 0:
            break
        arrays = (array.reshape(-1) for array in (direction, applied, solution, response, remainder))
        _advance(*arrays, np.float32(size / curvature), np.float32(shift))
        if count == steps:
            break
        preconditioned = normal.precondition(remainder, shift)
        previous, size = size, dot(remainder, preconditioned)
        if size <= _REDUCTION * first:
            break
        direction *= np.float32(size / previous)
        direction += preconditioned
    return solution * np.float32(scale), response * np.float32(scale)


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
def _advance(
    direction: Array, applied: Array, solution: Array, response: Array, remainder: Array, length: float, shift: float
) -> None:
    for i in range(direction.size):
        solution[i] += length * direction[i]
        response[i] += length * applied[i]
        remainder[i] -= length * (applied[i] + shift * direction[i])
