"""From a band's planes to the Stokes parameters at one frequency."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.optim.operators.operator import Operator


@dataclass(frozen=True, eq=False)
class Carrier(Operator):
    """S = gain · Σ_k polynomials[k] · x_k, after which Q + iU is multiplied by the `turn`.

    (plane, …) → (Stokes, …), where all arrays broadcast along the trailing axes. A band that rotates has I, Q and U
    first, or Q and U alone. See `Band`.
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
            np.multiply(_q_and_u(stokes), self.polarized[order], out=_q_and_u(result))
        return result


def rotate(stokes: Array, turn: Array | None, sense: int) -> Array:
    """Multiply Q + iU by cosine + i·sense·sine, in place."""
    if turn is not None:
        cosine, sine = turn
        q, u = linear = _q_and_u(stokes)
        if sense > 0:
            linear[0], linear[1] = cosine * q - sine * u, cosine * u + sine * q
        else:
            linear[0], linear[1] = cosine * q + sine * u, cosine * u - sine * q
    return stokes


def _q_and_u(stokes: Array) -> Array:
    return stokes if len(stokes) == 2 else stokes[1:3]
