"""The loops of a direct Fourier sum.

`uvw` is (row, 3) in metres, and `per_metre` holds each channel's wavelengths in a metre. Samples are numbered row by
row. They fall into one group, or into a group for each channel if the fluxes differ by channel, and a call takes those
from `first` to just before `last` of every group. In single precision, baselines are counted in a `unit` of about the
longest, in wavelengths, so that their squares stay in range.

`directions` (source, 3) holds l, m and n − 1. With `tapers` (source, 3) as a, b and c, a Gaussian's visibility falls
as exp(−(a·u² + b·uv + c·v²)); they are zero for a point. `widths`, `durations` and `sweeps` are those of
`direct_sum.Averaging`, with baselines in units. Without any sweeps there is no smearing.

Sines and exponentials are polynomials here, as loops that call the library's are not vectorised.
"""

from typing import Any

import numpy as np
from numpy import float32

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel

# Samples are taken in blocks that stay in the first-level cache while every source is run over them.
_BLOCK = 512


@kernel
def predict(
    uvw: Array,
    per_metre: Array,
    directions: Array,
    tapers: Array,
    widths: Array,
    durations: Array,
    sweeps: Array,
    unit: float,
    first: int,
    last: int,
    is_rough: Array,
    fluxes: Array,
    values: Array,
) -> None:
    """Write Σ_sources flux · fringe to `values` (plane, sample). `fluxes` is (group, plane, source)."""
    groups, planes, _ = fluxes.shape
    in_wavelengths = np.empty((3, _BLOCK))
    in_units = np.empty((3, _BLOCK), float32)
    extents = np.empty((3, _BLOCK), float32)
    real = np.empty(_BLOCK, float32)
    imag = np.empty(_BLOCK, float32)
    totals = np.empty((planes, 2, _BLOCK), float32)
    for start, count, group in _blocks(first, last, groups):
        _load_block(uvw, per_metre, unit, start, groups, count, in_wavelengths, in_units)
        if len(sweeps):
            _load_extents(widths, durations, start, groups, count, extents)
        totals[:] = 0
        # The brightest come first in the list and last in the sum, which keeps its rounding small.
        for k in range(len(directions) - 1, -1, -1):
            _fringe(in_wavelengths, in_units, count, unit, directions[k], tapers[k], is_rough[k], real, imag)
            if len(sweeps):
                _smear(in_units, extents, count, sweeps[k], real, imag)
            for plane in range(planes):
                if fluxes[group, plane, k] != 0:
                    _add_scaled(real, fluxes[group, plane, k], count, totals[plane, 0])
                    _add_scaled(imag, fluxes[group, plane, k], count, totals[plane, 1])
        for plane in range(planes):
            for j in range(count):
                values[plane, start + j * groups] = complex(totals[plane, 0, j], totals[plane, 1, j])


