"""Compiling kernels with numba, and loading them again quickly."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba


def kernel(function: Callable[..., Any], **more: Any) -> Callable[..., Any]:
    """Compile without the GIL, so that our own threads can run kernels side by side."""
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": {"contract", "reassoc", "nsz", "arcp"},
        "error_model": "numpy",
        **more,
    }
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(**options)(function)
    with suppress(AttributeError, ImportError):
        _load_without_the_compiler(compiled._cache)
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that is copied into each call, where its constant arguments then cost nothing."""
    return kernel(function, forceinline=True)


def _load_without_the_compiler(cache: Any) -> None:
    """numba imports its whole compiler and SciPy's linear algebra before it loads cached code that needs neither.

    That is 0.5 s of a small job's 2.5 s, and no option turns it off. This leans on numba's internals, so any
    failure falls back to its own way.
    """
    from numba.core.runtime import rtsys

    direct, usual = cache._load_overload, cache.load_overload

    def load(signature: Any, context: Any) -> Any:
        with suppress(Exception):
            rtsys.initialize(context)
            if (found := direct(signature, context)) is not None:
                return found
        return usual(signature, context)

    cache.load_overload = load
