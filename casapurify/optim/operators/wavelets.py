"""Orthonormal Daubechies wavelet transforms."""

from typing import Any

import numpy as np
import pywt
from numpy import uintp

from casapurify.compiler.kernel import Kernel, kernel
from casapurify.core.arrays import Array
from casapurify.optim.operators.operator import Transform


class Wavelet(Transform):
    """Analysis in the periodic Daubechies basis of the given order; L†L = Id.

    An image (plane, y, x) is padded with zeros to a multiple of 2^levels. Its coefficients have the
    padded shape, laid out as `pywt.coeffs_to_array` does with mode 'periodization'.
    """

    def __init__(self, shape: tuple[int, int], order: int, levels: int = 4) -> None:
        wavelet = pywt.Wavelet(f"db{order}")
        # taps[p, band, parity] multiplies sample 2p + parity in the low or the high band.
        taps = np.array([wavelet.rec_lo, wavelet.rec_hi]).reshape(2, order, 2).transpose(1, 0, 2)
        self._taps = {np.dtype(real): np.ascontiguousarray(taps, real) for real in (np.float32, np.float64)}
        self._back = {real: np.ascontiguousarray(own[::-1].swapaxes(1, 2)) for real, own in self._taps.items()}
        self._shape, self._levels = shape, levels
        self._padded = tuple(-(-size // 2**levels) * 2**levels for size in shape)
        self.cost = 6.0 + order

    def forward(self, image: Array) -> Array:
        if self._padded != self._shape:
            padded = np.zeros((len(image), *self._padded), image.dtype)
            padded[:, : self._shape[0], : self._shape[1]] = image
            image = padded
        return self._apply(_analyse, self._taps, image)

    def adjoint(self, values: Array) -> Array:
        return self._apply(_synthesise, self._back, values)[:, : self._shape[0], : self._shape[1]]

    def _apply(self, loop: Kernel, taps: dict[Any, Array], source: Array) -> Array:
        flat = np.ascontiguousarray(source).reshape(len(source), -1)
        loop(flat, *self._padded, taps[flat.dtype], self._levels, out := np.empty_like(flat))
        return out.reshape(source.shape)


# The kernels address flat arrays with unsigned offsets. Views would cost reference counting and signed
# indices a test for wrap-around; either one stops the inner loops from being vectorised well.


@kernel
def _filter(source: Array, first: Array, second: Array, taps: Array, count: int, out: Array) -> None:
    """out[b·count + j] = Σ_p taps[p, b, 0]·source[first[p] + j] + taps[p, b, 1]·source[second[p] + j]."""
    n = uintp(count)
    if len(taps) % 2:
        a, b = uintp(first[0]), uintp(second[0])
        l0, l1, h0, h1 = taps[0, 0, 0], taps[0, 0, 1], taps[0, 1, 0], taps[0, 1, 1]
        for j in range(n):
            s0, s1 = source[a + j], source[b + j]
            out[j] = l0 * s0 + l1 * s1
            out[n + j] = h0 * s0 + h1 * s1
    else:
        for j in range(n + n):
            out[j] = 0
    for p in range(len(taps) % 2, len(taps), 2):
        a, b, c, d = uintp(first[p]), uintp(second[p]), uintp(first[p + 1]), uintp(second[p + 1])
        l0, l1, h0, h1 = taps[p, 0, 0], taps[p, 0, 1], taps[p, 1, 0], taps[p, 1, 1]
        l2, l3, h2, h3 = taps[p + 1, 0, 0], taps[p + 1, 0, 1], taps[p + 1, 1, 0], taps[p + 1, 1, 1]
        for j in range(n):
            s0, s1, s2, s3 = source[a + j], source[b + j], source[c + j], source[d + j]
            out[j] += l0 * s0 + l1 * s1 + l2 * s2 + l3 * s3
            out[n + j] += h0 * s0 + h1 * s1 + h2 * s2 + h3 * s3


@kernel
def _copy(source: Array, start: int, target: Array, at: int, count: int) -> None:
    for j in range(uintp(count)):
        target[uintp(at) + j] = source[uintp(start) + j]


@kernel
def _analyse(images: Array, ny: int, nx: int, taps: Array, levels: int, coefficients: Array) -> None:
    order = len(taps)
    rows, line = np.empty(2 * nx, images.dtype), np.empty(nx, images.dtype)
    phases = np.empty(2 * (nx + 2 * order), images.dtype)
    coarse = np.empty(ny * nx // 4, images.dtype)
    upper, lower = np.empty(order, np.int64), np.empty(order, np.int64)
    for plane in range(len(images)):
        source, target = images[plane], coefficients[plane]
        for level in range(levels):
            height, width = ny >> level, nx >> level
            half, span = width // 2, width // 2 + order - 1
            even, odd = np.arange(order), np.arange(order) + span
            if level:
                for y in range(height):
                    _copy(target, y * nx, coarse, y * width, width)
                source = coarse
            for y in range(height // 2):
                at = (2 * y + 1 - order) % height
                for p in range(order):
                    upper[p] = at * width
                    at = at + 1 if at + 1 < height else 0
                    lower[p] = at * width
                    at = at + 1 if at + 1 < height else 0
                _filter(source, upper, lower, taps, width, rows)
                for band in range(2):
                    _split_phases(rows, band * width, width, order - 1, phases)
                    _filter(phases, even, odd, taps, half, line)
                    _copy(line, 0, target, (y + band * (height // 2)) * nx, width)


@kernel
def _split_phases(rows: Array, start: int, width: int, margin: int, phases: Array) -> None:
    """The even and then the odd samples of a row that is extended periodically by `margin` each way."""
    span = width // 2 + margin
    skip, odd = (margin + 1) // 2, margin % 2
    inner = width // 2 - odd
    base, evens, odds = uintp(start + odd), uintp(skip), uintp(span + skip)
    for j in range(uintp(inner)):
        phases[evens + j] = rows[base + j + j]
        phases[odds + j] = rows[base + j + j + uintp(1)]
    for k in range(span - inner):
        i = k if k < skip else k + inner
        at = 2 * i - margin
        while at < 0:
            at += width
        while at >= width:
            at -= width
        phases[i] = rows[start + at]
        phases[span + i] = rows[start + (at + 1 if at + 1 < width else 0)]


@kernel
def _synthesise(coefficients: Array, ny: int, nx: int, adjoint: Array, levels: int, images: Array) -> None:
    order = len(adjoint)
    rows, line = np.empty(2 * nx, images.dtype), np.empty(nx + 2, images.dtype)
    bands = np.empty(nx + 2 * order, images.dtype)
    halfway = np.empty(ny * nx, images.dtype)
    upper, lower = np.empty(order, np.int64), np.empty(order, np.int64)
    # For an even order the filters start on an odd sample, so each output pair straddles two.
    lag, odd = order // 2, (order - 1) % 2
    for plane in range(len(images)):
        source, target = coefficients[plane], images[plane]
        for level in range(levels - 1, -1, -1):
            height, width = ny >> level, nx >> level
            half, span = width // 2, width // 2 + order
            low, high = np.arange(order), np.arange(order) + span
            for y in range(height):
                refined = level < levels - 1 and y < height // 2
                _extend(target if refined else source, y * nx, half, lag, span, bands, 0)
                _extend(source, y * nx + half, half, lag, span, bands, span)
                _filter(bands, low, high, adjoint, half + 1, line)
                at = uintp(y * width)
                evens, odds = (uintp(half + 1), uintp(1)) if odd else (uintp(0), uintp(half + 1))
                for j in range(uintp(half)):
                    halfway[at + j + j] = line[evens + j]
                    halfway[at + j + j + uintp(1)] = line[odds + j]
            for y in range(height // 2):
                row = (y - lag) % (height // 2)
                for p in range(order):
                    upper[p], lower[p] = row * width, (row + height // 2) * width
                    row = row + 1 if row + 1 < height // 2 else 0
                _filter(halfway, upper, lower, adjoint, width, rows)
                _copy(rows, 0, target, (2 * y - odd) % height * nx, width)
                _copy(rows, width, target, (2 * y - odd + 1) * nx, width)


@kernel
def _extend(source: Array, start: int, count: int, lag: int, span: int, target: Array, at: int) -> None:
    """target[at + i] = source[start + (i − lag) mod count] for i < span."""
    _copy(source, start, target, at + lag, count)
    for i in range(lag - 1, -1, -1):
        target[at + i] = target[at + i + count]
    for i in range(lag + count, span):
        target[at + i] = target[at + i - count]
