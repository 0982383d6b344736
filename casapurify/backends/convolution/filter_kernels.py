"""The loops of `FourierFilter`: transforms of eight lines at once.

A forward transform leaves its frequencies in digit-reversed order, and its transpose takes them back. Applied to the
conjugate, that is the conjugate of the inverse, so the way back runs on conjugates. `work` is (block of columns, y).
"""

import numpy as np

from casapurify.backends.vector_sizes import LANES, SLOT
from casapurify.compiler.kernel import Instructions, inlined, kernel
from casapurify.core.arrays import Array

lanes = Instructions("casapurify.backends.convolution.lanes")
# Blocks of columns that are read together, so that no part of a cache line is fetched twice.
_TOGETHER = 4
_HALF, _SINE_3 = np.float32(0.5), np.float32(np.sin(2 * np.pi / 3))
_COSINE_5, _COSINE_10 = np.cos([0.4 * np.pi, 0.8 * np.pi]).astype(np.float32)
_SINE_5, _SINE_10 = np.sin([0.4 * np.pi, 0.8 * np.pi]).astype(np.float32)


@inlined
def _stage(line: Array, roots: Array, radix: int, span: int, before: bool, after: bool) -> None:
    """Butterflies among values `span` apart, with their twiddles `before` or `after`."""
    gap, stride = span * SLOT, len(roots) // (radix * span)
    for start in range(0, len(roots) * SLOT, radix * gap):
        for j in range(span):
            at, turn = start + j * SLOT, j * stride
            a, b = lanes.load(line, at), lanes.load(line, at + gap)
            b = lanes.rotated(b, roots, turn) if before else b
            if radix == 2:
                a, b = a + b, a - b
            else:
                c = lanes.load(line, at + 2 * gap)
                c = lanes.rotated(c, roots, 2 * turn) if before else c
                if radix == 3:
                    even, odd = a - (b + c) * _HALF, lanes.times_i(b - c) * _SINE_3
                    a, b, c = a + (b + c), even - odd, even + odd
                else:
                    d = lanes.load(line, at + 3 * gap)
                    d = lanes.rotated(d, roots, 3 * turn) if before else d
                    if radix == 4:
                        odd = lanes.times_i(b - d)
                        a, b, c, d = (a + c) + (b + d), (a - c) - odd, (a + c) - (b + d), (a - c) + odd
                    else:
                        e = lanes.load(line, at + 4 * gap)
                        e = lanes.rotated(e, roots, 4 * turn) if before else e
                        even = a + (b + e) * _COSINE_5 + (c + d) * _COSINE_10
                        odd = lanes.times_i((b - e) * _SINE_5 + (c - d) * _SINE_10)
                        far_even = a + (b + e) * _COSINE_10 + (c + d) * _COSINE_5
                        far_odd = lanes.times_i((b - e) * _SINE_10 - (c - d) * _SINE_5)
                        a = a + (b + e) + (c + d)
                        b, c, d, e = even - odd, far_even - far_odd, far_even + far_odd, even + odd
                        lanes.store(line, at + 4 * gap, lanes.rotated(e, roots, 4 * turn) if after else e)
                    lanes.store(line, at + 3 * gap, lanes.rotated(d, roots, 3 * turn) if after else d)
                lanes.store(line, at + 2 * gap, lanes.rotated(c, roots, 2 * turn) if after else c)
            lanes.store(line, at + gap, lanes.rotated(b, roots, turn) if after else b)
            lanes.store(line, at, a)


@kernel
def _transform(line: Array, roots: Array, radices: Array, back: bool) -> None:
    span = 1 if back else len(roots)
    for radix in radices[::-1] if back else radices[::1]:
        span = span if back else span // radix
        # Each of the usual stages gets a loop of its own, with no branches.
        if radix == 4 and span == 1:
            _stage(line, roots, 4, 1, False, False)
        elif radix == 4 and back:
            _stage(line, roots, 4, span, True, False)
        elif radix == 4:
            _stage(line, roots, 4, span, False, True)
        elif radix == 2:
            _stage(line, roots, 2, span, back, not back)
        else:
            _stage(line, roots, radix, span, back, not back)
        span = span * radix if back else span


