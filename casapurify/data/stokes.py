"""From correlations to the products that constrain the chosen Stokes parameters."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.core.ranks import Ranks
from casapurify.data.visibilities import Visibilities

STOKES = "IQUV"
CASACORE_CODES = dict(enumerate(("I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"), start=1))
CASACORE_CODES.update(enumerate(("RX", "RY", "LX", "LY", "XR", "XL", "YR", "YL"), start=13))
CIRCULAR = ("RR", "RL", "LR", "LL")
FITS_CODES = {
    **dict(enumerate(STOKES, start=1)),
    **{-code: name for code, name in enumerate(("RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"), start=1)},
}

# (a, b, s, t, k): the correlations a and b measure s + k·t and s − k·t.
_PAIRS = (("RR", "LL", "I", "V", 1), ("RL", "LR", "Q", "U", 1j), ("XX", "YY", "I", "Q", 1), ("XY", "YX", "U", "V", 1j))

HANDS = {"XY": np.eye(2, dtype=complex), "RL": np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)}
"""The voltages of a pair of feeds, from the field's components to the north and to the east."""

Row = tuple[Array, Array, dict[str, complex]]


def response(correlations: tuple[str, ...], stokes: str) -> Array:
    """The matrix (correlation, Stokes) that gives each correlation of a sky with only these parameters."""
    table: dict[str, dict[str, complex]] = {name: {name: 1} for name in STOKES}
    for a, b, s, t, k in _PAIRS:
        table[a], table[b] = {s: 1, t: k}, {s: 1, t: -k}
    return np.array([[table.get(name, {}).get(s, 0) for s in stokes] for name in correlations], complex)


def hands_of(correlations: Iterable[str]) -> str:
    """'RL' or 'XY' if the correlations are all of those hands, else ''."""
    return next((hands for hands in HANDS if set("".join(correlations)) <= set(hands)), "")


def to_circular(correlations: tuple[str, ...]) -> Array | None:
    """The unitary matrix (circular, given) for all four correlations of a circular feed with a linear one."""
    if len(set(correlations)) != 4 or any(len(name) != 2 for name in correlations) or hands_of(correlations):
        return None
    first, second = (hands_of(own) for own in zip(*correlations, strict=True))
    if not (first and second):
        return None
    matrix = np.kron(HANDS["RL"] @ HANDS[first].conj().T, (HANDS["RL"] @ HANDS[second].conj().T).conj())
    return matrix[:, [2 * first.index(a) + second.index(b) for a, b in map(list, correlations)]]


def is_measured(name: str, correlations: tuple[str, ...], stokes: str, joint: bool) -> bool:
    """Whether these correlations determine one Stokes parameter when `stokes` are imaged."""
    for a, b, s, t, k in _PAIRS:
        held = len({a, b} & {*correlations})
        # A lone cross-hand carries two real skies in one complex one; a lone parallel hand cannot.
        lone_serves = (joint and k == 1j and {s, t} <= {*stokes}) or (name == s != "Q" and t not in stokes)
        if name in (s, t) and (held == 2 or (held == 1 and lone_serves)):
            return True
    return name in correlations


