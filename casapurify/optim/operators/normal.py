"""The normal operator N = Φ†WΦ, and ways to build one from another."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from casapurify.core.arrays import Array
from casapurify.optim.operators.operator import Operator


class Normal(Operator):
    """A symmetric positive semi-definite map from images (Stokes, y, x) to images."""

    def adjoint(self, values: Array) -> Array:
        return self.forward(values)

    @abstractmethod
    def precondition(self, image: Array, shift: float) -> Array:
        """Apply a cheap, symmetric and positive approximation of (N + shift·Id)⁻¹ to an image."""


class Applied(Normal):
    """N given as a function, with the preconditioner of a `model` that resembles it."""

    def __init__(self, apply: Callable[[Array], Array], model: Normal) -> None:
        self._apply = apply
        self._model = model

    def forward(self, image: Array) -> Array:
        return self._apply(image)

    def precondition(self, image: Array, shift: float) -> Array:
        return self._model.precondition(image, shift)


def scaled(normal: Normal, factor: float) -> Normal:
    """Return factor·N with the preconditioner of N, for a factor near one."""
    if factor == 1:
        return normal
    return Applied(lambda image: normal.forward(image) * np.float32(factor), normal)
