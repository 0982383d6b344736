"""The normal equations for the next step of the station terms' values."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, pairwise, repeat
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from casapurify.core.arrays import Array
from casapurify.data.products import Products
from casapurify.data.stream import Stream
from casapurify.data.visibilities import Visibilities
from casapurify.jones.chain import Chain
from casapurify.jones.correction import linearised
from casapurify.jones.station_term import Derivative, StationTerm
from casapurify.model.equation.equation import MeasurementEquation
from casapurify.model.store import VisibilityStore
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.component import Visible
from casapurify.sky.sky import Sky


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The values of some of a chain's `terms`, as one vector."""

    chain: Chain
    terms: Sequence[StationTerm]

    @classmethod
    def of(cls, chain: Chain) -> "Unknowns":
        """Those of every station term that has any."""
        return cls(chain, [term for term in chain.station_terms if len(term.values)])

    def __len__(self) -> int:
        return sum(len(term.values) for term in self.terms)

    @property
    def values(self) -> Array:
        return np.concatenate([term.values for term in self.terms])

    @property
    def spreads(self) -> Array:
        return np.concatenate([term.spreads for term in self.terms])

    @property
    def spans(self) -> list[tuple[StationTerm, slice]]:
        """Each term, with its part of the vector."""
        edges = np.cumsum([0, *(len(term.values) for term in self.terms)]).tolist()
        return [(term, slice(low, high)) for term, (low, high) in zip(self.terms, pairwise(edges), strict=True)]

    def with_terms(self, terms: Sequence[StationTerm]) -> "Unknowns":
        """With a new version of each term, which also takes its place in the chain."""
        chain = self.chain
        for old, new in zip(self.terms, terms, strict=True):
            chain = chain.replacing(old, new)
        return Unknowns(chain, terms)

    def with_values(self, values: Array) -> "Unknowns":
        return self.with_terms([term.with_values(values[span]) for term, span in self.spans])


@dataclass(frozen=True, eq=False, kw_only=True)
class SkyFreedom:
    """Parameters of the sky that follow the terms' values in the vector.

    With `shift`, two move all of the sky, in radians of phase on the longest baseline. Then one scales each part.
    """

    shift: bool = False
    parts: tuple[Visible, ...] = ()

    def __len__(self) -> int:
        return 2 * self.shift + len(self.parts)


FIXED_SKY = SkyFreedom()


class NormalEquations(NamedTuple):
    """For the derivatives T, the weights W and a residual r."""

    hessian: Any  # Re T†WT, a sparse matrix
    gradient: Array  # Re T†Wr
    chi2: float  # r†Wr


@dataclass(frozen=True, eq=False, kw_only=True)
class _LinearChunk:
    """Corrected data ≈ model + Σ derivative · step[index]. The arrays are (product, row, channel)."""

    products: Products
    weights: Array
    model: Array
    derivatives: list[Derivative]

    def inner(self, first: Array, second: Array) -> Array:
        """Re first†·W·second for each row."""
        return np.einsum("prc,prc->r", self.weights * first.conj(), second).real

    def normal_equations(self, residual: Array, size: int) -> NormalEquations:
        gradient = np.zeros(size)
        for index, derivative in self.derivatives:
            used = index >= 0
            gradient += np.bincount(index[used], self.inner(derivative, residual)[used], size)
        hessian = sparse.csr_matrix((size, size))
        for (index, derivative), (other_index, other) in combinations_with_replacement(self.derivatives, 2):
            used = (index >= 0) & (other_index >= 0)
            entries = self.inner(derivative, other)[used]
            block = sparse.csr_matrix((entries, (index[used], other_index[used])), hessian.shape)
            hessian = hessian + (block if derivative is other else block + block.T)
        return NormalEquations(hessian, gradient, float(self.inner(residual, residual).sum()))


