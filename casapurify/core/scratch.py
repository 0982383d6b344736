"""Work arrays that each thread keeps between calls: for a large image, fresh memory costs as much as a transform."""

import math
import threading

import numpy as np
from numpy.typing import DTypeLike

from casapurify.core.arrays import Array

# By thread and name.
_KEPT: dict[tuple[int, str], Array] = {}
_CACHE_LINE = 64


def scratch(name: str, shape: tuple[int, ...], kind: DTypeLike) -> Array:
    """Its contents are arbitrary, and last until the thread next asks for this name."""
    size, kept = math.prod(shape), _KEPT.get(key := (threading.get_ident(), name))
    if kept is None or not size <= len(kept) <= 16 * size + (1 << 22):
        # The old one first, so that the two are never held together.
        _KEPT.pop(key, None)
        del kept
        raw = np.empty(size * np.dtype(kind).itemsize + _CACHE_LINE, np.uint8)
        _KEPT[key] = kept = raw[-raw.ctypes.data % _CACHE_LINE :][: len(raw) - _CACHE_LINE].view(kind)
    return kept[:size].reshape(shape)


def release_scratch() -> None:
    """Every thread's that are large. One that is in use lives on until it is not."""
    for key, own in list(_KEPT.items()):
        if own.nbytes > 1 << 22:
            _KEPT.pop(key, None)
