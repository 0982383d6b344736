"""The loops that read samples from a uv grid, and add them to it.

A sample's footprint is 8 × 8 cells. numba leaves loops this short unvectorised, which is five times slower, so the
two operations on a footprint are numba intrinsics, written with LLVM's vectors.

`cells` is a contiguous complex64 grid, `samples` has the dtype `sample_kernels.SAMPLE`, and `taps` is the result of
`kaiser_bessel.tap_polynomials`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy import uintp

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel

WIDTH = 8
"""The cells across a footprint, which fill the lanes of one vector."""

DEGREE = 7
"""The degree of the polynomials that give the gridding kernel to single precision."""

_FLOAT = ir.FloatType()
_INDEX = ir.IntType(32)
# The flag that lets LLVM fuse a product and a sum.
_FUSED = ("contract",)
# Callers do not pass an intrinsic's first argument, which a type checker cannot know.
_intrinsic: Any = intrinsic


@kernel
def degrid(
    samples: Array, table: Array, is_imaginary: bool, least_phase: float, taps: Array, cells: Array, values: Array
) -> None:
    """Add coefficient · Σ kernel · cell to each sample's value, for the term of the w-series with this `table`."""
    columns = cells.shape[1]
    for n in range(len(samples)):
        sample = samples[n]
        if abs(sample.phase) >= least_phase:
            coefficient = _interpolate(table, sample.phase)
            value = _read_footprint(cells, sample.first_cell, columns, taps, sample.x, sample.y)
            real, imag = (-value.imag, value.real) if is_imaginary else (value.real, value.imag)
            values[n] += complex(coefficient * real, coefficient * imag)


@kernel
def grid(
    samples: Array, table: Array, is_imaginary: bool, least_phase: float, taps: Array, cells: Array, values: Array
) -> None:
    """Add the adjoint of `degrid` to the cells."""
    columns = cells.shape[1]
    for n in range(len(samples)):
        sample = samples[n]
        if abs(sample.phase) >= least_phase:
            coefficient = _interpolate(table, sample.phase)
            value = values[n]
            real, imag = (value.imag, -value.real) if is_imaginary else (value.real, value.imag)
            scaled = complex(coefficient * real, coefficient * imag)
            _add_to_footprint(cells, sample.first_cell, columns, taps, sample.x, sample.y, scaled)


@kernel
def _interpolate(table: Array, steps: float) -> float:
    """Interpolate a table linearly, so many steps from its middle."""
    middle = len(table) // 2
    below = uintp(np.int32(steps + np.float32(middle)))
    fraction = steps - np.float32(np.int32(below) - middle)
    return table[below] + fraction * (table[below + uintp(1)] - table[below])


@_intrinsic
def _read_footprint(typing_context: Any, cells: Any, first_cell: Any, columns: Any, taps: Any, x: Any, y: Any) -> Any:
    """Return Σ kernel · cell over a footprint."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x_weights, rows = _footprint(context, builder, signature, arguments)
        total = None
        for address, y_weight in rows:
            product = builder.fmul(builder.load(address, align=4), y_weight, flags=_FUSED)
            total = product if total is None else builder.fadd(total, product, flags=_FUSED)
        total = builder.fmul(total, x_weights, flags=_FUSED)
        # Add the vector's halves until one complex number is left.
        while total.type.count > 2:
            lanes = list(range(total.type.count))
            half = len(lanes) // 2
            total = builder.fadd(_pick(builder, total, lanes[:half]), _pick(builder, total, lanes[half:]))
        result = context.make_complex(builder, types.complex64)
        result.real = builder.extract_element(total, _INDEX(0))
        result.imag = builder.extract_element(total, _INDEX(1))
        return result._getvalue()

    return types.complex64(cells, types.int64, types.int64, taps, types.float32, types.float32), generate


@_intrinsic
def _add_to_footprint(
    typing_context: Any, cells: Any, first_cell: Any, columns: Any, taps: Any, x: Any, y: Any, value: Any
) -> Any:
    """Add kernel · value to each cell of a footprint."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x_weights, rows = _footprint(context, builder, signature, arguments)
        number = context.make_complex(builder, types.complex64, arguments[6])
        row_values = builder.fmul(x_weights, _repeat(builder, [number.real, number.imag]))
        for address, y_weight in rows:
            product = builder.fmul(row_values, y_weight, flags=_FUSED)
            builder.store(builder.fadd(builder.load(address, align=4), product, flags=_FUSED), address, align=4)
        return context.get_dummy_value()

    return types.void(cells, types.int64, types.int64, taps, types.float32, types.float32, types.complex64), generate


def _footprint(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, list[tuple[Any, Any]]]:
    """Return the kernel along x, and the address of each row of a footprint with the kernel at its y.

    A row is a vector of 16 floats, so each weight along x stands twice: for a cell's real and imaginary parts.
    """
    cells, first_cell, columns, taps, x, y = arguments[:6]
    cells_start = context.make_array(signature.args[0])(context, builder, cells).data
    taps_start = context.make_array(signature.args[3])(context, builder, taps).data
    x_weights = _evaluate_taps(builder, taps_start, x)
    y_weights = _evaluate_taps(builder, taps_start, y)
    rows = []
    for row in range(WIDTH):
        offset = builder.add(first_cell, builder.mul(columns, columns.type(row)))
        address = _vector_address(builder, cells_start, offset, floats=2 * WIDTH)
        rows.append((address, _pick(builder, y_weights, [row] * 2 * WIDTH)))
    return _pick(builder, x_weights, [lane // 2 for lane in range(2 * WIDTH)]), rows


def _evaluate_taps(builder: Any, taps_start: Any, place: Any) -> Any:
    """Evaluate the polynomials of all the cells at once, by Horner's rule."""
    places = _repeat(builder, [place])
    value = builder.load(_vector_address(builder, taps_start, _INDEX(0), floats=WIDTH), align=4)
    for power in range(1, DEGREE + 1):
        coefficients = builder.load(_vector_address(builder, taps_start, _INDEX(power * WIDTH), floats=WIDTH), align=4)
        value = builder.fadd(coefficients, builder.fmul(value, places, flags=_FUSED), flags=_FUSED)
    return value


def _vector_address(builder: Any, start: Any, offset: Any, floats: int) -> Any:
    return builder.bitcast(builder.gep(start, [offset]), ir.VectorType(_FLOAT, floats).as_pointer())


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    """Return a vector of the chosen lanes of another."""
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _repeat(builder: Any, numbers: list[Any]) -> Any:
    """Return a vector that holds the numbers once for each cell across a footprint."""
    vector = ir.Constant(ir.VectorType(_FLOAT, len(numbers)), ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, _INDEX(lane))
    return _pick(builder, vector, list(range(len(numbers))) * WIDTH)
