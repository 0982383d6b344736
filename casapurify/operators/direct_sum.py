"""The visibilities of points and small Gaussians, by a direct Fourier sum."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.compiler import kernel
from casapurify.core.grid import LIGHT_SPEED
from casapurify.core.threads import map_threads

# Samples are taken in blocks that stay in the first-level cache while every source is run over them.
_BLOCK = 512
_THREADED_TERMS = 200_000


@dataclass(frozen=True, eq=False)
class DirectSum:
    """V = Σ_k S_k · exp(+2πi(u·l_k + v·m_k + w(n_k − 1)) − 2π²·bᵀC_k·b), with b = (u − wl/n, v − wm/n).

    `places` (source, 2) holds l and m, and `spreads` (source, 3) holds C_ll, C_lm and C_mm in radians².
    `uvw` is (row, 3) in metres and `frequencies` is in Hz. A term is right to about 2·10⁻⁷ and costs about
    a nanosecond, so a thousand points cost what gridding does.
    """

    uvw: Array
    frequencies: Array
    places: Array
    spreads: Array
    nthreads: int = 1

    def of_rows(self, rows: Array) -> "DirectSum":
        return replace(self, uvw=self.uvw[rows])

    def forward(self, fluxes: Array) -> Array:
        """(plane, 1, source) in Jy → (plane, row, channel) in Jy."""
        values = np.empty((len(fluxes), len(self.uvw), len(self.frequencies)), np.complex64)
        own, flat, terms = np.array(fluxes[:, 0], np.float32, order="C"), values.reshape(len(values), -1), self._terms()
        map_threads(lambda span: _predict(*terms, *span, own, flat), self._spans())
        return values

    def adjoint(self, values: Array) -> Array:
        """(plane, 6, source): Re Σ conj(V)·values for a unit flux, and its derivatives by l, m, C_ll, C_lm and C_mm."""
        flat, terms = np.ascontiguousarray(values, np.complex64).reshape(len(values), -1), self._terms()
        sums = np.sum(map_threads(lambda span: _correlate(*terms, *span, flat), self._spans()), axis=0)
        return sums * _slope_units(terms[-1])[:, None]

    def _terms(self) -> tuple[Array, Array, Array, Array, float]:
        """Baselines are divided by the last of these before they are squared in single precision."""
        per_metre, squared = np.asarray(self.frequencies, float) / LIGHT_SPEED, np.sum(self.places**2, axis=1)
        reach = float(np.abs(self.uvw[:: len(self.uvw) // 1000 + 1]).max(initial=0) * per_metre.max()) or 1.0
        directions = np.column_stack([self.places, -squared / (1 + np.sqrt(1 - squared))])
        decay = np.ascontiguousarray(self.spreads * np.array([1, 2, 1]) * 2 * (np.pi * reach) ** 2)
        return np.ascontiguousarray(self.uvw, float), per_metre, np.ascontiguousarray(directions), decay, reach

    def _spans(self) -> list[tuple[int, int]]:
        samples = len(self.uvw) * len(self.frequencies)
        parts = self.nthreads if samples * len(self.places) > _THREADED_TERMS else 1
        return [(samples * part // parts, samples * (part + 1) // parts) for part in range(parts)]


@dataclass(frozen=True, eq=False)
class SpectralSum(DirectSum):
    """With a flux for each channel: (plane, channel, source). The adjoint is (plane, 6·channel, source)."""

    def forward(self, fluxes: Array) -> Array:
        values = np.empty((len(self.frequencies), len(fluxes), len(self.uvw)), np.complex64)
        own, (uvw, per_metre, *rest) = np.array(fluxes.swapaxes(0, 1), np.float32, order="C"), self._terms()

        def predict(channels: range) -> None:
            for c in channels:
                _predict(uvw, per_metre[c : c + 1], *rest, 0, len(uvw), own[c], values[c])

        map_threads(predict, self._shares())
        return np.ascontiguousarray(values.transpose(1, 2, 0))

    def adjoint(self, values: Array) -> Array:
        own, (uvw, per_metre, *rest) = np.ascontiguousarray(values.transpose(2, 0, 1), np.complex64), self._terms()
        sums = np.empty((len(values), 6, len(per_metre), len(self.places)))

        def correlate(channels: range) -> None:
            for c in channels:
                sums[:, :, c] = _correlate(uvw, per_metre[c : c + 1], *rest, 0, len(uvw), own[c])

        map_threads(correlate, self._shares())
        return (sums * _slope_units(rest[-1])[:, None, None]).reshape(len(values), -1, len(self.places))

    def _shares(self) -> list[range]:
        parts = len(self._spans())
        return [range(part, len(self.frequencies), parts) for part in range(parts)]


def _slope_units(reach: Any) -> Array:
    turn = 2 * np.pi * reach
    return np.array([1, turn, turn, -(turn**2) / 2, -(turn**2), -(turn**2) / 2])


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
def _fringe(exact: Array, scaled: Array, count: int, direction: Array, decay: Array, real: Array, imag: Array) -> None:
    east, north, depth, single = direction[0], direction[1], direction[2], np.float32
    for j in range(count):
        turns = exact[0, j] * east + exact[1, j] * north + exact[2, j] * depth
        real[j] = np.pi * (turns - np.rint(turns))
    for j in range(count):
        real[j], imag[j] = half_turn(real[j])
    if decay[0] or decay[2]:
        for j in range(count):
            u, v = scaled[0, j] - scaled[2, j] * east / (1 + depth), scaled[1, j] - scaled[2, j] * north / (1 + depth)
            taper = np.exp(single(-(decay[0] * u * u + decay[1] * u * v + decay[2] * v * v)))
            real[j] *= taper
            imag[j] *= taper


@kernel
def _predict(
    uvw: Array, per_metre: Array, directions: Array, decay: Array, reach: float, first: int, last: int,
    fluxes: Array, out: Array,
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
            _fringe(exact, scaled, count, directions[k], decay[k], real, imag)
            for plane in range(len(fluxes)):
                flux = fluxes[plane, k]
                for j in range(count):
                    totals[plane, 0, j] += flux * real[j]
                    totals[plane, 1, j] += flux * imag[j]
        for plane in range(len(fluxes)):
            for j in range(count):
                out[plane, start + j] = complex(totals[plane, 0, j], totals[plane, 1, j])


@kernel
def _correlate(
    uvw: Array, per_metre: Array, directions: Array, decay: Array, reach: float, first: int, last: int, values: Array
) -> Array:
    exact, scaled = np.empty((3, _BLOCK)), np.empty((3, _BLOCK), np.float32)
    real, imag = np.empty(_BLOCK, np.float32), np.empty(_BLOCK, np.float32)
    parts, sums = np.empty((len(values), 2, _BLOCK), np.float32), np.zeros((len(values), 6, len(directions)))
    for start in range(first, last, _BLOCK):
        count = min(_BLOCK, last - start)
        _load(uvw, per_metre, reach, start, count, exact, scaled)
        for plane in range(len(values)):
            for j in range(count):
                parts[plane, 0, j], parts[plane, 1, j] = values[plane, start + j].real, values[plane, start + j].imag
        for k in range(len(directions)):
            _fringe(exact, scaled, count, directions[k], decay[k], real, imag)
            east = np.float32(directions[k, 0] / (1 + directions[k, 2]))
            north = np.float32(directions[k, 1] / (1 + directions[k, 2]))
            for plane in range(len(values)):
                s0 = s1 = s2 = s3 = s4 = s5 = np.float32(0)
                for j in range(count):
                    along = real[j] * parts[plane, 0, j] + imag[j] * parts[plane, 1, j]
                    across = real[j] * parts[plane, 1, j] - imag[j] * parts[plane, 0, j]
                    u, v = scaled[0, j] - scaled[2, j] * east, scaled[1, j] - scaled[2, j] * north
                    s0, s1, s2 = s0 + along, s1 + across * u, s2 + across * v
                    s3, s4, s5 = s3 + along * u * u, s4 + along * u * v, s5 + along * v * v
                for index, total in enumerate((s0, s1, s2, s3, s4, s5)):
                    sums[plane, index, k] += total
    return sums
