"""Compiling a kernel to an object file that needs only CPython and the C library.

Its entry is a CPython function, `entry(expected, arguments, count)`. `expected` holds each argument's type and dtype,
and then the error to raise: once numba is loaded, the symbols of CPython's exceptions mean something else to LLVM.
"""

import uuid
from collections.abc import Sequence
from typing import Any

import numba
from llvmlite import binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.runtime import nrtdynmod

from casapurify.compiler.loader import ALIGNED, CONTIGUOUS, FLAGS, WRITEABLE, Kind, target

_BYTE, _INT, _WORD, _VOID = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.VoidType()
_POINTER = _BYTE.as_pointer()
# The words after an object's header. An array's are numpy's PyArrayObject.
_TYPE, _DATA, _NDIM, _SHAPE, _STRIDES, _BASE, _DTYPE, _FLAGS = range(-1, 7)
_EQUAL = 2  # Py_EQ


def compile_entry(dispatcher: Any, kinds: Sequence[Kind]) -> bytes:
    """In the form that `loader.load` takes."""
    signature, name = tuple(map(_numba_type, kinds)), f"{dispatcher.__name__}_{uuid.uuid4().hex}"
    dispatcher.compile(signature)
    module = ir.Module()
    starved = _define_memory(module)
    _define_entry(module, name, dispatcher.overloads[signature], kinds, starved)
    whole = llvm.parse_assembly(dispatcher.inspect_llvm(signature))
    module.triple, module.data_layout = whole.triple, whole.data_layout
    whole.link_in(llvm.parse_assembly(str(module)))
    whole.verify()
    needed = []
    for own in (*whole.functions, *whole.global_variables):
        if own.is_declaration:
            needed += [] if own.name.startswith("llvm.") else [own.name]
        elif own.name != name and not own.name.startswith("llvm."):
            own.linkage = "internal"
    return " ".join([name, *needed]).encode() + b"\n" + target().emit_object(whole)


def _numba_type(kind: Kind) -> Any:
    number = numba.from_dtype(kind.dtype)
    if kind.ndim is None:
        return number
    layout: Any = "C" if kind.flags & CONTIGUOUS else "A"
    return types.Array(number, kind.ndim, layout, not kind.flags & WRITEABLE, aligned=bool(kind.flags & ALIGNED))


def _define_entry(module: Any, name: str, compiled: Any, kinds: Sequence[Kind], starved: Any) -> None:
    context, signature = compiled.target_context, compiled.signature
    builder, (expected, arguments, count) = _define(module, name, _POINTER, _POINTER, _POINTER.as_pointer(), _WORD)
    _require(builder, count, _WORD(len(kinds)))
    values = []
    for n, (kind, own) in enumerate(zip(kinds, signature.args, strict=True)):
        argument = builder.load(builder.gep(arguments, [_WORD(n)]))
        wanted = [_call(builder, "PyTuple_GetItem", _POINTER, expected, _WORD(2 * n + part)) for part in range(2)]
        _require(builder, _field(builder, argument, _TYPE, _POINTER), wanted[0])
        if kind.ndim is None:
            values.append(_number(context, builder, argument, own))
            continue
        dtype = _field(builder, argument, _DTYPE, _POINTER)
        _require(builder, _call(builder, "PyObject_RichCompareBool", _INT, dtype, wanted[1], _INT(_EQUAL)), _INT(1))
        _require(builder, _field(builder, argument, _NDIM, _INT), _INT(kind.ndim))
        _require(builder, builder.and_(_field(builder, argument, _FLAGS, _INT), _INT(FLAGS)), _INT(kind.flags))
        values.append(_array(context, builder, argument, own))
    with builder.if_then(cgutils.is_not_null(builder, _call(builder, "PyErr_Occurred", _POINTER))):
        builder.ret(_POINTER(None))
    thread = _call(builder, "PyEval_SaveThread", _POINTER)
    status, result = context.call_internal_no_propagate(builder, compiled.fndesc, signature, values)
    _call(builder, "PyEval_RestoreThread", _VOID, thread)
    with builder.if_then(status.is_error):
        with builder.if_then(builder.load(starved)):
            builder.ret(_call(builder, "PyErr_NoMemory", _POINTER))
        text = context.insert_const_string(module, f"{compiled.fndesc.qualname} was given arrays that do not fit")
        error = _call(builder, "PyTuple_GetItem", _POINTER, expected, _WORD(2 * len(kinds)))
        _call(builder, "PyErr_SetString", _VOID, error, text)
        builder.ret(_POINTER(None))
    if signature.return_type == types.none:
        _return_constant(builder, "_Py_NoneStruct")
    else:
        real = context.cast(builder, result, signature.return_type, types.float64)
        builder.ret(_call(builder, "PyFloat_FromDouble", _POINTER, real))


