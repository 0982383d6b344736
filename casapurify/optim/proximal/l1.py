"""Weighted ℓ1 and ℓ2,1 norms."""

from abc import abstractmethod

import numpy as np

from casapurify.compiler.kernel import kernel
from casapurify.core.arrays import Array
from casapurify.optim.proximal.function import Function


class WeightedNorm(Function):
    """g(c) = scale · Σ weight_j · magnitude(c)_j. `weights` is shaped as the magnitudes; None means ones."""

    def __init__(self, scale: float = 1.0) -> None:
        self.scale = scale
        self.weights: Array | None = None

    @abstractmethod
    def magnitude(self, coefficients: Array) -> Array:
        """The size of each coefficient, or group of them, that has a weight of its own."""

    def _threshold(self, step: float) -> Array | float:
        return step * self.scale * (1.0 if self.weights is None else self.weights)


class L1(WeightedNorm):
    """g(c) = scale · Σ weight_j |c_j|, whose proximal map is the soft threshold."""

    def magnitude(self, coefficients: Array) -> Array:
        return np.abs(coefficients)

    def prox(self, point: Array, step: float) -> Array:
        threshold = self._threshold(step)
        kept = np.minimum(point, threshold)
        np.maximum(kept, -threshold, out=kept)
        return np.subtract(point, kept, out=kept)

    def reflect(self, state: Array, mapped: Array, relaxation: float, step: float) -> Array:
        real = state.dtype.type
        pull = np.empty_like(state)
        _reflect(
            state.reshape(-1), mapped.ravel(), self._flat_weights(state), real(relaxation),
            real(step * self.scale), pull.reshape(-1),
        )  # fmt: skip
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
        size, threshold = self.magnitude(point), self._threshold(step)
        kept = np.maximum(size - threshold, 0) / (1 + threshold / self.knee)
        return point * (kept / np.maximum(size, np.finfo(point.dtype).tiny))


@kernel
def _reflect(state: Array, mapped: Array, weights: Array, relaxation: float, scale: float, pull: Array) -> None:
    for i in range(state.size):
        limit = scale * weights[i]
        t = state[i]
        t += relaxation * (mapped[i] - t + min(max(t, -limit), limit))
        dual = min(max(t, -limit), limit)
        state[i] = t
        pull[i] = t - dual - dual - mapped[i]


@kernel
def _ascend(dual: Array, mapped: Array, weights: Array, scale: float) -> None:
    for i in range(dual.size):
        limit = scale * weights[i]
        dual[i] = min(max(dual[i] + mapped[i], -limit), limit)
