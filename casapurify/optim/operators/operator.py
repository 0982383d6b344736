"""What a solver may ask of a linear operator."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from casapurify.core.arrays import Array


class Operator(ABC):
    """A real-linear map L from images (plane, y, x). Neither direction changes its argument.

    The adjoint is taken under the real inner product Re Σ conj(a)·b.
    """

    @abstractmethod
    def forward(self, image: Array) -> Array:
        """Lx."""

    @abstractmethod
    def adjoint(self, values: Array) -> Array:
        """L†y."""


class Transform(Operator):
    """An operator whose norm is known beforehand."""

    squared_norm: float = 1.0
    """An upper bound on ‖L‖²."""

    cost: float = 4.0
    """Rough work per pixel, for sharing terms among threads."""


class Identity(Transform):
    """Lx = x: the Dirac basis. Both directions return their argument itself."""

    def forward(self, image: Array) -> Array:
        return image

    def adjoint(self, values: Array) -> Array:
        return values


def largest_eigenvalue(apply: Callable[[Array], Array], shape: tuple[int, ...], steps: int = 20) -> float:
    """Of a symmetric positive semi-definite map, by Lanczos steps, with 2% added for safety."""
    vector = np.random.default_rng(0).standard_normal(shape).astype(np.float32)
    vector /= np.linalg.norm(vector)
    previous = np.zeros_like(vector)
    diagonal: list[float] = []
    beside = [0.0]
    for _ in range(steps):
        following = apply(vector) - beside[-1] * previous
        diagonal.append(float(np.vdot(vector, following)))
        following -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(following)))
        if beside[-1] <= 1e-6 * max(diagonal):
            break
        previous, vector = vector, (following / beside[-1]).astype(np.float32)
    return 1.02 * float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:-1], -1))[-1])
