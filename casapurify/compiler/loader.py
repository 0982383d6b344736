"""From a kernel's machine code to a function that Python can call."""

import ctypes
import os
from collections.abc import Callable, Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numpy as np
from llvmlite import binding as llvm

from casapurify.compiler.code_cache import stamp

# The flags of a numpy array that its code depends on.
CONTIGUOUS, ALIGNED, WRITEABLE = 0x1, 0x100, 0x400
FLAGS = CONTIGUOUS | ALIGNED | WRITEABLE
_METH_FASTCALL = 0x80


class Kind(NamedTuple):
    """Of an argument. A number has no `ndim`."""

    type: type
    dtype: np.dtype[Any]
    ndim: int | None = None
    flags: int = 0

    @property
    def compiled(self) -> tuple[Any, ...]:
        """The part that the machine code depends on."""
        return self[1:]


def kind_of(argument: Any) -> Kind:
    if isinstance(argument, np.ndarray):
        return Kind(type(argument), argument.dtype, argument.ndim, argument.flags.num & FLAGS)
    return Kind(type(argument), np.dtype(type(argument)))


@cache
def machine() -> tuple[Any, ...]:
    """What, besides a kernel, decides its code: the processor, the compilers and their settings, and the entry."""
    numba: Any = find_spec("numba")
    return (
        _processor(),
        object.__basicsize__,
        llvmlite.__version__,
        stamp(Path(numba.origin).with_name("_version.py")),
        sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_") and item[0] != "NUMBA_CACHE_DIR"),
        stamp(Path(__file__).with_name("entry.py")),
    )


def target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, name, features = _processor()
    return llvm.Target.from_triple(triple).create_target_machine(
        name, features, 3, "static" if triple.startswith("x86") else "default", "jitdefault", jit=True
    )


def load(code: bytes, kinds: Sequence[Kind]) -> Callable[..., Any] | None:
    """`code` is a line with the entry's name and the symbols that it needs, and then an object file.

    None if this process lacks one of them. The function returns NotImplemented for arguments of other kinds.
    """
    line, _, content = code.partition(b"\n")
    name, *needed = line.decode().split(" ")
    if not content or not all(hasattr(ctypes.pythonapi, symbol) for symbol in needed):
        return None
    expected = (*(part for kind in kinds for part in (kind.type, kind.dtype)), ValueError)
    return _new_function(_method(name, content), expected, None)


@cache
def _processor() -> tuple[str, str, str]:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


@cache
def _engine() -> Any:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target())
    _keep_for_ever(engine)
    return engine


class _Method(ctypes.Structure):
    """CPython's PyMethodDef."""

    _fields_ = (("name", ctypes.c_char_p), ("code", ctypes.c_void_p), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p))


@cache
def _method(name: str, content: bytes) -> _Method:
    _engine().add_object_file(llvm.ObjectFileRef.from_data(content))
    _engine().finalize_object()
    _keep_for_ever(method := _Method(name.encode(), _engine().get_function_address(name), _METH_FASTCALL))
    return method


_new_function = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.POINTER(_Method), ctypes.py_object, ctypes.c_void_p)(
    ("PyCFunction_NewEx", ctypes.pythonapi)
)
# The functions point into these objects until the interpreter's very end.
_keep_for_ever = ctypes.PYFUNCTYPE(None, ctypes.py_object)(("Py_IncRef", ctypes.pythonapi))
