"""Kernels: loops that numba compiles on first use, and that later processes load as machine code.

Importing numba and loading from its own cache would be a third of a small job's time.
"""

import logging
import threading
from collections.abc import Callable
from functools import cached_property, update_wrapper
from importlib import import_module
from importlib.util import find_spec
from types import CodeType
from typing import Any

from casapurify.compiler import code_cache
from casapurify.compiler.loader import Kind, kind_of, load, machine

log = logging.getLogger(__name__)

_OPTIONS = {"nogil": True, "fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy"}
_LOADING = threading.Lock()


class Kernel:
    """Runs without the GIL. Called from Python, it takes arrays and real numbers and returns a float or nothing."""

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        self._function, self._options = function, {**_OPTIONS, **options}
        self._entries: dict[tuple[Kind, ...], Callable[..., Any]] = {}
        self._quick: tuple[Callable[..., Any], ...] = ()
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        for entry in self._quick:
            if (result := entry(*arguments)) is not NotImplemented:
                return result
        kinds = tuple(map(kind_of, arguments))
        with _LOADING:
            if kinds not in self._entries:
                self._entries[kinds] = self._entry(kinds)
        return self._entries[kinds](*arguments)

    def _entry(self, kinds: tuple[Kind, ...]) -> Callable[..., Any]:
        recipe = machine(), self.source, [kind.compiled for kind in kinds]
        if (code := code_cache.read(self._function, recipe)) is None:
            code_cache.write(self._function, recipe, code := self._compile(kinds))
        if (entry := load(code, kinds)) is None:
            return self._through_numba
        self._quick += (entry,)
        return entry

    def _compile(self, kinds: tuple[Kind, ...]) -> bytes:
        """Empty under a numba whose insides have changed. A fault of the kernel itself comes up again in the call."""
        try:
            from casapurify.compiler.entry import compile_entry

            return compile_entry(self._inner, kinds)
        except Exception:
            log.debug("%s will run through numba", self._function.__name__, exc_info=True)
            return b""

    @cached_property
    def source(self) -> str:
        """All that the compiled code is made from."""
        code, scope = self._function.__code__, self._function.__globals__
        used = {name: scope[name] for name in _names(code) if name in scope}
        parts = {name: own.source if isinstance(own, Kernel | Instructions) else own for name, own in used.items()}
        return repr((code.co_name, code_cache.stamp(code.co_filename), sorted(self._options), parts))

    @cached_property
    def _through_numba(self) -> Any:
        try:
            return import_module("numba").njit(cache=True, **self._options)(self._function)
        except RuntimeError:  # No cache can be written.
            return import_module("numba").njit(**self._options)(self._function)

    @cached_property
    def _inner(self) -> Any:
        return import_module("numba").njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **self._options)(
            self._function
        )

    @property
    def _numba_type_(self) -> Any:
        """What numba takes this for, when another kernel calls it."""
        return import_module("numba").typeof(self._inner)


class Instructions:
    """A module of numba's intrinsics, for kernels to call. It is imported only when one is compiled."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self._module), name)

    @cached_property
    def source(self) -> str:
        spec: Any = find_spec(self._module)
        return code_cache.stamp(spec.origin)

    @property
    def _numba_type_(self) -> Any:
        return import_module("numba").types.Module(import_module(self._module))


def kernel(function: Callable[..., Any]) -> Kernel:
    return Kernel(function)


def inlined(function: Callable[..., Any]) -> Kernel:
    """A kernel that is copied into each call, where its constant arguments then cost nothing."""
    return Kernel(function, forceinline=True)


def _names(code: CodeType) -> list[str]:
    return [*code.co_names, *(name for own in code.co_consts if isinstance(own, CodeType) for name in _names(own))]
