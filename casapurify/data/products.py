"""From correlations to the independent measurements that they hold of the chosen Stokes parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.stokes import PAIRS
from casapurify.data.visibilities import Rows, Visibilities


@dataclass(frozen=True, eq=False, kw_only=True)
class Products(Rows):
    """Independent measurements: data[p] = Σ_s response[p, s] · V_s + noise, for the Stokes visibilities V_s.

    The inverse variances are `unit` · `weights`, with the largest of `weights` one, so that single
    precision holds weights of any scale.
    """

    response: Array  # (product, Stokes)
    data: Array  # (product, row, channel), Jy
    weights: Array
    unit: float

    _BY_SAMPLE = ("data", "weights")

    @classmethod
    def concatenated(cls, parts: Sequence["Products"]) -> "Products":
        """The rows of chunks that have the same frequencies, response and view."""
        if len(parts) == 1:
            return parts[0]
        unit = max(part.unit for part in parts)
        by_row: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0].by_row
        }
        return replace(
            parts[0],
            data=np.concatenate([part.data for part in parts], axis=1),
            weights=np.concatenate([part.weights * np.float32(part.unit / unit) for part in parts], axis=1),
            unit=unit,
            **by_row,
        )

    def from_stokes(self, visibilities: Array) -> Array:
        """(Stokes, row, channel) → (product, row, channel)."""
        return mix_planes(self.response, visibilities)

    def to_stokes(self, values: Array) -> Array:
        """The adjoint of `from_stokes`."""
        return mix_planes(self.response.conj().T, values)

    def coupling(self, s: int, t: int, real: type = np.float32) -> Array | None:
        """Entry (s, t) of each sample's weight matrix among the Stokes planes, in units of `unit`; None if all zero."""
        factors = self.response[:, s].conj() * self.response[:, t]
        if not factors.any():
            return None
        factors = factors.astype(np.result_type(real, 1j)) if factors.imag.any() else factors.real.astype(real)
        terms = (factor * weights for factor, weights in zip(factors, self.weights, strict=True) if factor)
        total = reduce(np.add, terms)
        return total if total.any() else None

    def plane(self, s: int) -> "Products":
        """The products of one Stokes parameter. They must have been made with `joint=False`."""
        found = np.flatnonzero(self.response[:, s])
        chosen = slice(found[0], found[0] + 1) if len(found) else slice(0)
        return replace(
            self, response=self.response[chosen, s : s + 1], data=self.data[chosen], weights=self.weights[chosen]
        )

    def unmixed(self) -> "Products":
        """With unequal hands recombined, so that a dirty image of one parameter shows no other."""
        measured = [tuple(np.flatnonzero(row)) for row in self.response]
        pairs = [
            (a, b)
            for a, b in combinations(range(len(measured)), 2)
            if measured[a] == measured[b] and len(measured[a]) == 2
        ]
        if not pairs:
            return self
        matrix = self.response.copy()
        data = self.data.copy()
        weights = self.weights.copy()
        for a, b in pairs:
            matrix[[a, b]] = (matrix[a] + matrix[b]) / 2, (matrix[a] - matrix[b]) / 2
            data[[a, b]] = (data[a] + data[b]) / 2, (data[a] - data[b]) / 2
            weights[[a, b]] = _pair_weight(weights[a], weights[b])
        return replace(self, response=matrix, data=data, weights=weights)


def mix_planes(matrix: Array, planes: Array) -> Array:
    """out[i] = Σ_j matrix[i, j] · planes[j], for complex planes. The identity returns its argument itself."""
    if np.array_equal(matrix, np.eye(len(planes))):
        return planes
    result = np.zeros((len(matrix), *planes.shape[1:]), planes.dtype)
    for row, column in zip(*np.nonzero(matrix), strict=True):
        result[row] += complex(matrix[row, column]) * planes[column]
    return result


class _Product(NamedTuple):
    data: Array
    weights: Array
    response: dict[str, complex]


def to_products(chunk: Visibilities, stokes: str, joint: bool, leaky: bool = False) -> Products:
    """Reduce correlations to what they say of the Stokes parameters being imaged.

    With `joint`, a pair of correlations whose two parameters are both imaged keeps all its information,
    as two coupled products if its weights differ. Otherwise each product measures one parameter.
    A `leaky` instrument shows parameters that the sky lacks, so no hand may then stand in for its pair.
    """
    unit = float(chunk.weights.max(initial=0)) or 1.0
    chunk = replace(chunk, weights=chunk.weights / np.float32(unit))
    found = [_Product(*chunk.plane(name), {name: 1}) for name in stokes if name in chunk.correlations]
    for pair in PAIRS:
        if set(pair[:2]) & set(chunk.correlations) and set(pair[2:4]) & set(stokes):
            found += _pair_products(chunk, pair, stokes, joint=joint, leaky=leaky)
    found = [item for item in found if item.weights.any()]
    found.sort(key=lambda item: stokes.index(next(iter(item.response))))
    matrix = np.array([[item.response.get(name, 0) for name in stokes] for item in found], complex)
    shape = (len(found), *chunk.shape)
    return Products(
        uvw=chunk.uvw,
        frequencies=chunk.frequencies,
        time=chunk.time,
        antenna1=chunk.antenna1,
        antenna2=chunk.antenna2,
        view=chunk.view,
        durations=chunk.durations,
        response=matrix.reshape(len(found), len(stokes)),
        data=np.array([item.data for item in found], np.complex64).reshape(shape),
        weights=np.array([item.weights for item in found], np.float32).reshape(shape),
        unit=unit,
    )


def _pair_products(
    chunk: Visibilities, pair: tuple[str, str, str, str, complex], stokes: str, joint: bool, leaky: bool
) -> list[_Product]:
    """The correlations a and b of a pair measure s + k·t and s − k·t."""
    a, weight_a = chunk.plane(pair[0])
    b, weight_b = chunk.plane(pair[1])
    s, t, k = pair[2:]
    equal = np.array_equal(weight_a, weight_b)
    if joint and s in stokes and t in stokes and not equal:
        return [_Product(a, weight_a, {s: 1, t: k}), _Product(b, weight_b, {s: 1, t: -k})]
    both = weight_a + weight_b if equal else _pair_weight(weight_a, weight_b)
    found = []
    if s in stokes:
        mean = (a + b) / 2
        weight = both
        may_stand_in = not (equal or leaky or t in stokes)
        if may_stand_in and t == "V":
            # V is taken as zero when it is not imaged, so each correlation measures s by itself.
            weight = weight_a + weight_b
            mean = (weight_a * a + weight_b * b) / np.where(weight > 0, weight, 1)
        elif may_stand_in and s == "I":
            lone = both == 0
            mean = np.where(lone, a + b, mean)
            weight = np.where(lone, weight_a + weight_b, both)
        found.append(_Product(mean, weight, {s: 1}))
    if t in stokes:
        found.append(_Product((a - b) / (2 * k), both, {t: 1}))
    return found


def _pair_weight(first: Array, second: Array) -> Array:
    """The inverse variance of half the sum or difference."""
    return 4 * first * (second / np.where(second > 0, first + second, 1))
