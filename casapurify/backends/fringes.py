"""The loops of a direct Fourier sum. `directions` holds l, m and n − 1, and `decay` is zero for a point."""

from typing import Any

import numpy as np

from casapurify.compiler.kernel import kernel
from casapurify.core.arrays import Array

# Samples are taken in blocks that stay in the first-level cache while every source is run over them.
_BLOCK = 512


@kernel
def _load(uvw: Array, per_metre: Array, reach: float, start: int, count: int, exact: Array, scaled: Array) -> None:
    row, channel = divmod(start, len(per_metre))
    for j in range(count):
        for axis in range(3):
            exact[axis, j] = uvw[row, axis] * per_metre[channel]
            scaled[axis, j] = exact[axis, j] / reach
        channel += 1
        if channel == len(per_metre):
            row, channel = row + 1, 0


@kernel
def half_turn(x: Any) -> tuple[Any, Any]:
    """cos 2x and sin 2x for |x| ≤ π/2, in single precision, by series. The library's sine is not vectorised."""
    y, single = x * x, np.float32
    sine = single(1 / 362880) + y * (single(-1 / 39916800) + y * single(1 / 6227020800))
    sine = x + x * y * (single(-1 / 6) + y * (single(1 / 120) + y * (single(-1 / 5040) + y * sine)))
    cosine = single(1 / 40320) + y * (single(-1 / 3628800) + y * single(1 / 479001600))
    cosine = single(1) + y * (single(-1 / 2) + y * (single(1 / 24) + y * (single(-1 / 720) + y * cosine)))
    return (cosine - sine) * (cosine + sine), (sine + sine) * cosine


@kernel
def _quick_turn(turns: Any) -> tuple[Any, Any]:
    """The cosine and the sine of so many turns, to 5·10⁻⁵."""
    x = turns - np.rint(turns)
    y, single = x * x, np.float32
    return (
        single(0.999959)
        + y * (single(-19.73094) + y * (single(64.67144) + y * (single(-82.39081) + y * single(45.62105)))),
        x
        * (
            single(6.283054)
            + y * (single(-41.33112) + y * (single(81.3655) + y * (single(-74.47098) + y * single(32.7689))))
        ),
    )


@kernel
def _fringe(
    exact: Array, scaled: Array, count: int, reach: float, direction: Array, decay: Array, quick: bool, real: Array,
    imag: Array,
) -> None:  # fmt: skip
    east, north, depth = direction[0], direction[1], direction[2]
    if quick:
        a, b, c = np.float32(east * reach), np.float32(north * reach), np.float32(depth * reach)
        for j in range(count):
            real[j], imag[j] = _quick_turn(scaled[0, j] * a + scaled[1, j] * b + scaled[2, j] * c)
    else:
        for j in range(count):
            turns = exact[0, j] * east + exact[1, j] * north + exact[2, j] * depth
            real[j] = np.pi * (turns - np.rint(turns))
        for j in range(count):
            real[j], imag[j] = half_turn(real[j])
    if decay[0] or decay[2]:
        for j in range(count):
            u, v = scaled[0, j] - scaled[2, j] * east / (1 + depth), scaled[1, j] - scaled[2, j] * north / (1 + depth)
            # The exponential, as a high power of its series.
            x = -min(decay[0] * u * u + decay[1] * u * v + decay[2] * v * v, 32.0) / 128
            taper = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120))))
            for _ in range(7):
                taper *= taper
            real[j] *= np.float32(taper)
            imag[j] *= np.float32(taper)


@kernel
def predict(
    uvw: Array, per_metre: Array, directions: Array, decay: Array, reach: float, first: int, last: int,
    fluxes: Array, quick: Array, out: Array,
) -> None:  # fmt: skip
    exact, scaled = np.empty((3, _BLOCK)), np.empty((3, _BLOCK), np.float32)
    real, imag = np.empty(_BLOCK, np.float32), np.empty(_BLOCK, np.float32)
    totals = np.empty((len(fluxes), 2, _BLOCK), np.float32)
    for start in range(first, last, _BLOCK):
        count = min(_BLOCK, last - start)
        _load(uvw, per_metre, reach, start, count, exact, scaled)
        totals[:] = 0
        # The brightest come first in the list, and last in the sum, which keeps its rounding small.
        for k in range(len(directions) - 1, -1, -1):
            _fringe(exact, scaled, count, reach, directions[k], decay[k], quick[k], real, imag)
            for plane in range(len(fluxes)):
                flux = fluxes[plane, k]
                for j in range(count):
                    totals[plane, 0, j] += flux * real[j]
                    totals[plane, 1, j] += flux * imag[j]
        for plane in range(len(fluxes)):
            for j in range(count):
                out[plane, start + j] = complex(totals[plane, 0, j], totals[plane, 1, j])


@kernel
def correlate(
    uvw: Array, per_metre: Array, directions: Array, decay: Array, reach: float, first: int, last: int, quick: Array,
    values: Array, sums: Array,
) -> None:  # fmt: skip
    exact, scaled = np.empty((3, _BLOCK)), np.empty((3, _BLOCK), np.float32)
    real, imag = np.empty(_BLOCK, np.float32), np.empty(_BLOCK, np.float32)
    parts = np.empty((len(values), 2, _BLOCK), np.float32)
    for start in range(first, last, _BLOCK):
        count = min(_BLOCK, last - start)
        _load(uvw, per_metre, reach, start, count, exact, scaled)
        for plane in range(len(values)):
            for j in range(count):
                parts[plane, 0, j], parts[plane, 1, j] = values[plane, start + j].real, values[plane, start + j].imag
        for k in range(len(directions)):
            _fringe(exact, scaled, count, reach, directions[k], decay[k], quick[k], real, imag)
            east = np.float32(directions[k, 0] / (1 + directions[k, 2]))
            north = np.float32(directions[k, 1] / (1 + directions[k, 2]))
            for plane in range(len(values)):
                s0 = s1 = s2 = s3 = np.float32(0)
                for j in range(count):
                    across = real[j] * parts[plane, 1, j] - imag[j] * parts[plane, 0, j]
                    s0 += real[j] * parts[plane, 0, j] + imag[j] * parts[plane, 1, j]
                    s1, s2, s3 = s1 + across * scaled[0, j], s2 + across * scaled[1, j], s3 + across * scaled[2, j]
                sums[plane, 0, k] += s0
                sums[plane, 1, k] += s1 - s3 * east
                sums[plane, 2, k] += s2 - s3 * north
                if quick[k] and not (decay[k, 0] or decay[k, 2]):
                    continue
                s1 = s2 = s3 = np.float32(0)
                for j in range(count):
                    along = real[j] * parts[plane, 0, j] + imag[j] * parts[plane, 1, j]
                    u, v = scaled[0, j] - scaled[2, j] * east, scaled[1, j] - scaled[2, j] * north
                    s1, s2, s3 = s1 + along * u * u, s2 + along * u * v, s3 + along * v * v
                sums[plane, 3, k] += s1
                sums[plane, 4, k] += s2
                sums[plane, 5, k] += s3
