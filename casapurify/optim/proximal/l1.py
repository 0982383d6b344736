"""Weighted ℓ1 and ℓ2,1 norms."""

from abc import abstractmethod

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel
from casapurify.optim.proximal.function import Function


class WeightedNorm(Function):
    """g(c) = scale · Σ weight_j · magnitude(c)_j. `weights` is shaped as the magnitudes; None means ones."""

    def __init__(self, scale: float = 1.0) -> None:
        self.scale = scale
        self.weights: Array | None = None

    @abstractmethod
    def magnitude(self, coefficients: Array) -> Array:
        """Return the size of each coefficient, or of each group of them that shares a weight."""

    def _threshold(self, step: float) -> Array | float:
        return step * self.scale * (1.0 if self.weights is None else self.weights)


class L1(WeightedNorm):
    """g(c) = scale · Σ weight_j |c_j|, whose proximal map is the soft threshold."""

    def magnitude(self, coefficients: Array) -> Array:
        return np.abs(coefficients)

    def prox(self, point: Array, step: float) -> Array:
        threshold = self._threshold(step)
        # This is point − clip(point, −threshold, threshold), with only one new array.
        clipped = np.minimum(point, threshold)
        np.maximum(clipped, -threshold, out=clipped)
        return np.subtract(point, clipped, out=clipped)

    def reflect(self, state: Array, mapped: Array, relaxation: float, step: float) -> Array:
        real = state.dtype.type
        weights = self._flat_weights(state)
        pull = np.empty_like(state)
        _reflect(
            state.reshape(-1), mapped.ravel(), weights, real(relaxation), real(step * self.scale), pull.reshape(-1)
        )
        return pull

    def ascend(self, dual: Array, mapped: Array, step: float) -> None:
        _ascend(dual.reshape(-1), mapped.ravel(), self._flat_weights(dual), dual.dtype.type(step * self.scale))

    def _flat_weights(self, like: Array) -> Array:
        if self.weights is None:
            self.weights = np.ones_like(like)
        return self.weights.ravel()


class L21(WeightedNorm):
    """g(c) = scale · Σ weight_j ‖c[:, :, j]‖₂ over axis 1 of (plane, component, y, x).

    Of a gradient this is the isotropic total variation (Rudin et al. 1992). With a finite `knee`, each
    size s counts as s + s²/(2·knee), the elastic net of Zou & Hastie (2005).
    """

    knee: float = np.inf

    def magnitude(self, coefficients: Array) -> Array:
        return np.sqrt(np.sum(coefficients**2, axis=1, keepdims=True))

    def prox(self, point: Array, step: float) -> Array:
        size = self.magnitude(point)
        threshold = self._threshold(step)
        shrunk_size = np.maximum(size - threshold, 0) / (1 + threshold / self.knee)
        return point * (shrunk_size / np.maximum(size, np.finfo(point.dtype).tiny))


@kernel
def _reflect(state: Array, mapped: Array, weights: Array, relaxation: float, scale: float, pull: Array) -> None:
    """Do `Function.reflect` in one pass. The dual, state − prox(state), is the state clipped to the threshold."""
    for i in range(state.size):
        threshold = scale * weights[i]
        value = state[i]
        value += relaxation * (mapped[i] - value + min(max(value, -threshold), threshold))
        dual = min(max(value, -threshold), threshold)
        state[i] = value
        pull[i] = value - dual - dual - mapped[i]


@kernel
def _ascend(dual: Array, mapped: Array, weights: Array, scale: float) -> None:
    """Do `Function.ascend` in one pass."""
    for i in range(dual.size):
        threshold = scale * weights[i]
        dual[i] = min(max(dual[i] + mapped[i], -threshold), threshold)
