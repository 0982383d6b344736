"""What a solve may ask of a prior."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.optim.solvers.problem import Term


@dataclass
class Layout:
    """The unknown x (plane, y, x) that a prior is made for: the image's planes first, then any auxiliary ones."""

    planes: int
    """The number of the image's planes."""
    shape: tuple[int, int]
    neighbourhood: int = 1
    """The side, in pixels, of the square over which a prior judges the size of a coefficient."""
    nthreads: int = 1
    auxiliary: int = 0
    """The number of auxiliary planes that are reserved."""

    @property
    def image(self) -> slice:
        """The planes of x that are the image."""
        return slice(self.planes)

    def reserve(self, count: int) -> list[int]:
        """Add auxiliary planes to x, and return their numbers."""
        first = self.planes + self.auxiliary
        self.auxiliary += count
        return list(range(first, first + count))


class Prior(ABC):
    """A penalty Σ g(L · x[planes]) on the image, which may adapt itself to the image and the noise.

    A subclass needs only a constructor, which calls this one and then sets `terms`. A denoiser is a term whose
    function has the denoiser as its `prox`.
    """

    has_gradient = False
    """Whether the prior charges for the image's gradient. In a field of few beams, such a prior is not reweighted."""

    @abstractmethod
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.terms: list[Term] = []

    def scale(self, x: Array) -> Array:
        """Return the size of each of the image's planes in the prior's terms. The level of `adapt` starts there."""
        return np.abs(x[self.layout.image]).max(axis=(1, 2))

    def adapt(self, x: Array, level: Array) -> None:  # noqa: B027
        """Revise the terms' functions in place, between two rounds of the solver. By default they stay as they are.

        `x` is the present estimate. `level` holds δ for each of the image's planes, which falls from `scale` to the
        noise as the rounds go on.
        """

    def prefer_ramps(self, slope: float) -> None:  # noqa: B027
        """Learn the steepest `slope`, in Jy/pixel², that the data can resolve. Only a prior on gradients needs it."""
