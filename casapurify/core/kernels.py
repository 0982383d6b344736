"""Kernels: loops that numba compiles on first use and keeps in its cache.

numba notices a change in a kernel's file, but in no other. So every kernel, intrinsic and constant that a kernel
uses must be defined in the same file, or be passed as an argument. For the same reason, clear the cache after a
change to the options here.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import DTypeLike

from casapurify.core.arrays import Array

# Sums may be reordered and fused, so that loops are vectorised. NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function, which then runs without the GIL and does not check its indices."""
    return _compile(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that is copied into each of its callers, where its constant arguments cost nothing."""
    return _compile(function, forceinline=True)


def read_only(array: Array, dtype: DTypeLike) -> Array:
    """Return a contiguous, read-only form of an array, which is a copy only if it must be.

    numba compiles and loads a kernel once for writable arrays and once more for read-only ones. An input that may be
    either goes through this function first.
    """
    view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


def _compile(function: Callable[..., Any], **extra: bool) -> Callable[..., Any]:
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", **extra}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the package's folder nor the user's cache can be written, so each process compiles for itself.
        return numba.njit(**options)(function)
