"""What a point has in Faraday depth beyond one thin screen."""

import math
from typing import NamedTuple

import numpy as np

from casapurify.core.arrays import Array

# A Gaussian in depth is summed out to this many of its deviations, and what its steps alias is as small as that tail.
_REACH = 4.6


class DepthStructure(NamedTuple):
    """The factor on a thin screen's Q + iU. With all values zero it is one.

    D(λ²) = exp(log_gain)·sinc(thickness·λ²)·exp(−2·dispersion²·λ⁴) + (second_q + i·second_u)·exp(2i·offset·λ²)

    The sinc is that of a uniform slab about the screen's depth, and the Gaussian is external dispersion (Burn 1966).
    The last term is a second thin screen, at an offset from the first. Depths are in rad/m².
    """

    thickness: Array
    dispersion: Array
    log_gain: Array
    offset: Array
    second_q: Array
    second_u: Array

    def first(self, squares: Array | float) -> Array:
        return np.exp(self.log_gain) * depolarization(squares, self.thickness, self.dispersion)

    def second(self, squares: Array | float) -> Array:
        return (self.second_q + 1j * self.second_u) * np.exp(2j * self.offset * squares)

    def thin_screens(self, longest: float) -> tuple[Array, Array]:
        """For one point: offsets δ and weights w, such that D = Σ w·exp(2iδλ²) up to the `longest` λ²."""
        offsets, weights = np.zeros(1), np.ones(1)
        if self.thickness:
            nodes, weights = np.polynomial.legendre.leggauss(math.ceil(self.thickness * longest / 2) + 4)
            offsets, weights = nodes * self.thickness / 2, weights / 2
        elif self.dispersion:
            step = np.pi / (self.dispersion * longest + _REACH / 2)
            nodes = step * np.arange(-int(_REACH / step), int(_REACH / step) + 1)
            offsets, weights = nodes * self.dispersion, np.exp(-(nodes**2) / 2) * step / np.sqrt(2 * np.pi)
        weights = weights * np.exp(self.log_gain)
        if second := self.second(0.0):
            return np.append(offsets, self.offset), np.append(weights, second)
        return offsets, weights


def depolarization(squares: Array | float, thickness: Array | float, dispersion: Array | float) -> Array:
    """The share of Q + iU that a slab and external dispersion leave at these λ²."""
    return np.sinc(thickness * squares / np.pi) * np.exp(-2 * (dispersion * squares) ** 2)
