"""What a convolution by Fourier transforms offers, whichever code computes it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array

# Lengths are multiples of this, so that they fill whole vectors.
_LENGTH_STEP = 8


@dataclass(frozen=True, eq=False)
class FourierFilter(ABC):
    """x → F⁻¹(gains · Fx) on a plane (y, x) that is padded with zeros, in single precision.

    Each kind lays its `gains` out in its own way. Those of a symmetric filter are real, and are the eigenvalues of the
    convolution on the padded plane, so a function of them makes the same function of that convolution.
    """

    gains: Array

    @classmethod
    @abstractmethod
    def of(cls, kernel: Array, shape: tuple[int, int], *, wraps: bool, symmetric: bool) -> Self:
        """Make the convolution with a centred `kernel`, which holds every offset between two pixels of `shape`.

        If it `wraps`, the plane is padded only to the lengths of `periods`. The convolution is then circular along x,
        and wraps around with a change of sign along y. Otherwise it is linear. If `symmetric`, only the part of the
        kernel that is even about its centre is kept.
        """

    @property
    @abstractmethod
    def transposed(self) -> Self:
        """The adjoint, which convolves with the kernel turned about its centre."""

    @abstractmethod
    def apply(self, plane: Array, out: Array, nthreads: int) -> None:
        """Write the convolution of a plane to `out`. Several threads may do so at once."""


def periods(shape: tuple[int, int], wraps: bool) -> tuple[int, int]:
    """Return the lengths along y and x after which a filter wraps around. That along y is always even."""
    ny, nx = shape
    if wraps:
        return 2 * _quick_length(math.ceil(ny / 2)), _quick_length(nx)
    return 2 * _quick_length(ny), 2 * _quick_length(nx)


def fold(kernel: Array, size: int, period: int, factor: complex) -> Array:
    """Wrap the first axis of a centred kernel onto one period, with offset zero first.

    Only the offsets below `size` are taken. Offset k·period + j is added to entry j, times factorᵏ.
    """
    middle = len(kernel) // 2
    folded = np.zeros_like(kernel, np.complex64, shape=(period, kernel.shape[1]))
    for lap in range((1 - size) // period, (size - 1) // period + 1):
        start = max(lap * period, 1 - size)
        stop = min((lap + 1) * period, size)
        part = kernel[middle + start : middle + stop] * complex(factor**lap)
        folded[start - lap * period : stop - lap * period] += part
    return folded


def _quick_length(size: int) -> int:
    """Return the least multiple of eight from `size` on that has no prime factor above five."""
    return _LENGTH_STEP * int(fft.good_size(math.ceil(size / _LENGTH_STEP), True))
