"""From the planes of several Faraday screens to the Stokes parameters at one frequency."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel, read_only
from casapurify.optim.operators.operator import Operator

# So many pixels of every plane stay in the cache.
_BLOCK = 1024


@dataclass(frozen=True, eq=False, kw_only=True)
class ScreensCarrier(Operator):
    """As `Carrier`, but Q + iU is a sum over screens, each with its own planes and its own turn.

    (plane, y, x) → (Stokes, y, x). Each plane adds to the Stokes parameter `stokes[plane]`, times `factors[plane]`.
    `linear` (screen, 2·term) numbers each screen's planes of Q and U.
    """

    stokes: Array
    factors: Array
    linear: Array
    gain: Array  # (y, x)
    turns: Array  # (screen, 2, y, x): the cosine and the sine, or zeros where a screen is not

    def forward(self, image: Array) -> Array:
        result = np.zeros((self.stokes.max() + 1, *image.shape[1:]), image.dtype)
        _forward(
            read_only(image, image.dtype).reshape(len(image), -1), result.reshape(len(result), -1), *self._as(image)
        )
        return result

    def adjoint(self, values: Array) -> Array:
        image = np.empty((len(self.stokes), *values.shape[1:]), values.dtype)
        _adjoint(
            read_only(values, values.dtype).reshape(len(values), -1), image.reshape(len(image), -1), *self._as(values)
        )
        return image

    def _as(self, like: Array) -> tuple[Array, ...]:
        factors, gain, turns = (read_only(each, like.dtype) for each in (self.factors, self.gain, self.turns))
        plain = np.delete(np.arange(len(self.stokes)), self.linear.ravel())
        return self.stokes, factors, plain, self.linear, gain.ravel(), turns.reshape(len(turns), 2, -1)


@kernel
def _forward(
    image: Array, result: Array, stokes: Array, factors: Array, plain: Array, linear: Array, gain: Array, turns: Array
) -> None:
    for start in range(0, len(gain), _BLOCK):
        block = slice(start, start + _BLOCK)
        gains = gain[block]
        for plane in plain:
            total, values, factor = result[stokes[plane], block], image[plane, block], factors[plane]
            for n in range(len(gains)):
                total[n] += factor * gains[n] * values[n]
        total_q, total_u = result[stokes[linear[0, 0]], block], result[stokes[linear[0, 1]], block]
        for screen in range(len(linear)):
            cosine, sine = turns[screen, 0, block], turns[screen, 1, block]
            for plane in linear[screen, ::2]:
                q, u, factor = image[plane, block], image[plane + 1, block], factors[plane]
                for n in range(len(gains)):
                    total_q[n] += factor * gains[n] * (cosine[n] * q[n] - sine[n] * u[n])
                for n in range(len(gains)):
                    total_u[n] += factor * gains[n] * (cosine[n] * u[n] + sine[n] * q[n])


@kernel
def _adjoint(
    values: Array, image: Array, stokes: Array, factors: Array, plain: Array, linear: Array, gain: Array, turns: Array
) -> None:
    for start in range(0, len(gain), _BLOCK):
        block = slice(start, start + _BLOCK)
        gains = gain[block]
        for plane in plain:
            result, seen, factor = image[plane, block], values[stokes[plane], block], factors[plane]
            for n in range(len(gains)):
                result[n] = factor * gains[n] * seen[n]
        q, u = values[stokes[linear[0, 0]], block], values[stokes[linear[0, 1]], block]
        for screen in range(len(linear)):
            cosine, sine = turns[screen, 0, block], turns[screen, 1, block]
            for plane in linear[screen, ::2]:
                result_q, result_u, factor = image[plane, block], image[plane + 1, block], factors[plane]
                for n in range(len(gains)):
                    result_q[n] = factor * gains[n] * (cosine[n] * q[n] + sine[n] * u[n])
                for n in range(len(gains)):
                    result_u[n] = factor * gains[n] * (cosine[n] * u[n] - sine[n] * q[n])