@dataclass(frozen=True, eq=False)
class Products:
    """Independent measurements: data[p] = Σ_s response[p, s] · V_s + noise.

    The inverse variances are `unit` · `weights`, with the largest of `weights` one, so that single
    precision holds weights of any scale.
    """

    uvw: Array  # (row, 3), metres
    frequencies: Array
    response: Array  # (product, Stokes)
    data: Array  # (product, row, channel)
    weights: Array
    unit: float
    origins: Array | None = None  # as `Visibilities.origins`, where the stations' responses differ
    view: int = 0
    layout: tuple[tuple[Array, Array], ...] = ()  # the uvw and frequencies of the chunks that were flattened into it

    def parts(self) -> Iterator["Products"]:
        """With their own frequencies again."""
        start = 0
        for uvw, frequencies in self.layout:
            own, shape = slice(start, start := start + len(uvw) * len(frequencies)), (-1, len(uvw), len(frequencies))
            yield replace(
                self, uvw=uvw, frequencies=frequencies, data=self.data[:, own].reshape(shape),
                weights=self.weights[:, own].reshape(shape), layout=(),
                origins=None if self.origins is None else self.origins[own][:: len(frequencies)],
            )  # fmt: skip
        if not self.layout:
            yield self

    def between(self, start: float, stop: float) -> "Products":
        """The rows from one share of the way through them to another."""
        rows = slice(round(start * len(self.uvw)), round(stop * len(self.uvw)))
        return replace(
            self, uvw=self.uvw[rows], data=self.data[:, rows], weights=self.weights[:, rows], layout=(),
            origins=None if self.origins is None else self.origins[rows],
        )  # fmt: skip

    def share_of(self, ranks: Ranks) -> "Products":
        return self.between(ranks.rank / ranks.size, (ranks.rank + 1) / ranks.size)

    @classmethod
    def of_rows(cls, parts: Sequence["Products"]) -> "Products":
        """One after another. They have the same frequencies, response and view."""
        unit, first = max(own.unit for own in parts), parts[0]
        return replace(
            first, uvw=np.concatenate([own.uvw for own in parts]), unit=unit,
            data=np.concatenate([own.data for own in parts], axis=1),
            weights=np.concatenate([own.weights * np.float32(own.unit / unit) for own in parts], axis=1),
            origins=None if first.origins is None else np.concatenate([own.origins for own in parts]),
        )  # fmt: skip

    @classmethod
    def flattened(cls, parts: Sequence["Products"]) -> "Products":
        """Those of one response and view as a single chunk of one channel, so that they share one pass of FFTs."""

        def in_one_channel(own: Products) -> Products:
            shape, channels = (len(own.data), -1, 1), len(own.frequencies)
            return replace(
                own, uvw=(own.uvw[:, None] * (own.frequencies / LIGHT_SPEED)[:, None]).reshape(-1, 3),
                frequencies=np.array([LIGHT_SPEED]), data=own.data.reshape(shape), weights=own.weights.reshape(shape),
                origins=None if own.origins is None else np.repeat(own.origins, channels, axis=0),
            )  # fmt: skip

        layout = tuple((own.uvw, own.frequencies) for own in parts)
        return replace(cls.of_rows([in_one_channel(own) for own in parts]), layout=layout)

    def coupling(self, s: int, t: int, real: type = np.float32) -> Array | None:
        """Entry (s, t) of the weight matrix of each sample, in units of `unit`; None where it is zero."""
        factors = self.response[:, s].conj() * self.response[:, t]
        if not factors.any():
            return None
        factors = factors.astype(np.result_type(real, 1j)) if factors.imag.any() else factors.real.astype(real)
        total = np.asarray(sum(factor * own for factor, own in zip(factors, self.weights, strict=True) if factor))
        return total if np.any(total) else None

    def plane(self, s: int) -> "Products":
        """The products of one Stokes parameter. They must have been made with `joint=False`."""
        found = np.flatnonzero(self.response[:, s])
        own = slice(found[0], found[0] + 1) if len(found) else slice(0)
        return replace(self, response=self.response[own, s : s + 1], data=self.data[own], weights=self.weights[own])

    def unmixed(self) -> "Products":
        """With unequal hands recombined, so that a dirty image of one parameter shows no other."""
        supports = [tuple(np.flatnonzero(row)) for row in self.response]
        pairs = [(a, b) for a, b in combinations(range(len(supports)), 2) if supports[a] == supports[b]]
        pairs = [(a, b) for a, b in pairs if len(supports[a]) == 2]
        if not pairs:
            return self
        matrix, data, weights = self.response.copy(), self.data.copy(), self.weights.copy()
        for a, b in pairs:
            matrix[[a, b]] = (matrix[a] + matrix[b]) / 2, (matrix[a] - matrix[b]) / 2
            data[[a, b]] = (data[a] + data[b]) / 2, (data[a] - data[b]) / 2
            weights[[a, b]] = _pair_weight(weights[a], weights[b])
        return replace(self, response=matrix, data=data, weights=weights)


def to_products(chunk: Visibilities, stokes: str, joint: bool, leaky: bool = False) -> Products:
    """Reduce correlations to what they say of the Stokes parameters being imaged.

    With `joint`, a pair of correlations whose two parameters are both imaged keeps all its information,
    as two coupled products if its weights differ. Otherwise each product measures one parameter.
    A `leaky` instrument shows parameters that the sky lacks, so no hand may then stand in for its pair.
    """
    unit = float(chunk.weights.max(initial=0)) or 1.0
    chunk = replace(chunk, weights=chunk.weights / np.float32(unit))
    rows: list[Row] = [(*chunk.plane(s), {s: 1}) for s in stokes if s in chunk.correlations]
    for pair in _PAIRS:
        if {*pair[:2]} & {*chunk.correlations} and {*pair[2:4]} & {*stokes}:
            rows += _pair_products(chunk, pair, stokes, joint, leaky)
    rows = sorted((row for row in rows if row[1].any()), key=lambda row: stokes.index(next(iter(row[2]))))
    shape = (len(rows), *chunk.data.shape[1:])
    return Products(
        chunk.uvw,
        chunk.frequencies,
        np.array([[row[2].get(s, 0) for s in stokes] for row in rows], complex).reshape(len(rows), len(stokes)),
        np.array([row[0] for row in rows], np.complex64).reshape(shape),
        np.array([row[1] for row in rows], np.float32).reshape(shape),
        unit,
        view=chunk.view,
    )


def _pair_products(
    chunk: Visibilities, pair: tuple[str, str, str, str, complex], stokes: str, joint: bool, leaky: bool
) -> list[Row]:
    (a, weight_a), (b, weight_b), (s, t, k) = chunk.plane(pair[0]), chunk.plane(pair[1]), pair[2:]
    equal = np.array_equal(weight_a, weight_b)
    if joint and s in stokes and t in stokes and not equal:
        return [(a, weight_a, {s: 1, t: k}), (b, weight_b, {s: 1, t: -k})]
    both = weight_a + weight_b if equal else _pair_weight(weight_a, weight_b)
    rows: list[Row] = []
    if s in stokes:
        mean, weight = (a + b) / 2, both
        may_stand_in = not (equal or leaky or t in stokes)
        if may_stand_in and t == "V":
            # V is taken as zero when it is not imaged, so each correlation measures s by itself.
            weight = weight_a + weight_b
            mean = (weight_a * a + weight_b * b) / np.where(weight > 0, weight, 1)
        elif may_stand_in and s == "I":
            lone = both == 0
            mean, weight = np.where(lone, a + b, mean), np.where(lone, weight_a + weight_b, both)
        rows.append((mean, weight, {s: 1}))
    if t in stokes:
        rows.append(((a - b) / (2 * k), both, {t: 1}))
    return rows


def _pair_weight(first: Array, second: Array) -> Array:
    """The inverse variance of half the sum or difference."""
    return 4 * first * (second / np.where(second > 0, first + second, 1))
