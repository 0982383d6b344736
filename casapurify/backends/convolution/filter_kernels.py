"""The loops of `FusedFilter`: Fourier transforms of eight lines at once.

numba does not vectorise a butterfly. So the first part of this file gives it a type, `Lanes`, that holds eight
complex numbers in one LLVM vector: their real parts, and then their imaginary ones. Such values add, subtract and
scale by a float32. They are stored in contiguous float32 arrays, at an `offset` that counts floats.

The second part has the transforms. The forward one leaves its frequencies in digit-reversed order, and its transpose
takes them back. The transpose of a conjugate is the conjugate of the inverse, so the way back runs on conjugates.

The last part has the three stages of a convolution. They share `work`, which holds a line along y for each block of
eight columns, and each call takes the blocks from `first` to just before `last`.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from casapurify.core.arrays import Array
from casapurify.core.kernels import inlined, kernel

LANES = 8
"""The lines that are transformed at once. Eight floats fill an AVX register."""

SLOT = 2 * LANES
"""The floats that one value of `Lanes` takes."""

# Eight complex numbers as one value.

_COMPLEX_VECTOR = ir.VectorType(ir.FloatType(), SLOT)
_REAL_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_REAL_LANES = list(range(LANES))
_IMAGINARY_LANES = list(range(LANES, SLOT))
# In a shuffle of two vectors, these are the imaginary parts of the second.
_SECOND_IMAGINARY_LANES = [SLOT + lane for lane in _IMAGINARY_LANES]
# The flag that lets LLVM fuse a product and a sum.
_FUSED = ("contract",)
# Callers do not pass an intrinsic's first argument, which a type checker cannot know.
_intrinsic: Any = intrinsic


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[name-defined]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _COMPLEX_VECTOR)


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    """Return a vector of the chosen lanes, which are counted through both vectors."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return _shuffle(builder, vector, vector, lanes)


def _broadcast(builder: Any, number: Any, count: int) -> Any:
    return _pick(builder, builder.insert_element(_REAL_VECTOR(None), number, ir.IntType(32)(0)), [0] * count)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, pointee: Any) -> Any:
    """Return a pointer into an intrinsic's first argument, an array, at the index that is its second."""
    start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(start, [arguments[1]]), pointee.as_pointer())


@_intrinsic
def _load(typing_context: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, _COMPLEX_VECTOR), align=4)

    return Lanes()(array, types.intp), generate


@_intrinsic
def _load_real(typing_context: Any, array: Any, offset: Any) -> Any:
    """Load eight floats as numbers with no imaginary part."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real = builder.load(_address(context, builder, signature, arguments, _REAL_VECTOR), align=4)
        return _shuffle(builder, real, _REAL_VECTOR(None), _REAL_LANES + _IMAGINARY_LANES)

    return Lanes()(array, types.intp), generate


@_intrinsic
def _store(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments, _COMPLEX_VECTOR), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, value), generate


@_intrinsic
def _store_real(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """Store the real parts alone."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real = _pick(builder, arguments[2], _REAL_LANES)
        builder.store(real, _address(context, builder, signature, arguments, _REAL_VECTOR), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, value), generate


