"""The image gradient."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.optim.operators.operator import Transform


class Gradient(Transform):
    """Forward differences along y and x, zero at the far edges: (plane, y, x) → (plane, 2, y, x)."""

    squared_norm = 8.0

    def forward(self, image: Array) -> Array:
        differences = np.zeros((len(image), 2, *image.shape[1:]), image.dtype)
        differences[:, 0, :-1] = image[:, 1:] - image[:, :-1]
        differences[:, 1, :, :-1] = image[:, :, 1:] - image[:, :, :-1]
        return differences

    def adjoint(self, values: Array) -> Array:
        along_y = values[:, 0, :-1]
        along_x = values[:, 1, :, :-1]
        image = np.zeros_like(values[:, 0])
        image[:, 1:] += along_y
        image[:, :-1] -= along_y
        image[:, :, 1:] += along_x
        image[:, :, :-1] -= along_x
        return image
