"""The loops of `FourierFilter`: transforms of eight lines at once.

A forward transform leaves its frequencies in digit-reversed order, and its transpose takes them back. Applied to the
conjugate, that is the conjugate of the inverse, so the way back runs on conjugates. `work` is (block of columns, y).
"""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.compiler import inlined, kernel
from casapurify.operators.lanes import (
    LANES,
    SLOT,
    conjugate,
    load,
    load_real,
    rotated,
    store,
    store_real,
    times_i,
    times_real,
    transpose,
)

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
            a, b = load(line, at), load(line, at + gap)
            b = rotated(b, roots, turn) if before else b
            if radix == 2:
                a, b = a + b, a - b
            else:
                c = load(line, at + 2 * gap)
                c = rotated(c, roots, 2 * turn) if before else c
                if radix == 3:
                    even, odd = a - (b + c) * _HALF, times_i(b - c) * _SINE_3
                    a, b, c = a + (b + c), even - odd, even + odd
                else:
                    d = load(line, at + 3 * gap)
                    d = rotated(d, roots, 3 * turn) if before else d
                    if radix == 4:
                        odd = times_i(b - d)
                        a, b, c, d = (a + c) + (b + d), (a - c) - odd, (a + c) - (b + d), (a - c) + odd
                    else:
                        e = load(line, at + 4 * gap)
                        e = rotated(e, roots, 4 * turn) if before else e
                        even = a + (b + e) * _COSINE_5 + (c + d) * _COSINE_10
                        odd = times_i((b - e) * _SINE_5 + (c - d) * _SINE_10)
                        far_even = a + (b + e) * _COSINE_10 + (c + d) * _COSINE_5
                        far_odd = times_i((b - e) * _SINE_10 - (c - d) * _SINE_5)
                        a = a + (b + e) + (c + d)
                        b, c, d, e = even - odd, far_even - far_odd, far_even + far_odd, even + odd
                        store(line, at + 4 * gap, rotated(e, roots, 4 * turn) if after else e)
                    store(line, at + 3 * gap, rotated(d, roots, 3 * turn) if after else d)
                store(line, at + 2 * gap, rotated(c, roots, 2 * turn) if after else c)
            store(line, at + gap, rotated(b, roots, turn) if after else b)
            store(line, at, a)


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
                value = load_real(image, y * nx + block * LANES)
                if y + len(roots) < ny:
                    value = value - times_i(load_real(image, (y + len(roots)) * nx + block * LANES))
                store(work, block * pitch + y * SLOT, rotated(value, twist, y))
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
                value = rotated(load(work, block * pitch + y * SLOT), twist, y)
                store_real(image, y * nx + block * LANES, value)
                if y + len(roots) < ny:
                    store_real(image, (y + len(roots)) * nx + block * LANES, times_i(conjugate(value)))


@kernel
def _filter(line: Array, gains: Array, roots: Array, radices: Array) -> None:
    """`gains` is (part, x, lane), with an imaginary part or none."""
    _transform(line, roots, radices, False)
    for x in range(len(roots)):
        value = load(line, x * SLOT)
        product = times_real(value, gains, x * LANES)
        if len(gains) > 1:
            product = product + times_i(times_real(value, gains, (len(roots) + x) * LANES))
        store(line, x * SLOT, conjugate(product))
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
                store(plain, block * tile + n, load(work, block * pitch + rows * tile + n))
            transpose(plain, block * tile)
        for at in range(blocks * tile, size):
            plain[at] = 0
        for x in range(len(roots) * (gains.shape[1] - 1)):
            store(twisted, x * SLOT, rotated(load(plain, x * SLOT), twist, x))
        _filter(plain, gains[rows, 0], roots, radices)
        if gains.shape[1] > 1:
            _filter(twisted, gains[rows, 1], roots, radices)
            for x in range(blocks * LANES):
                store(plain, x * SLOT, load(plain, x * SLOT) + rotated(load(twisted, x * SLOT), twist, x))
        for block in range(blocks):
            transpose(plain, block * tile)
            for n in range(0, tile, SLOT):
                store(work, block * pitch + rows * tile + n, load(plain, block * tile + n))