@kernel
def down(image: Array, work: Array, twist: Array, roots: Array, radices: Array, first: int, last: int) -> None:
    (ny, nx), pitch = image.shape, work.shape[1]
    for group in range(first, last, _TOGETHER):
        end = min(group + _TOGETHER, last)
        for y in range(min(ny, len(roots))):
            for block in range(group, end):
                value = lanes.load_real(image, y * nx + block * LANES)
                if y + len(roots) < ny:
                    value = value - lanes.times_i(lanes.load_real(image, (y + len(roots)) * nx + block * LANES))
                lanes.store(work, block * pitch + y * SLOT, lanes.rotated(value, twist, y))
        for block in range(group, end):
            for at in range(ny * SLOT, len(roots) * SLOT):
                work[block, at] = 0
            _transform(work[block], roots, radices, False)


@kernel
def up(image: Array, work: Array, twist: Array, roots: Array, radices: Array, first: int, last: int) -> None:
    (ny, nx), pitch = image.shape, work.shape[1]
    for group in range(first, last, _TOGETHER):
        end = min(group + _TOGETHER, last)
        for block in range(group, end):
            _transform(work[block], roots, radices, True)
        for y in range(min(ny, len(roots))):
            for block in range(group, end):
                value = lanes.rotated(lanes.load(work, block * pitch + y * SLOT), twist, y)
                lanes.store_real(image, y * nx + block * LANES, value)
                if y + len(roots) < ny:
                    lanes.store_real(
                        image, (y + len(roots)) * nx + block * LANES, lanes.times_i(lanes.conjugate(value))
                    )


@kernel
def _filter(line: Array, gains: Array, roots: Array, radices: Array) -> None:
    """`gains` is (part, x, lane), with an imaginary part or none."""
    _transform(line, roots, radices, False)
    for x in range(len(roots)):
        value = lanes.load(line, x * SLOT)
        product = lanes.times_real(value, gains, x * LANES)
        if len(gains) > 1:
            product = product + lanes.times_i(lanes.times_real(value, gains, (len(roots) + x) * LANES))
        lanes.store(line, x * SLOT, lanes.conjugate(product))
    _transform(line, roots, radices, True)


@kernel
def along(gains: Array, work: Array, twist: Array, roots: Array, radices: Array, first: int, last: int) -> None:
    """`gains` is (block of rows, twist, part, x, lane). A second twist is by half a frequency."""
    (blocks, pitch), size, tile = work.shape, len(roots) * SLOT, LANES * SLOT
    lines = np.empty(2 * size + 2 * SLOT, np.float32)
    aligned = -np.int64(lines.ctypes.data) // lines.itemsize % SLOT
    plain, twisted = lines[aligned : aligned + size], lines[aligned + size + SLOT :]
    for rows in range(first, last):
        for block in range(blocks):
            for n in range(0, tile, SLOT):
                lanes.store(plain, block * tile + n, lanes.load(work, block * pitch + rows * tile + n))
            lanes.transpose(plain, block * tile)
        for at in range(blocks * tile, size):
            plain[at] = 0
        for x in range(len(roots) * (gains.shape[1] - 1)):
            lanes.store(twisted, x * SLOT, lanes.rotated(lanes.load(plain, x * SLOT), twist, x))
        _filter(plain, gains[rows, 0], roots, radices)
        if gains.shape[1] > 1:
            _filter(twisted, gains[rows, 1], roots, radices)
            for x in range(blocks * LANES):
                lanes.store(
                    plain,
                    x * SLOT,
                    lanes.load(plain, x * SLOT) + lanes.rotated(lanes.load(twisted, x * SLOT), twist, x),
                )
        for block in range(blocks):
            lanes.transpose(plain, block * tile)
            for n in range(0, tile, SLOT):
                lanes.store(work, block * pitch + rows * tile + n, lanes.load(plain, block * tile + n))
