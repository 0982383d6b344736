"""The array type, and what numpy does slowly on a large one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def indices_of(mask: Array) -> tuple[Array, ...]:
    """As `np.nonzero`, which is ten times slower on a large image that is mostly False."""
    return np.unravel_index(np.flatnonzero(mask), mask.shape)
