"""The penalised data term, and conjugate gradients."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel, read_only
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
        self.normal = normal
        self.weight = weight
        self.steps = steps
        self._anchor = anchor.astype(np.float32, order="C")
        # The last answer of `prox` is anchor + offset, and the residual image is kept for that point.
        self._offset = np.zeros_like(self._anchor)
        self._residual = residual.astype(np.float32, order="C")

    def renew(self, anchor: Array, residual: Array) -> None:
        """Expand about a new anchor, and keep the warm start."""
        self._offset += self._anchor - anchor
        self._anchor = anchor.astype(np.float32)
        np.subtract(residual, self.normal.forward(self._offset), out=self._residual)

    def move(self, change: Array) -> None:
        """Carry the warm start along with an image that is changed from outside. `renew` must follow."""
        self._offset += change

    def gradient(self, point: Array) -> Array:
        """Return ∇f = weight · (NΔ − r)."""
        return np.float32(self.weight) * (self.normal.forward(point - self._anchor - self._offset) - self._residual)

    def prox(self, point: Array, step: float) -> Array:
        # The change d from the last answer x solves (N + shift·Id) d = residual + shift·(point − x).
        shift = 1 / (self.weight * step)
        right = np.empty_like(self._offset)
        _fill_right_side(
            point.ravel(),
            self._anchor.ravel(),
            self._offset.ravel(),
            self._residual.ravel(),
            np.float32(shift),
            right.reshape(-1),
        )
        _descend(self.normal, shift, right, steps=self.steps, solution=self._offset, residual=self._residual)
        return self._anchor + self._offset


def conjugate_gradients(normal: Normal, shift: float, right: Array, steps: int) -> tuple[Array, Array]:
    """Return an approximate solution d of (N + shift·Id) d = right after at most `steps` from zero, and Nd."""
    solution = np.zeros(right.shape, right.dtype)
    residual = np.zeros(right.shape, right.dtype)
    _descend(normal, shift, right.copy(), steps=steps, solution=solution, residual=residual)
    return solution, -residual


def _descend(normal: Normal, shift: float, right: Array, *, steps: int, solution: Array, residual: Array) -> None:
    """Solve (N + shift·Id) d = right by preconditioned conjugate gradients.

    This adds d to `solution`, takes Nd off `residual` and overwrites `right`. All three are contiguous.
    """
    scale = float(max(right.max(), -right.min()))
    if scale == 0:
        return
    # It is scaled to one, so that the products below neither underflow nor overflow in single precision.
    right /= np.float32(scale)
    direction = normal.precondition(right, shift)
    first_misfit = dot(right, direction)
    misfit = first_misfit
    for count in range(1, steps + 1):
        response = normal.forward(direction)
        curvature = dot(direction, response) + shift * dot(direction, direction)
        if curvature <= 0:
            break
        _advance(
            direction=direction.reshape(-1),
            response=response.reshape(-1),
            solution=solution.reshape(-1),
            residual=residual.reshape(-1),
            right=right.reshape(-1),
            length=np.float32(misfit / curvature),
            shift=np.float32(shift),
            scale=np.float32(scale),
        )
        if count == steps:
            break
        preconditioned = normal.precondition(right, shift)
        previous_misfit = misfit
        misfit = dot(right, preconditioned)
        if misfit <= _REDUCTION * first_misfit:
            break
        direction *= np.float32(misfit / previous_misfit)
        direction += preconditioned


def dot(first: Array, second: Array) -> float:
    """Return Σ first·second, summed in double precision and without waking BLAS's threads."""
    return _dot(read_only(first, first.dtype).ravel(), read_only(second, second.dtype).ravel())


@kernel
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(first.size):
        total += np.float64(first[i]) * second[i]
    return total


@kernel
def _fill_right_side(point: Array, anchor: Array, offset: Array, residual: Array, shift: float, right: Array) -> None:
    for i in range(point.size):
        # The difference is in double precision, which no reordering of the sum can spoil.
        right[i] = residual[i] + shift * (np.float64(point[i]) - anchor[i] - offset[i])


@kernel
def _advance(
    direction: Array,
    response: Array,
    solution: Array,
    residual: Array,
    right: Array,
    length: float,
    shift: float,
    scale: float,
) -> None:
    """Take a step of this `length` along a direction, whose `response` is N·direction."""
    for i in range(direction.size):
        solution[i] += length * scale * direction[i]
        residual[i] -= length * scale * response[i]
        right[i] -= length * (response[i] + shift * direction[i])
