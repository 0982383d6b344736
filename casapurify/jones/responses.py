"""The forms that a direction-dependent response takes: a gain, a Mueller matrix, or a Jones matrix at each end."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.optim.operators.operator import Operator


@dataclass(frozen=True, eq=False)
class Gain(Operator):
    """out = gain · in, alike for every Stokes parameter. The gain is real, and broadcasts along the trailing axes."""

    gain: Array

    def forward(self, image: Array) -> Array:
        return image * self.gain

    def adjoint(self, values: Array) -> Array:
        return values * self.gain


@dataclass(frozen=True, eq=False)
class Mueller(Operator):
    """out[s] = Σ_t matrix[s, t] · in[t] in each direction (Birdi et al. 2018, eq. 1).

    `matrix` is real, and has the image's axes, or axes of length one, after its first two.
    """

    matrix: Array

    def forward(self, image: Array) -> Array:
        return np.sum(self.matrix * image, axis=1, dtype=image.dtype)

    def adjoint(self, values: Array) -> Array:
        return np.sum(self.matrix * values[:, None], axis=0, dtype=values.dtype)


@dataclass(frozen=True, eq=False)
class JonesPair(Operator):
    """The Stokes parameters of J_a · B · J_b† in each direction, which are complex unless the two matrices are alike.

    `first` and `second` are (2, 2, …) in the feeds' basis, and `basis` (Stokes, 2, 2) holds the coherency B of a unit
    of each Stokes parameter.
    """

    first: Array
    second: Array
    basis: Array

    def forward(self, image: Array) -> Array:
        return self._apply(self.first, image, self.second)

    def adjoint(self, values: Array) -> Array:
        return self._apply(_dagger(self.first), values, _dagger(self.second))

    def _apply(self, left: Array, stokes: Array, right: Array) -> Array:
        basis = self.basis.astype(np.result_type(stokes.dtype, np.complex64))
        coherency = np.tensordot(basis, stokes, (0, 0))
        half = left[:, :1] * coherency[0] + left[:, 1:] * coherency[1]
        seen = half[:, :1] * right[:, 0].conj() + half[:, 1:] * right[:, 1].conj()
        return np.tensordot(basis.conj(), seen, 2) / 2


def _dagger(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1).conj()
