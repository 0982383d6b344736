"""What a solver may ask of a linear operator."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from casapurify.core.arrays import Array

# Lanczos steps approach the largest eigenvalue from below, so their estimate is raised by this factor.
_SAFETY = 1.02


class Operator(ABC):
    """A real-linear map L from images (plane, y, x). Neither direction changes its argument.

    The adjoint is taken under the real inner product Re Σ conj(a)·b.
    """

    @abstractmethod
    def forward(self, image: Array) -> Array:
        """Return Lx."""

    @abstractmethod
    def adjoint(self, values: Array) -> Array:
        """Return L†y."""


class Transform(Operator):
    """An operator whose norm is known beforehand."""

    squared_norm: float = 1.0
    """An upper bound on ‖L‖²."""

    cost: float = 4.0
    """The rough work for each pixel, by which terms are shared among threads."""


class Identity(Transform):
    """Lx = x: the Dirac basis. Both directions return their argument itself."""

    def forward(self, image: Array) -> Array:
        return image

    def adjoint(self, values: Array) -> Array:
        return values


def largest_eigenvalue(apply: Callable[[Array], Array], shape: tuple[int, ...], steps: int = 20) -> float:
    """Estimate the largest eigenvalue of a symmetric positive semi-definite map from above, by Lanczos steps."""
    vector = np.random.default_rng(0).standard_normal(shape).astype(np.float32)
    vector /= np.linalg.norm(vector)
    previous = np.zeros_like(vector)
    # The map is tridiagonal in the basis of the vectors.
    diagonal: list[float] = []
    off_diagonal = [0.0]
    for _ in range(steps):
        following = apply(vector) - off_diagonal[-1] * previous
        diagonal.append(float(np.vdot(vector, following)))
        following -= diagonal[-1] * vector
        off_diagonal.append(float(np.linalg.norm(following)))
        if off_diagonal[-1] <= 1e-6 * max(diagonal):
            break  # Only rounding is left.
        previous = vector
        vector = (following / off_diagonal[-1]).astype(np.float32)
    lower_triangle = np.diag(diagonal) + np.diag(off_diagonal[1:-1], -1)
    return _SAFETY * float(np.linalg.eigvalsh(lower_triangle)[-1])
