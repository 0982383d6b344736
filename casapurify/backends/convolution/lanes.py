"""Eight complex numbers as one value in a kernel: their real parts and then their imaginary ones.

numba does not vectorise a butterfly, so this type maps to LLVM's vectors. Such values add, subtract and scale by a
float32. Arrays are contiguous float32, and `at` counts in floats from their start.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from casapurify.backends.vector_sizes import LANES, SLOT

_WHOLE, _HALF = ir.VectorType(ir.FloatType(), SLOT), ir.VectorType(ir.FloatType(), LANES)
_FUSED, _REAL, _IMAGINARY = ("contract",), list(range(LANES)), list(range(LANES, SLOT))


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[name-defined]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WHOLE)


def shuffled(builder: Any, first: Any, chosen: list[int], second: Any = None) -> Any:
    """Elements of the two vectors, counted through both."""
    return builder.shuffle_vector(
        first, second or first, ir.Constant(ir.VectorType(ir.IntType(32), len(chosen)), chosen)
    )


def _instruction(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """From a function of a builder and three or fewer arguments, in which an array is the address of its data."""

    def define(build: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = (
                context.make_array(kind)(context, builder, own).data if isinstance(kind, types.Array) else own
                for kind, own in zip(signature.args, arguments, strict=True)
            )
            value = build(builder, *values)
            return context.get_dummy_value() if result is types.void else value

        forms = (
            lambda typing, a: (result(a), generate),
            lambda typing, a, b: (result(a, b), generate),
            lambda typing, a, b, c: (result(a, b, c), generate),
        )
        return intrinsic(forms[build.__code__.co_argcount - 2])

    return define


def _address(builder: Any, data: Any, at: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(data, [at]), kind.as_pointer())


@_instruction(Lanes())
def load(builder: Any, data: Any, at: Any) -> Any:
    return builder.load(_address(builder, data, at, _WHOLE), align=4)


@_instruction(Lanes())
def load_real(builder: Any, data: Any, at: Any) -> Any:
    real = builder.load(_address(builder, data, at, _HALF), align=4)
    return shuffled(builder, real, _REAL + _IMAGINARY, _HALF(None))


@_instruction(types.void)
def store(builder: Any, data: Any, at: Any, value: Any) -> None:
    builder.store(value, _address(builder, data, at, _WHOLE), align=4)


@_instruction(types.void)
def store_real(builder: Any, data: Any, at: Any, value: Any) -> None:
    builder.store(shuffled(builder, value, _REAL), _address(builder, data, at, _HALF), align=4)


@_instruction(Lanes())
def times_real(builder: Any, value: Any, data: Any, at: Any) -> Any:
    """Each number by its own factor."""
    factors = builder.load(_address(builder, data, at, _HALF), align=4)
    return builder.fmul(value, shuffled(builder, factors, _REAL * 2), flags=_FUSED)


@_instruction(Lanes())
def times_i(builder: Any, value: Any) -> Any:
    return shuffled(builder, value, [SLOT + own for own in _IMAGINARY] + _REAL, builder.fneg(value))


@_instruction(Lanes())
def conjugate(builder: Any, value: Any) -> Any:
    return shuffled(builder, value, _REAL + [SLOT + own for own in _IMAGINARY], builder.fneg(value))


@_instruction(Lanes())
def rotated(builder: Any, value: Any, phasors: Any, index: Any) -> Any:
    """Times one of the complex64 `phasors`."""
    parts = builder.bitcast(builder.gep(phasors, [index]), ir.FloatType().as_pointer())
    cosine, sine = (_spread(builder, builder.load(builder.gep(parts, [index.type(n)])), LANES) for n in range(2))
    real, imaginary = shuffled(builder, value, _REAL), shuffled(builder, value, _IMAGINARY)
    rc, rs, ic, js = (builder.fmul(a, b, flags=_FUSED) for a in (real, imaginary) for b in (cosine, sine))
    return shuffled(builder, builder.fsub(rc, js, flags=_FUSED), _REAL + _IMAGINARY, builder.fadd(rs, ic, flags=_FUSED))


@_instruction(types.void)
def transpose(builder: Any, data: Any, at: Any) -> None:
    """In place, of the square that eight values in a row make."""
    places = [_address(builder, data, builder.add(at, at.type(n * LANES)), _HALF) for n in range(SLOT)]
    for part in places[::2], places[1::2]:
        rows = [builder.load(own, align=4) for own in part]
        for bit in (1, 2, 4):
            low = [LANES + n - bit if n & bit else n for n in _REAL]
            high = [own + bit for own in low]
            rows = [shuffled(builder, rows[n & ~bit], high if n & bit else low, rows[n | bit]) for n in _REAL]
        for row, place in zip(rows, part, strict=True):
            builder.store(row, place, align=4)


def _spread(builder: Any, number: Any, count: int) -> Any:
    return shuffled(builder, builder.insert_element(_HALF(None), number, ir.IntType(32)(0)), [0] * count)


def _define(symbol: Any, name: str) -> None:
    @_instruction(Lanes())
    def apply(builder: Any, first: Any, second: Any) -> Any:
        return getattr(builder, name)(first, _spread(builder, second, SLOT) if name == "fmul" else second, flags=_FUSED)

    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if isinstance(a, Lanes) else None)


for _symbol, _name in (operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul"):
    _define(_symbol, _name)
