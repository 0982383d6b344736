"""A sample's 8 × 8 cells of a uv grid, read or added to with vector instructions.

numba leaves loops this short unvectorised, which is five times slower, so these two are written for LLVM directly.
`cells` is a contiguous complex64 grid, `at` counts to the first cell, and `pitch` is the length of a row. `taps`
(power, 8) holds the kernel's polynomials, from the highest power down, in the sample's place `along` and `down` between
two cells.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from casapurify.backends.convolution.lanes import shuffled
from casapurify.backends.vector_sizes import DEGREE, WIDTH

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_FUSED = ("contract",)
# Callers do not pass the typing context.
_intrinsic: Any = intrinsic


def _repeated(builder: Any, values: list[Any], count: int) -> Any:
    vector = ir.Constant(ir.VectorType(_FLOAT, len(values)), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INDEX(lane))
    return shuffled(builder, vector, list(range(len(values))) * count)


def _address(builder: Any, start: Any, offset: Any, floats: int) -> Any:
    return builder.bitcast(builder.gep(start, [offset]), ir.VectorType(_FLOAT, floats).as_pointer())


def _add_product(builder: Any, total: Any, first: Any, second: Any) -> Any:
    product = builder.fmul(first, second, flags=_FUSED)
    return product if total is None else builder.fadd(total, product, flags=_FUSED)


def _footprint(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Iterator[tuple[Any, Any]]]:
    """The kernel along a row, for both parts of each cell; and each row's address with the kernel down the rows."""
    cells, taps = (context.make_array(signature.args[n])(context, builder, arguments[n]).data for n in (0, 3))
    at, pitch, kernels = arguments[1], arguments[2], []
    for place in arguments[4:6]:
        value, *terms = (
            builder.load(_address(builder, taps, _INDEX(power * WIDTH), WIDTH), align=4) for power in range(DEGREE + 1)
        )
        for term in terms:
            value = _add_product(builder, term, value, _repeated(builder, [place], WIDTH))
        kernels.append(value)
    rows = (
        (
            _address(builder, cells, builder.add(at, builder.mul(pitch, pitch.type(row))), 2 * WIDTH),
            shuffled(builder, kernels[1], [row] * 2 * WIDTH),
        )
        for row in range(WIDTH)
    )
    return shuffled(builder, kernels[0], [lane // 2 for lane in range(2 * WIDTH)]), rows


@_intrinsic
def read(typing: Any, cells: Any, at: Any, pitch: Any, taps: Any, along: Any, down: Any) -> Any:
    """Σ kernel·cell."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (across, rows), total = _footprint(context, builder, signature, arguments), None
        for address, weight in rows:
            total = _add_product(builder, total, builder.load(address, align=4), weight)
        total = _add_product(builder, None, total, across)
        while (half := total.type.count // 2) > 1:
            total = builder.fadd(*(shuffled(builder, total, list(range(n, n + half))) for n in (0, half)))
        result = context.make_complex(builder, types.complex64)
        result.real, result.imag = (builder.extract_element(total, _INDEX(part)) for part in range(2))
        return result._getvalue()

    return types.complex64(cells, types.int64, types.int64, taps, types.float32, types.float32), generate


@_intrinsic
def add(typing: Any, cells: Any, at: Any, pitch: Any, taps: Any, along: Any, down: Any, value: Any) -> Any:
    """cell += kernel·value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        across, rows = _footprint(context, builder, signature, arguments)
        parts = context.make_complex(builder, types.complex64, arguments[6])
        across = builder.fmul(across, _repeated(builder, [parts.real, parts.imag], WIDTH))
        for address, weight in rows:
            builder.store(_add_product(builder, builder.load(address, align=4), across, weight), address, align=4)
        return context.get_dummy_value()

    return types.void(cells, types.int64, types.int64, taps, types.float32, types.float32, types.complex64), generate
