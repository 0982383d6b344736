"""The normal operator N = Φ†WΦ, and ways to build one from another."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from casapurify.core.arrays import Array
from casapurify.operators.operator import Operator


class Normal(Operator):
    """A symmetric positive semi-definite map from images (Stokes, y, x) to images."""

    def adjoint(self, values: Array) -> Array:
        return self.forward(values)

    @abstractmethod
    def precondition(self, image: Array, shift: float) -> Array:
        """A cheap symmetric positive approximation of (N + shift·Id)⁻¹ image."""


class Applied(Normal):
    """N given as a function, with the preconditioner of a `model` that resembles it."""

    def __init__(self, apply: Callable[[Array], Array], model: Normal) -> None:
        self._apply, self._model = apply, model

    def forward(self, image: Array) -> Array:
        return self._apply(image)

    def precondition(self, image: Array, shift: float) -> Array:
        return self._model.precondition(image, shift)


def sandwiched(normal: Normal, inner: Operator) -> Normal:
    """A†NA: the normal operator of ΦA, for an A that is near the identity."""
    return Applied(lambda image: inner.adjoint(normal.forward(inner.forward(image))), normal)


def deflated(normal: Normal, modes: Array) -> Normal:
    """N − Σ_k m_k m_kᵀ for `modes` (k, Stokes, y, x): what is left when templates are projected out."""
    flat = modes.reshape(len(modes), -1).astype(np.float32)
    return Applied(lambda image: normal.forward(image) - (flat @ image.ravel() @ flat).reshape(image.shape), normal)
