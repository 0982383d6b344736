"""The loops of the periodic wavelet transform, which filters along y and x and repeats that on the coarse quarter.

A plane is a flat array of ny · nx values. The kernels address it with unsigned offsets: views would cost reference
counting, and signed indices a test for counting from the end. Either stops the loops from being vectorised well.
"""

import numpy as np
from numpy import uintp

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel


@kernel
def analyse(images: Array, ny: int, nx: int, taps: Array, levels: int, coefficients: Array) -> None:
    """Write the coefficients of each plane. `taps` is (pair of samples, low or high band, even or odd sample)."""
    order = len(taps)
    two_rows = np.empty(2 * nx, images.dtype)
    line = np.empty(nx, images.dtype)
    by_parity = np.empty(2 * (nx + 2 * order), images.dtype)
    coarse = np.empty(ny * nx // 4, images.dtype)
    even_rows = np.empty(order, np.int64)
    odd_rows = np.empty(order, np.int64)
    for plane in range(len(images)):
        source = images[plane]
        target = coefficients[plane]
        for level in range(levels):
            height = ny >> level
            width = nx >> level
            even_samples = np.arange(order)
            odd_samples = np.arange(order) + (width // 2 + order - 1)
            if level > 0:
                for y in range(height):
                    _copy(target, y * nx, coarse, y * width, width)
                source = coarse
            for y in range(height // 2):
                # Along y, which gives one row of the low band and one of the high.
                row = (2 * y + 1 - order) % height
                for p in range(order):
                    even_rows[p] = row * width
                    row = row + 1 if row + 1 < height else 0
                    odd_rows[p] = row * width
                    row = row + 1 if row + 1 < height else 0
                _filter(source, even_rows, odd_rows, taps, width, two_rows)
                # Along x, on each of those.
                for band in range(2):
                    _split_by_parity(two_rows, band * width, width, order - 1, by_parity)
                    _filter(by_parity, even_samples, odd_samples, taps, width // 2, line)
                    _copy(line, 0, target, (y + band * (height // 2)) * nx, width)


@kernel
def synthesise(coefficients: Array, ny: int, nx: int, taps: Array, levels: int, images: Array) -> None:
    """Invert `analyse`. `taps` is (pair of samples in reverse, even or odd sample, low or high band)."""
    order = len(taps)
    two_rows = np.empty(2 * nx, images.dtype)
    line = np.empty(nx + 2, images.dtype)
    bands = np.empty(nx + 2 * order, images.dtype)
    merged_along_x = np.empty(ny * nx, images.dtype)
    low_rows = np.empty(order, np.int64)
    high_rows = np.empty(order, np.int64)
    lag = order // 2
    # For an even order the filters start on an odd sample, so each pair of results straddles two pairs of samples.
    straddle = (order - 1) % 2
    for plane in range(len(images)):
        source = coefficients[plane]
        target = images[plane]
        for level in range(levels - 1, -1, -1):
            height = ny >> level
            width = nx >> level
            half = width // 2
            extended = half + order
            low_samples = np.arange(order)
            high_samples = np.arange(order) + extended
            for y in range(height):
                # The coarse quarter is the image that the previous level made.
                is_made = level < levels - 1 and y < height // 2
                _extend(target if is_made else source, y * nx, half, lag, extended, bands, 0)
                _extend(source, y * nx + half, half, lag, extended, bands, extended)
                _filter(bands, low_samples, high_samples, taps, half + 1, line)
                start = uintp(y * width)
                evens = uintp(half + 1) if straddle else uintp(0)
                odds = uintp(1) if straddle else uintp(half + 1)
                for j in range(uintp(half)):
                    merged_along_x[start + j + j] = line[evens + j]
                    merged_along_x[start + j + j + uintp(1)] = line[odds + j]
            for y in range(height // 2):
                row = (y - lag) % (height // 2)
                for p in range(order):
                    low_rows[p] = row * width
                    high_rows[p] = (row + height // 2) * width
                    row = row + 1 if row + 1 < height // 2 else 0
                _filter(merged_along_x, low_rows, high_rows, taps, width, two_rows)
                _copy(two_rows, 0, target, (2 * y - straddle) % height * nx, width)
                _copy(two_rows, width, target, (2 * y - straddle + 1) * nx, width)


@kernel
def _filter(source: Array, first: Array, second: Array, taps: Array, count: int, out: Array) -> None:
    """out[b·count + j] = Σ_p taps[p, b, 0]·source[first[p] + j] + taps[p, b, 1]·source[second[p] + j], for b = 0, 1."""
    n = uintp(count)
    # The sum takes two values of p in each pass over `out`, after one alone if their number is odd.
    if len(taps) % 2:
        start0, start1 = uintp(first[0]), uintp(second[0])
        low0, low1 = taps[0, 0, 0], taps[0, 0, 1]
        high0, high1 = taps[0, 1, 0], taps[0, 1, 1]
        for j in range(n):
            x0, x1 = source[start0 + j], source[start1 + j]
            out[j] = low0 * x0 + low1 * x1
            out[n + j] = high0 * x0 + high1 * x1
    else:
        for j in range(n + n):
            out[j] = 0
    for p in range(len(taps) % 2, len(taps), 2):
        start0, start1, start2, start3 = uintp(first[p]), uintp(second[p]), uintp(first[p + 1]), uintp(second[p + 1])
        low0, low1, low2, low3 = taps[p, 0, 0], taps[p, 0, 1], taps[p + 1, 0, 0], taps[p + 1, 0, 1]
        high0, high1, high2, high3 = taps[p, 1, 0], taps[p, 1, 1], taps[p + 1, 1, 0], taps[p + 1, 1, 1]
        for j in range(n):
            x0, x1, x2, x3 = source[start0 + j], source[start1 + j], source[start2 + j], source[start3 + j]
            out[j] += low0 * x0 + low1 * x1 + low2 * x2 + low3 * x3
            out[n + j] += high0 * x0 + high1 * x1 + high2 * x2 + high3 * x3


@kernel
def _copy(source: Array, source_start: int, target: Array, target_start: int, count: int) -> None:
    for j in range(uintp(count)):
        target[uintp(target_start) + j] = source[uintp(source_start) + j]


@kernel
def _split_by_parity(rows: Array, start: int, width: int, margin: int, out: Array) -> None:
    """Extend a row periodically by `margin` at each end, and write its even samples and then its odd ones."""
    pairs = width // 2 + margin
    leading_pairs = (margin + 1) // 2
    inner_pairs = width // 2 - margin % 2
    first_inner = uintp(start + margin % 2)
    evens = uintp(leading_pairs)
    odds = uintp(pairs + leading_pairs)
    for j in range(uintp(inner_pairs)):
        out[evens + j] = rows[first_inner + j + j]
        out[odds + j] = rows[first_inner + j + j + uintp(1)]
    # The pairs at both ends wrap around.
    for k in range(pairs - inner_pairs):
        pair = k if k < leading_pairs else k + inner_pairs
        x = 2 * pair - margin
        while x < 0:
            x += width
        while x >= width:
            x -= width
        out[pair] = rows[start + x]
        out[pairs + pair] = rows[start + (x + 1 if x + 1 < width else 0)]


@kernel
def _extend(source: Array, start: int, period: int, lag: int, length: int, target: Array, offset: int) -> None:
    """target[offset + i] = source[start + (i − lag) mod period], for i < length."""
    _copy(source, start, target, offset + lag, period)
    for i in range(lag - 1, -1, -1):
        target[offset + i] = target[offset + i + period]
    for i in range(lag + period, length):
        target[offset + i] = target[offset + i - period]