@kernel
def correlate(
    uvw: Array,
    per_metre: Array,
    directions: Array,
    tapers: Array,
    widths: Array,
    durations: Array,
    sweeps: Array,
    unit: float,
    first: int,
    last: int,
    is_rough: Array,
    values: Array,
    sums: Array,
) -> None:
    """Add moments of p = conj(fringe) · value to `sums` (group, plane, 6, source).

    They are the sums over the samples of Re p, u·Im p, v·Im p, u²·Re p, uv·Re p and v²·Re p, where u and v are in
    units and are as seen from the source. A rough point gets only the first three.
    """
    in_wavelengths = np.empty((3, _BLOCK))
    in_units = np.empty((3, _BLOCK), float32)
    extents = np.empty((3, _BLOCK), float32)
    real = np.empty(_BLOCK, float32)
    imag = np.empty(_BLOCK, float32)
    parts = np.empty((len(values), 2, _BLOCK), float32)
    groups = len(sums)
    for start, count, group in _blocks(first, last, groups):
        _load_block(uvw, per_metre, unit, start, groups, count, in_wavelengths, in_units)
        if len(sweeps):
            _load_extents(widths, durations, start, groups, count, extents)
        for plane in range(len(values)):
            for j in range(count):
                parts[plane, 0, j] = values[plane, start + j * groups].real
                parts[plane, 1, j] = values[plane, start + j * groups].imag
        for k in range(len(directions)):
            _fringe(in_wavelengths, in_units, count, unit, directions[k], tapers[k], is_rough[k], real, imag)
            if len(sweeps):
                _smear(in_units, extents, count, sweeps[k], real, imag)
            l_over_n = float32(directions[k, 0] / (1 + directions[k, 2]))
            m_over_n = float32(directions[k, 1] / (1 + directions[k, 2]))
            is_point = tapers[k, 0] == 0 and tapers[k, 2] == 0
            for plane in range(len(values)):
                total = by_u = by_v = by_w = float32(0)
                for j in range(count):
                    quadrature = real[j] * parts[plane, 1, j] - imag[j] * parts[plane, 0, j]
                    total += real[j] * parts[plane, 0, j] + imag[j] * parts[plane, 1, j]
                    by_u += quadrature * in_units[0, j]
                    by_v += quadrature * in_units[1, j]
                    by_w += quadrature * in_units[2, j]
                sums[group, plane, 0, k] += total
                sums[group, plane, 1, k] += by_u - by_w * l_over_n
                sums[group, plane, 2, k] += by_v - by_w * m_over_n
                if is_rough[k] and is_point:
                    continue
                by_uu = by_uv = by_vv = float32(0)
                for j in range(count):
                    in_phase = real[j] * parts[plane, 0, j] + imag[j] * parts[plane, 1, j]
                    u = in_units[0, j] - in_units[2, j] * l_over_n
                    v = in_units[1, j] - in_units[2, j] * m_over_n
                    by_uu += in_phase * u * u
                    by_uv += in_phase * u * v
                    by_vv += in_phase * v * v
                sums[group, plane, 3, k] += by_uu
                sums[group, plane, 4, k] += by_uv
                sums[group, plane, 5, k] += by_vv


@kernel
def fill_phasors(turns: Array, phasors: Array) -> None:
    """Write exp(2πi · turns) to `phasors`, for |turns| ≤ ½, in single precision."""
    for n in range(len(turns)):
        cosine, sine = _double_angle(float32(np.pi) * turns[n])
        phasors[n] = complex(cosine, sine)


@kernel
def _add_scaled(values: Array, factor: Any, count: int, total: Array) -> None:
    """A loop with one output is vectorised, and one with two that might overlap is not."""
    for j in range(count):
        total[j] += factor * values[j]


@kernel
def _blocks(first: int, last: int, groups: int) -> list[tuple[int, int, int]]:
    """Return each block's first sample, size and group. Those of the same rows are together, for the cache's sake."""
    return [
        (start * groups + group, min(_BLOCK, last - start), group)
        for start in range(first, last, _BLOCK)
        for group in range(groups)
    ]


@kernel
def _load_block(
    uvw: Array, per_metre: Array, unit: float, start: int, step: int, count: int, in_wavelengths: Array, in_units: Array
) -> None:
    """Write the u, v and w of `count` samples, a `step` apart, as (3, sample), in double and in single precision."""
    row, channel = divmod(start, len(per_metre))
    for j in range(count):
        for axis in range(3):
            in_wavelengths[axis, j] = uvw[row, axis] * per_metre[channel]
            in_units[axis, j] = in_wavelengths[axis, j] / unit
        channel += step
        if channel >= len(per_metre):
            row += 1
            channel -= len(per_metre)


@kernel
def _load_extents(widths: Array, durations: Array, start: int, step: int, count: int, extents: Array) -> None:
    """Write the width and the two durations of `count` samples, a `step` apart, as (3, sample)."""
    row, channel = divmod(start, len(widths))
    for j in range(count):
        extents[0, j] = widths[channel]
        extents[1, j] = durations[row, 0]
        extents[2, j] = durations[row, 1]
        channel += step
        if channel >= len(widths):
            row += 1
            channel -= len(widths)


