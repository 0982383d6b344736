"""Work arrays that each thread keeps between calls: for a large image, fresh memory costs as much as a transform."""

import math
import threading

import numpy as np

from casapurify.core.arrays import Array

_KEPT = threading.local()


def scratch(name: str, shape: tuple[int, ...], kind: type) -> Array:
    """Its contents are arbitrary, and last until the thread next asks for this name."""
    size = math.prod(shape)
    if not size <= len(getattr(_KEPT, name, ())) <= 16 * size + (1 << 22):
        setattr(_KEPT, name, np.empty(size, kind))
    return getattr(_KEPT, name)[:size].reshape(shape)