@dataclass(frozen=True, eq=False, kw_only=True)
class Linearisation:
    """The corrected data of some Stokes parameters, to first order in the unknowns, about a fixed sky.

    The store's correlations are corrected by the unknowns' chain. The `data` term predicts the sky and sets the scale
    of the weights.
    """

    store: VisibilityStore
    data: VisibilityTerm
    sky: Sky
    stokes: str

    def normal_equations(
        self, unknowns: Unknowns, *, freedom: SkyFreedom = FIXED_SKY, less: Sequence[Visible] | None = None
    ) -> NormalEquations:
        """The residual is the data less the whole sky or, if they are given, `less` only some components."""

        def of_chunk(chunk: _LinearChunk) -> NormalEquations:
            subtracted = [chunk.model] if less is None else (self.data.expected(chunk.products, part) for part in less)
            residual = chunk.products.data - sum(subtracted)
            return chunk.normal_equations(residual, len(unknowns) + len(freedom))

        hessians, gradients, chi2s = zip(*self._chunks(unknowns, freedom).collect(of_chunk), strict=True)
        return NormalEquations(sum(hessians), np.sum(gradients, axis=0), sum(chi2s))

    def images(self, unknowns: Unknowns, equation: MeasurementEquation) -> Array:
        """Φ†WT, (unknown, plane, y, x), with the Φ of an equation of any accuracy."""
        images = np.zeros((len(unknowns), *self.sky.image.shape))

        def add(chunk: _LinearChunk) -> None:
            indices = np.array([index for index, _ in chunk.derivatives])
            for unknown in np.unique(indices[indices >= 0]):
                hits = indices == unknown
                rows = np.flatnonzero(hits.any(axis=0))
                total = sum(
                    derivative[:, rows] * hit[rows, None]
                    for hit, (_, derivative) in zip(hits, chunk.derivatives, strict=True)
                    if hit.any()
                )
                products = chunk.products.rows(rows)
                operator = equation.aperture(products).pixel_operator(self.sky.spectra)
                operator.add_adjoint(products.to_stokes(chunk.weights[:, rows] * total), images[unknown])

        return self._chunks(unknowns, FIXED_SKY).accumulate(add, images)[0]

    @cached_property
    def _kept_models(self) -> list[Array] | None:
        """All the steps share one prediction, if there is room for it."""
        return [self._predict(chunk) for chunk in self.store.correlations] if self.store.in_memory else None

    def _predict(self, chunk: Visibilities) -> Array:
        return self.data.correlations(chunk, self.sky, self.stokes)

    def _chunks(self, unknowns: Unknowns, freedom: SkyFreedom) -> Stream[_LinearChunk]:
        def linearise(chunks: Iterable[Visibilities]) -> Iterator[_LinearChunk]:
            models: Iterable[Array | None] = self._kept_models or repeat(None)
            for chunk, model in zip(chunks, models, strict=False):
                products = self._reduced(chunk, chunk.data)
                if len(products.response):
                    model = self._predict(chunk) if model is None else model
                    yield self._linear_chunk(chunk, products, model, unknowns=unknowns, freedom=freedom)

        return corrected_by(self.store, unknowns.chain).rearranged(linearise)

    def _linear_chunk(
        self, chunk: Visibilities, products: Products, correlations: Array, *, unknowns: Unknowns, freedom: SkyFreedom
    ) -> _LinearChunk:
        derivatives = [
            (np.where(index >= 0, index + span.start, -1), self._reduced(chunk, derivative).data.astype(complex))
            for term, span in unknowns.spans
            for index, derivative in linearised(unknowns.chain, term, chunk, correlations)
        ]
        model = self._reduced(chunk, correlations).data
        by_sky = []
        if freedom.shift:
            by_sky += [1j * axis / self.data.statistics.longest.distance * model for axis in (chunk.u, chunk.v)]
        by_sky += [self.data.expected(products, part) for part in freedom.parts]
        for unknown, derivative in enumerate(by_sky, start=len(unknowns)):
            derivatives.append((np.full(len(chunk.uvw), unknown), derivative))
        weights = products.weights * np.float64(products.unit / self.data.weight)
        return _LinearChunk(products=products, weights=weights, model=model, derivatives=derivatives)

    def _reduced(self, chunk: Visibilities, correlations: Array) -> Products:
        """The products that these correlations would give in place of the chunk's data."""
        return self.store.preparation.products(replace(chunk, data=correlations * (chunk.weights > 0)), self.stokes)


def corrected_by(store: VisibilityStore, chain: Chain) -> Stream[Visibilities]:
    """The store's correlations under a chain that is still being solved."""
    return replace(store, calibration=chain).corrected