def _number(context: Any, builder: Any, argument: Any, own: Any) -> Any:
    if isinstance(own, types.Float):
        return context.cast(builder, _call(builder, "PyFloat_AsDouble", ir.DoubleType(), argument), types.float64, own)
    if isinstance(own, types.Boolean):
        return builder.trunc(_call(builder, "PyObject_IsTrue", _INT, argument), ir.IntType(1))
    return context.cast(builder, _call(builder, "PyLong_AsLongLong", _WORD, argument), types.int64, own)


def _array(context: Any, builder: Any, argument: Any, own: Any) -> Any:
    array = context.make_array(own)(context, builder)
    shape, strides = (
        [builder.load(builder.gep(start, [_WORD(axis)])) for axis in range(own.ndim)]
        for start in (_field(builder, argument, word, _WORD.as_pointer()) for word in (_SHAPE, _STRIDES))
    )
    data, size = _field(builder, argument, _DATA, array.data.type), context.get_abi_sizeof(array.data.type.pointee)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()


def _define_memory(module: Any) -> Any:
    """The two functions of numba's runtime behind a kernel's own arrays. Returns the flag that memory ran out."""
    record = nrtdynmod._meminfo_struct_type
    if list(record.elements) != [_WORD, _POINTER, _POINTER, _POINTER, _WORD]:
        raise TypeError("numba's record of a block is not (references, destructor, its argument, data, size)")
    starved = _global(module, "starved", ir.IntType(1))
    starved.initializer = ir.IntType(1)(0)
    builder, (size, alignment) = _define(module, "NRT_MemInfo_alloc_aligned", _POINTER, _WORD, _INT)
    step = builder.zext(alignment, _WORD)
    opening = builder.add(step, _WORD(8 * len(record.elements)))
    block = _call(builder, "malloc", _POINTER, builder.add(size, opening))
    with builder.if_then(cgutils.is_null(builder, block)):
        builder.store(ir.IntType(1)(1), starved)
        builder.ret(block)
    data = builder.and_(builder.add(builder.ptrtoint(block, _WORD), opening), builder.neg(step))
    fields = _WORD(1), _POINTER(None), _POINTER(None), builder.inttoptr(data, _POINTER), size
    builder.store(cgutils.make_anonymous_struct(builder, fields), builder.bitcast(block, record.as_pointer()))
    builder.ret(block)
    builder, (block,) = _define(module, "NRT_MemInfo_call_dtor", _VOID, _POINTER)
    _call(builder, "free", _VOID, block)
    builder.ret_void()
    return starved


def _define(module: Any, name: str, result: Any, *arguments: Any) -> tuple[Any, Any]:
    function = ir.Function(module, ir.FunctionType(result, arguments), name)
    return ir.IRBuilder(function.append_basic_block()), function.args


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [own.type for own in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _global(module: Any, name: str, kind: Any) -> Any:
    return module.globals.get(name) or ir.GlobalVariable(module, kind, name)


def _field(builder: Any, argument: Any, word: int, kind: Any) -> Any:
    return builder.load(
        builder.bitcast(builder.gep(argument, [_WORD(object.__basicsize__ + 8 * word)]), kind.as_pointer())
    )


def _require(builder: Any, found: Any, wanted: Any) -> None:
    with builder.if_then(builder.icmp_unsigned("!=", found, wanted)):
        _return_constant(builder, "_Py_NotImplementedStruct")


def _return_constant(builder: Any, name: str) -> None:
    _call(builder, "Py_IncRef", _VOID, constant := _global(builder.module, name, _BYTE))
    builder.ret(constant)
