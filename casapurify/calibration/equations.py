"""The effects' parameters as one vector, and the normal equations of their next step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from casapurify.calibration.effect import Effect
from casapurify.core.arrays import Array
from casapurify.data.stokes import Products
from casapurify.data.visibilities import in_wavelengths
from casapurify.likelihood.likelihood import Likelihood
from casapurify.likelihood.visibility_store import VisibilityStore
from casapurify.sky.component import Visible


@dataclass(frozen=True, eq=False)
class _Linearised:
    """One chunk about a model: data ≈ model + Σ templates · step[indices]."""

    products: Products
    weights: Array
    model: Array
    templates: list[tuple[Array, Array]]

    def inner(self, first: Array, second: Array) -> Array:
        """Re first†W second for each row."""
        return np.einsum("prc,prc->r", self.weights * first.conj(), second).real


@dataclass(frozen=True, eq=False)
class Freedom:
    """Parameters of the sky that follow the effects': a shift of all of it if `shift`, and the scale of each part.

    The shift is in radians of phase on the longest baseline.
    """

    shift: bool = False
    parts: tuple[Visible, ...] = ()

    def __len__(self) -> int:
        return 2 * self.shift + len(self.parts)


FIXED_SKY = Freedom()


class Equations:
    """T is the derivative of the corrected data of Stokes `stokes` by the parameters."""

    def __init__(self, store: VisibilityStore, effects: list[Effect], stokes: str) -> None:
        self._store, self._effects, self._stokes = store, effects, stokes
        self._predicted: tuple[Visible | None, list[Array]] = None, []

    @property
    def edges(self) -> Array:
        """Where each effect's parameters start, and where the last end."""
        return np.cumsum([0, *(len(effect.values) for effect in self._effects)])

    @property
    def spreads(self) -> Array:
        return np.concatenate([effect.spreads for effect in self._effects])

    @property
    def values(self) -> Array:
        return np.concatenate([effect.values for effect in self._effects])

    @values.setter
    def values(self, values: Array) -> None:
        for effect, own in zip(self._effects, np.split(values, self.edges[1:-1]), strict=True):
            effect.values = own.copy()

    def normal(
        self, likelihood: Likelihood, sky: Visible, less: Visible | None, freedom: Freedom = FIXED_SKY
    ) -> tuple[Any, Array, float]:
        """T†WT, T†W times the data without `less`, and the χ² of those."""
        size = int(self.edges[-1]) + len(freedom)
        hessian, gradient, chi2 = sparse.csr_matrix((size, size)), np.zeros(size), 0.0
        for piece in self._linearise(likelihood, sky, freedom):
            target = piece.products.data
            if less:
                target = target - (piece.model if less is sky else likelihood.expected(piece.products, less))
            chi2 += piece.inner(target, target).sum()
            for index, template in piece.templates:
                gradient += np.bincount(index[index >= 0], piece.inner(template, target)[index >= 0], size)
            for (index, template), (other_index, other) in combinations_with_replacement(piece.templates, 2):
                both = (index >= 0) & (other_index >= 0)
                entries = piece.inner(template, other)[both], (index[both], other_index[both])
                block = sparse.csr_matrix(entries, hessian.shape)
                hessian = hessian + (block if template is other else block + block.T)
        parts = likelihood.ranks.collect((hessian, gradient, chi2))
        return tuple(sum(terms) for terms in zip(*parts, strict=True))  # type: ignore[return-value]

    def images(self, likelihood: Likelihood, gridder: Likelihood, sky: Visible) -> Array:
        """Φ†WT for each parameter, with the `gridder`'s Φ."""
        images = np.zeros((self.edges[-1], *likelihood.shape))
        for piece in self._linearise(likelihood, sky, FIXED_SKY):
            indices = np.array([index for index, _ in piece.templates])
            for parameter in np.unique(indices[indices >= 0]):
                hits = indices == parameter
                rows = np.flatnonzero(hits.any(axis=0))
                total = sum(
                    template[:, rows] * hit[rows, None]
                    for hit, (_, template) in zip(hits, piece.templates, strict=True)
                    if hit.any()
                )
                operator = gridder.operator(replace(piece.products, uvw=piece.products.uvw[rows]))
                images[parameter] += operator.adjoint(piece.weights[:, rows] * total)
        return likelihood.ranks.total(images)

    def _linearise(self, likelihood: Likelihood, sky: Visible, freedom: Freedom) -> Iterator[_Linearised]:
        # The steps at a fixed sky share one prediction.
        known, kept = iter(self._predicted[1] if self._predicted[0] is sky else ()), []
        for chunk in self._store.corrected():

            def reduce(data: Array, chunk: Any = chunk) -> Products:
                return self._store.preparation.products(replace(chunk, data=data * (chunk.weights > 0)), self._stokes)

            products = reduce(chunk.data)
            if not len(products.response):
                continue
            if (predicted := next(known, None)) is None:
                predicted = likelihood.predict(chunk, sky, self._stokes)
            kept += [predicted] * likelihood.in_memory
            templates = [
                (np.where(index >= 0, index + first, -1), reduce(template).data.astype(complex))
                for effect, first in zip(self._effects, self.edges, strict=False)
                for index, template in effect.templates(chunk, predicted)
            ]
            model = reduce(predicted).data
            turns = in_wavelengths(chunk.uvw[:, :2].T, chunk.frequencies) / likelihood.statistics.longest[3]
            free = [1j * own * model for own in turns if freedom.shift]
            free += [likelihood.expected(products, part) for part in freedom.parts]
            templates += [(np.full(len(chunk.uvw), n), own) for n, own in enumerate(free, start=int(self.edges[-1]))]
            weights = products.weights * np.float64(products.unit / likelihood.weight)
            yield _Linearised(products, weights, model, templates)
        self._predicted = sky, kept
