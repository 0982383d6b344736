"""Work arrays that each thread keeps between calls: for a large image, fresh memory costs as much as a transform."""

import math
import threading

import numpy as np
from numpy.typing import DTypeLike

from casapurify.core.arrays import Array

# The flat buffers, by thread and name.
_BUFFERS: dict[tuple[int, str], Array] = {}
# In bytes. A buffer starts on a cache line, so that no vector load straddles two.
_CACHE_LINE = 64
# A buffer of fewer bytes than this is not worth releasing, nor one with fewer spare values worth replacing.
_SMALL = 1 << 22
# A buffer that is this many times too large is replaced, to give its memory back.
_OVERSIZE = 16


def scratch(name: str, shape: tuple[int, ...], kind: DTypeLike) -> Array:
    """Return a work array, whose contents are arbitrary and last until this thread next asks for the same name."""
    size = math.prod(shape)
    key = (threading.get_ident(), name)
    buffer = _BUFFERS.get(key)
    if buffer is None or not size <= len(buffer) <= _OVERSIZE * size + _SMALL:
        # The old buffer goes first, so that the two are never held together.
        _BUFFERS.pop(key, None)
        del buffer
        buffer = _aligned(size, kind)
        _BUFFERS[key] = buffer
    return buffer[:size].reshape(shape)


def release_scratch() -> None:
    """Release the large buffers of every thread. One that is in use lives on until it is not."""
    for key, buffer in list(_BUFFERS.items()):
        if buffer.nbytes > _SMALL:
            _BUFFERS.pop(key, None)


def _aligned(size: int, kind: DTypeLike) -> Array:
    nbytes = size * np.dtype(kind).itemsize
    memory = np.empty(nbytes + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + nbytes].view(kind)
