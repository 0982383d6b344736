"""The normal operator N = Φ†WΦ, and ways to build one from another."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from casapurify.core.arrays import Array
from casapurify.optim.operators.operator import Operator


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


# These are made of partials, as an island that holds a lambda could not be sent to another rank.


def sandwiched(normal: Normal, inner: Operator, model: Normal | None = None) -> Normal:
    """A†NA: the normal operator of ΦA. With no `model` of it, A must be near the identity."""
    return Applied(partial(_sandwich, normal, inner), model or normal)


def deflated(normal: Normal, modes: Array) -> Normal:
    """N − Σ_k m_k m_kᵀ for `modes` (k, Stokes, y, x): what is left when templates are projected out."""
    return Applied(partial(_deflate, normal, modes.reshape(len(modes), -1).astype(np.float32)), normal)


def scaled(normal: Normal, factor: float) -> Normal:
    return normal if factor == 1 else Applied(partial(_scale, normal, np.float32(factor)), normal)


def _sandwich(normal: Normal, inner: Operator, image: Array) -> Array:
    return inner.adjoint(normal.forward(inner.forward(image)))


def _deflate(normal: Normal, modes: Array, image: Array) -> Array:
    return normal.forward(image) - (modes @ image.ravel() @ modes).reshape(image.shape)


def _scale(normal: Normal, factor: np.float32, image: Array) -> Array:
    return normal.forward(image) * factor
