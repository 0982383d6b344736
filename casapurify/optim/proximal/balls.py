"""ℓ2 balls about the data."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.optim.proximal.function import Function


class Balls(Function):
    """The indicator of ‖r_j − centre_j‖₂ ≤ radius_j for every block j (Onose et al. 2016, eq. 24).

    `centre` is a real or complex vector. `labels` gives each entry's block; without it there is one.
    """

    def __init__(self, centre: Array, radii: Array | float, labels: Array | None = None) -> None:
        self.centre = centre
        self.radii = np.atleast_1d(radii).astype(float)
        self.labels = np.zeros(centre.shape, np.intp) if labels is None else labels

    def distances(self, point: Array) -> Array:
        """Return ‖point_j − centre_j‖₂ for each block."""
        squares = np.abs(point - self.centre) ** 2
        return np.sqrt(np.bincount(self.labels.ravel(), weights=squares.ravel(), minlength=len(self.radii)))

    def prox(self, point: Array, step: float) -> Array:
        shrink = np.minimum(1, self.radii / np.maximum(self.distances(point), 1e-300))
        return self.centre + (point - self.centre) * shrink.astype(point.real.dtype)[self.labels]


class Origin(Function):
    """The indicator of {0}: with an operator L in front it imposes Lx = 0."""

    def prox(self, point: Array, step: float) -> Array:
        return np.zeros_like(point)