@kernel
def _smear(in_units: Array, extents: Array, count: int, sweep: Array, real: Array, imag: Array) -> None:
    """Multiply one source's visibilities by their mean over each sample's channel and time."""
    for j in range(count):
        u, v, w = in_units[0, j], in_units[1, j], in_units[2, j]
        in_channel = extents[0, j] * (u * sweep[0, 0] + v * sweep[0, 1] + w * sweep[0, 2])
        in_integration = extents[1, j] * (u * sweep[1, 0] + v * sweep[1, 1] + w * sweep[1, 2])
        in_bin = extents[2, j] * (u * sweep[2, 0] + v * sweep[2, 1] + w * sweep[2, 2])
        amplitude = _sinc(abs(in_channel)) * _sinc(np.sqrt(in_integration * in_integration + in_bin * in_bin))
        real[j] *= amplitude
        imag[j] *= amplitude


@kernel
def _sinc(turns: Any) -> Any:
    """Return the mean of a phasor that sweeps through so many turns, over its value halfway, in single precision."""
    half = float32(0.5) * turns + float32(1e-10)
    _, sine = _double_angle(float32(np.pi) * (half - np.rint(half)))
    return sine / (float32(2 * np.pi) * half)


@kernel
def _fringe(
    in_wavelengths: Array,
    in_units: Array,
    count: int,
    unit: float,
    direction: Array,
    taper: Array,
    is_rough: bool,
    real: Array,
    imag: Array,
) -> None:
    """Write the real and imaginary parts of one source's visibilities for a unit flux, on a block of samples."""
    east, north, depth = direction[0], direction[1], direction[2]
    if is_rough:
        per_u = float32(east * unit)
        per_v = float32(north * unit)
        per_w = float32(depth * unit)
        for j in range(count):
            real[j], imag[j] = _rough_phasor(in_units[0, j] * per_u + in_units[1, j] * per_v + in_units[2, j] * per_w)
    else:
        # Whole turns are taken off in double precision. `real` holds half of the angle that is left.
        for j in range(count):
            turns = in_wavelengths[0, j] * east + in_wavelengths[1, j] * north + in_wavelengths[2, j] * depth
            real[j] = np.pi * (turns - np.rint(turns))
        for j in range(count):
            real[j], imag[j] = _double_angle(real[j])
    if taper[0] != 0 or taper[2] != 0:
        for j in range(count):
            u = in_units[0, j] - in_units[2, j] * east / (1 + depth)
            v = in_units[1, j] - in_units[2, j] * north / (1 + depth)
            amplitude = float32(_decay(taper[0] * u * u + taper[1] * u * v + taper[2] * v * v))
            real[j] *= amplitude
            imag[j] *= amplitude


@kernel
def _decay(exponent: float) -> float:
    """Return exp(−exponent), as the 128th power of a Taylor series. It stops falling at exp(−32)."""
    x = -min(exponent, 32.0) / 128
    power = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120))))
    for _ in range(7):
        power *= power
    return power


@kernel
def _double_angle(x: Any) -> tuple[Any, Any]:
    """Return cos 2x and sin 2x for |x| ≤ π/2, in single precision, from the Taylor series of cos x and sin x."""
    y = x * x
    sine = float32(1 / 362880) + y * (float32(-1 / 39916800) + y * float32(1 / 6227020800))
    sine = x + x * y * (float32(-1 / 6) + y * (float32(1 / 120) + y * (float32(-1 / 5040) + y * sine)))
    cosine = float32(1 / 40320) + y * (float32(-1 / 3628800) + y * float32(1 / 479001600))
    cosine = float32(1) + y * (float32(-1 / 2) + y * (float32(1 / 24) + y * (float32(-1 / 720) + y * cosine)))
    return (cosine - sine) * (cosine + sine), (sine + sine) * cosine


@kernel
def _rough_phasor(turns: Any) -> tuple[Any, Any]:
    """Return the cosine and the sine of so many turns, from polynomials that are right to 5·10⁻⁵."""
    x = turns - np.rint(turns)
    y = x * x
    cosine = float32(64.67144) + y * (float32(-82.39081) + y * float32(45.62105))
    cosine = float32(0.999959) + y * (float32(-19.73094) + y * cosine)
    sine = float32(81.3655) + y * (float32(-74.47098) + y * float32(32.7689))
    sine = x * (float32(6.283054) + y * (float32(-41.33112) + y * sine))
    return cosine, sine
