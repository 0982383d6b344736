"""From a band's planes to the Stokes parameters at one frequency."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.optim.operators.operator import Operator


@dataclass(frozen=True, eq=False)
class Carrier(Operator):
    """S = gain · Σ_k polynomials[k] · x_k, after which Q + iU is multiplied by the `turn`.

    (plane, …) → (Stokes, …), where all arrays broadcast along the trailing axes. A band that rotates has I, Q and U
    first. See `Band`.
    """

    polynomials: Array
    gain: Array
    turn: Array | None = None
    """The cosine and the sine of twice the Faraday rotation."""
    polarized: Array | None = None
    """The polynomials of Q and U, if they differ from the rest's."""

    def forward(self, image: Array) -> Array:
        terms = np.split(image, len(self.polynomials))
        total = self._weighted(terms[0], 0)
        for order in range(1, len(terms)):
            total += self._weighted(terms[order], order)
        return rotate(total * self.gain, self.turn, sense=1)

    def adjoint(self, values: Array) -> Array:
        stokes = rotate(values * self.gain, self.turn, sense=-1)
        return np.concatenate([self._weighted(stokes, order) for order in range(len(self.polynomials))])

    def _weighted(self, stokes: Array, order: int) -> Array:
        result = stokes * self.polynomials[order]
        if self.polarized is not None:
            np.multiply(stokes[1:3], self.polarized[order], out=result[1:3])
        return result


def rotate(stokes: Array, turn: Array | None, sense: int) -> Array:
    """Multiply Q + iU by cosine + i·sense·sine, in place."""
    if turn is not None:
        cosine, sine = turn
        q, u = stokes[1:3]
        if sense > 0:
            stokes[1], stokes[2] = cosine * q - sine * u, cosine * u + sine * q
        else:
            stokes[1], stokes[2] = cosine * q + sine * u, cosine * u - sine * q
    return stokes