@_intrinsic
def _multiply_real(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """Multiply the eight numbers by eight floats of an array, one each."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = builder.load(_address(context, builder, signature, arguments, _REAL_VECTOR), align=4)
        return builder.fmul(arguments[2], _pick(builder, factors, _REAL_LANES * 2), flags=_FUSED)

    return Lanes()(array, types.intp, value), generate


@_intrinsic
def _rotate(typing_context: Any, phasors: Any, index: Any, value: Any) -> Any:
    """Multiply all eight numbers by `phasors[index]`, which is complex64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        phasor = _address(context, builder, signature, arguments, ir.FloatType())
        cosine = _broadcast(builder, builder.load(phasor), LANES)
        sine = _broadcast(builder, builder.load(builder.gep(phasor, [ir.IntType(32)(1)])), LANES)
        real = _pick(builder, arguments[2], _REAL_LANES)
        imag = _pick(builder, arguments[2], _IMAGINARY_LANES)

        def product(first: Any, second: Any) -> Any:
            return builder.fmul(first, second, flags=_FUSED)

        new_real = builder.fsub(product(real, cosine), product(imag, sine), flags=_FUSED)
        new_imag = builder.fadd(product(real, sine), product(imag, cosine), flags=_FUSED)
        return _shuffle(builder, new_real, new_imag, _REAL_LANES + _IMAGINARY_LANES)

    return Lanes()(phasors, types.intp, value), generate


@_intrinsic
def _times_i(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffle(builder, arguments[0], builder.fneg(arguments[0]), _SECOND_IMAGINARY_LANES + _REAL_LANES)

    return Lanes()(value), generate


@_intrinsic
def _conjugate(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffle(builder, arguments[0], builder.fneg(arguments[0]), _REAL_LANES + _SECOND_IMAGINARY_LANES)

    return Lanes()(value), generate


@_intrinsic
def _transpose(typing_context: Any, array: Any, offset: Any) -> Any:
    """Transpose, in place, the 8 × 8 complex numbers that eight values in a row make."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = _address(context, builder, signature, arguments, _REAL_VECTOR)
        addresses = [builder.gep(start, [ir.IntType(32)(n)]) for n in range(SLOT)]
        for part in (addresses[0::2], addresses[1::2]):  # The real parts, and then the imaginary ones.
            rows = [builder.load(address, align=4) for address in part]
            # Each round swaps one bit of the row's number with the same bit of the lane's.
            for bit in (1, 2, 4):
                low = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
                high = [lane + bit for lane in low]
                rows = [
                    _shuffle(builder, rows[n & ~bit], rows[n | bit], high if n & bit else low) for n in range(LANES)
                ]
            for row, address in zip(rows, part, strict=True):
                builder.store(row, address, align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


def _define_arithmetic(symbol: Any, instruction: str) -> None:
    """Make an operator apply an LLVM instruction to `Lanes` and other `Lanes`, or to `Lanes` and a float32."""

    @_intrinsic
    def apply(typing_context: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operand = arguments[1] if isinstance(right, Lanes) else _broadcast(builder, arguments[1], SLOT)
            return getattr(builder, instruction)(arguments[0], operand, flags=_FUSED)

        return Lanes()(left, right), generate

    @overload(symbol)
    def choose(left, right):  # type: ignore[no-untyped-def]  # numba wants the same annotations on both functions.
        if isinstance(left, Lanes):
            return lambda left, right: apply(left, right)
        return None


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")

# The transforms. A stage makes butterflies among values that are `span` apart. The twiddle factors, which are among
# the `roots` of unity, multiply a butterfly's outputs on the way forward and its inputs on the way back.

_HALF = np.float32(0.5)
_SIN_120 = np.float32(np.sin(np.radians(120)))
_COS_72 = np.float32(np.cos(np.radians(72)))
_SIN_72 = np.float32(np.sin(np.radians(72)))
_COS_144 = np.float32(np.cos(np.radians(144)))
_SIN_144 = np.float32(np.sin(np.radians(144)))


@inlined
def _radix_2(line: Array, roots: Array, span: int, twiddle_inputs: bool, twiddle_outputs: bool) -> None:
    gap = span * SLOT
    root_step = len(roots) // (2 * span)
    for start in range(0, len(roots) * SLOT, 2 * gap):
        for j in range(span):
            offset = start + j * SLOT
            a = _load(line, offset)
            b = _load(line, offset + gap)
            if twiddle_inputs:
                b = _rotate(roots, j * root_step, b)
            a, b = a + b, a - b
            if twiddle_outputs:
                b = _rotate(roots, j * root_step, b)
            _store(line, offset, a)
            _store(line, offset + gap, b)


@inlined
def _radix_3(line: Array, roots: Array, span: int, twiddle_inputs: bool, twiddle_outputs: bool) -> None:
    gap = span * SLOT
    root_step = len(roots) // (3 * span)
    for start in range(0, len(roots) * SLOT, 3 * gap):
        for j in range(span):
            offset = start + j * SLOT
            root = j * root_step
            a = _load(line, offset)
            b = _load(line, offset + gap)
            c = _load(line, offset + 2 * gap)
            if twiddle_inputs:
                b = _rotate(roots, root, b)
                c = _rotate(roots, 2 * root, c)
            even = a - (b + c) * _HALF
            odd = _times_i(b - c) * _SIN_120
            a = a + (b + c)
            b = even - odd
            c = even + odd
            if twiddle_outputs:
                b = _rotate(roots, root, b)
                c = _rotate(roots, 2 * root, c)
            _store(line, offset, a)
            _store(line, offset + gap, b)
            _store(line, offset + 2 * gap, c)


@inlined
def _radix_4(line: Array, roots: Array, span: int, twiddle_inputs: bool, twiddle_outputs: bool) -> None:
    gap = span * SLOT
    root_step = len(roots) // (4 * span)
    for start in range(0, len(roots) * SLOT, 4 * gap):
        for j in range(span):
            offset = start + j * SLOT
            root = j * root_step
            a = _load(line, offset)
            b = _load(line, offset + gap)
            c = _load(line, offset + 2 * gap)
            d = _load(line, offset + 3 * gap)
            if twiddle_inputs:
                b = _rotate(roots, root, b)
                c = _rotate(roots, 2 * root, c)
                d = _rotate(roots, 3 * root, d)
            even = a - c
            odd = _times_i(b - d)
            a, c = (a + c) + (b + d), (a + c) - (b + d)
            b = even - odd
            d = even + odd
            if twiddle_outputs:
                b = _rotate(roots, root, b)
                c = _rotate(roots, 2 * root, c)
                d = _rotate(roots, 3 * root, d)
            _store(line, offset, a)
            _store(line, offset + gap, b)
            _store(line, offset + 2 * gap, c)
            _store(line, offset + 3 * gap, d)


@inlined
def _radix_5(line: Array, roots: Array, span: int, twiddle_inputs: bool, twiddle_outputs: bool) -> None:
    gap = span * SLOT
    root_step = len(roots) // (5 * span)
    for start in range(0, len(roots) * SLOT, 5 * gap):
        for j in range(span):
            offset = start + j * SLOT
            root = j * root_step
            a = _load(line, offset)
            b = _load(line, offset + gap)
            c = _load(line, offset + 2 * gap)
            d = _load(line, offset + 3 * gap)
            e = _load(line, offset + 4 * gap)
            if twiddle_inputs:
                b = _rotate(roots, root, b)
                c = _rotate(roots, 2 * root, c)
                d = _rotate(roots, 3 * root, d)
                e = _rotate(roots, 4 * root, e)
            first_even = a + (b + e) * _COS_72 + (c + d) * _COS_144
            first_odd = _times_i((b - e) * _SIN_72 + (c - d) * _SIN_144)
            second_even = a + (b + e) * _COS_144 + (c + d) * _COS_72
            second_odd = _times_i((b - e) * _SIN_144 - (c - d) * _SIN_72)
            a = a + (b + e) + (c + d)
            b = first_even - first_odd
            c = second_even - second_odd
            d = second_even + second_odd
            e = first_even + first_odd
            if twiddle_outputs:
                b = _rotate(roots, root, b)
                c = _rotate(roots, 2 * root, c)
                d = _rotate(roots, 3 * root, d)
                e = _rotate(roots, 4 * root, e)
            _store(line, offset, a)
            _store(line, offset + gap, b)
            _store(line, offset + 2 * gap, c)
            _store(line, offset + 3 * gap, d)
            _store(line, offset + 4 * gap, e)


@inlined
def _stage(line: Array, roots: Array, radix: int, span: int, twiddle_inputs: bool, twiddle_outputs: bool) -> None:
    if radix == 4 and span == 1:
        # All its twiddle factors are one.
        _radix_4(line, roots, 1, twiddle_inputs=False, twiddle_outputs=False)
    elif radix == 4:
        _radix_4(line, roots, span, twiddle_inputs, twiddle_outputs)
    elif radix == 2:
        _radix_2(line, roots, span, twiddle_inputs, twiddle_outputs)
    elif radix == 3:
        _radix_3(line, roots, span, twiddle_inputs, twiddle_outputs)
    else:
        _radix_5(line, roots, span, twiddle_inputs, twiddle_outputs)


@kernel
def _transform(line: Array, roots: Array, radices: Array) -> None:
    """Transform a line in place, by decimation in frequency."""
    span = len(roots)
    for radix in radices:
        span //= radix
        _stage(line, roots, radix, span, twiddle_inputs=False, twiddle_outputs=True)


@kernel
def _transform_back(line: Array, roots: Array, radices: Array) -> None:
    """Apply the transpose of `_transform`."""
    span = 1
    for radix in radices[::-1]:
        _stage(line, roots, radix, span, twiddle_inputs=True, twiddle_outputs=False)
        span *= radix


# The three stages of a convolution.

# Blocks of columns that are read together, so that no part of a cache line is fetched twice.
_BLOCKS_TOGETHER = 4


@kernel
def transform_columns(
    image: Array, work: Array, twist: Array, roots: Array, radices: Array, first: int, last: int
) -> None:
    """Write the transforms of the image's columns to `work`. Rows beyond the transform's length wrap with −i."""
    ny, nx = image.shape
    length = len(roots)
    pitch = work.shape[1]
    for group in range(first, last, _BLOCKS_TOGETHER):
        end = min(group + _BLOCKS_TOGETHER, last)
        for y in range(min(ny, length)):
            for block in range(group, end):
                value = _load_real(image, y * nx + block * LANES)
                if y + length < ny:
                    value = value - _times_i(_load_real(image, (y + length) * nx + block * LANES))
                _store(work, block * pitch + y * SLOT, _rotate(twist, y, value))
        for block in range(group, end):
            for offset in range(ny * SLOT, length * SLOT):
                work[block, offset] = 0
            _transform(work[block], roots, radices)


@kernel
def filter_rows(gains: Array, work: Array, twist: Array, roots: Array, radices: Array, first: int, last: int) -> None:
    """Convolve along x, for blocks of eight frequencies along y. This leaves `work` conjugated."""
    column_blocks, pitch = work.shape
    length = len(roots)
    line_size = length * SLOT
    square_size = LANES * SLOT
    is_linear = gains.shape[1] == 2
    # Two lines, each of which starts on a cache line.
    memory = np.empty(2 * line_size + 2 * SLOT, np.float32)
    start = -np.int64(memory.ctypes.data) // memory.itemsize % SLOT
    line = memory[start : start + line_size]
    twisted = memory[start + line_size + SLOT :]
    for row_block in range(first, last):
        for block in range(column_blocks):
            for offset in range(0, square_size, SLOT):
                value = _load(work, block * pitch + row_block * square_size + offset)
                _store(line, block * square_size + offset, value)
            _transpose(line, block * square_size)
        for offset in range(column_blocks * square_size, line_size):
            line[offset] = 0
        if is_linear:
            for x in range(length):
                _store(twisted, x * SLOT, _rotate(twist, x, _load(line, x * SLOT)))
        _filter_line(line, gains[row_block, 0], roots, radices)
        if is_linear:
            _filter_line(twisted, gains[row_block, 1], roots, radices)
            for x in range(column_blocks * LANES):
                _store(line, x * SLOT, _load(line, x * SLOT) + _rotate(twist, x, _load(twisted, x * SLOT)))
        for block in range(column_blocks):
            _transpose(line, block * square_size)
            for offset in range(0, square_size, SLOT):
                value = _load(line, block * square_size + offset)
                _store(work, block * pitch + row_block * square_size + offset, value)


@kernel
def _filter_line(line: Array, gains: Array, roots: Array, radices: Array) -> None:
    """Replace a line by the conjugate of its convolution. `gains` is (real or imaginary part, x, lane)."""
    length = len(roots)
    _transform(line, roots, radices)
    for x in range(length):
        value = _load(line, x * SLOT)
        product = _multiply_real(gains, x * LANES, value)
        if len(gains) > 1:
            product = product + _times_i(_multiply_real(gains, (length + x) * LANES, value))
        _store(line, x * SLOT, _conjugate(product))
    _transform_back(line, roots, radices)


@kernel
def restore_columns(
    image: Array, work: Array, twist: Array, roots: Array, radices: Array, first: int, last: int
) -> None:
    """Undo `transform_columns`, from a conjugated `work`. The `twist` carries the normalisation."""
    ny, nx = image.shape
    length = len(roots)
    pitch = work.shape[1]
    for group in range(first, last, _BLOCKS_TOGETHER):
        end = min(group + _BLOCKS_TOGETHER, last)
        for block in range(group, end):
            _transform_back(work[block], roots, radices)
        for y in range(min(ny, length)):
            for block in range(group, end):
                value = _rotate(twist, y, _load(work, block * pitch + y * SLOT))
                _store_real(image, y * nx + block * LANES, value)
                if y + length < ny:
                    _store_real(image, (y + length) * nx + block * LANES, _times_i(_conjugate(value)))
