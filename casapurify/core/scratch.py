"""Work arrays that each thread keeps between calls: for a large image, fresh memory costs as much as a transform."""

import math
import threading

import numpy as np
from numpy.typing import DTypeLike

from casapurify.core.arrays import Array

_KEPT, _CACHE_LINE = threading.local(), 64


def scratch(name: str, shape: tuple[int, ...], kind: DTypeLike) -> Array:
    """Its contents are arbitrary, and last until the thread next asks for this name."""
    size = math.prod(shape)
    if not size <= len(getattr(_KEPT, name, ())) <= 16 * size + (1 << 22):
        raw = np.empty(size * np.dtype(kind).itemsize + _CACHE_LINE, np.uint8)
        setattr(_KEPT, name, raw[-raw.ctypes.data % _CACHE_LINE :][: len(raw) - _CACHE_LINE].view(kind))
    return getattr(_KEPT, name)[:size].reshape(shape)


def release_scratch() -> None:
    """This thread's, if they are large."""
    for name in [name for name, own in vars(_KEPT).items() if own.nbytes > 1 << 22]:
        delattr(_KEPT, name)
