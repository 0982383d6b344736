"""The array type, and a few things that are done to arrays everywhere."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def indices_of(mask: Array) -> tuple[Array, ...]:
    """As `np.nonzero`, which is ten times slower on a large image that is mostly False."""
    return np.unravel_index(np.flatnonzero(mask), mask.shape)


def largest(values: Array) -> float:
    """The greatest absolute value of a real array, without a copy of it."""
    return float(max(values.max(initial=0), -values.min(initial=0)))


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def freeze(*arrays: Array) -> None:
    """Make any later change to these arrays an error."""
    for array in arrays:
        array.setflags(write=False)
