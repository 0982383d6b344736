"""Leakage and gains, solved in turn with the image."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from casapurify.calibration.effect import Effect
from casapurify.calibration.leakage import Leakage
from casapurify.core.arrays import Array
from casapurify.data.stokes import Products
from casapurify.errors import DataError
from casapurify.imaging.major_cycle import State, Step
from casapurify.imaging.method import Solution
from casapurify.imaging.solve import Task, choose_normal
from casapurify.likelihood.likelihood import Likelihood, Nuisance
from casapurify.likelihood.visibility_store import VisibilityStore
from casapurify.operators.lowrank import KERNEL_ACCURACY
from casapurify.refinement.leakage_posterior import LeakageSystem, few_beam_posterior, many_beam_errors
from casapurify.sky.model import Sky

log = logging.getLogger(__name__)

_MOST_ROUNDS, _REFINEMENTS = 12, 2
# An rms change of the parameters, as fractions or radians, below which they have settled.
_SETTLED = 2e-3
# Parameters are projected out of the image's problem while their images hold at most this many pixels.
_MOST_MODE_PIXELS, _MOST_MODES = 6e7, 1500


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


class SelfCalibration(Step):
    """Gauss–Newton steps on the effects at a fixed image, and images with the effects' next step projected out.

    The projection keeps each image's problem convex, and stops the image from absorbing what the effects
    can explain, which is what makes plain alternation stall on a sparse array.
    """

    def __init__(
        self, store: VisibilityStore, effects: list[Effect], task: Task, likelihood: Callable[[], Likelihood]
    ) -> None:
        self._store, self._task, self._make_likelihood = store, task, likelihood
        self._effects, self._rough = effects, task.with_method(epsilon=None, for_calibration=True)
        self._edges = np.cumsum([0, *(len(effect.values) for effect in effects)])
        self._size = int(self._edges[-1])
        self._rounds, self._settled, self._done = 0, False, False

    @property
    def settled(self) -> bool:
        return self._settled

    def begin(self, state: State) -> None:
        state.likelihood, state.progress = self._make_likelihood(), state.progress.unweighted()
        # The first gains are solved against a start model as it is.
        state.task = self._rough if state.progress.sky.is_empty else self._rough.with_method(niter=0)

    def refine(self, state: State, solution: Solution) -> bool:
        if self._done:
            return False
        if solution.sky.is_empty:
            raise DataError("Nothing is detected to calibrate on. Give a startmodel, or leave out selfcal and leakage.")
        with state.likelihood.watch.stage("calibration"):
            change, variance = self._fit_effects(replace(state.likelihood, nuisance=None), solution)
            likelihood = self._make_likelihood()
            log.info("Calibration round %d: the solutions moved by %.2g", self._rounds, change)
            self._settled = self._rounds > 0 and change < _SETTLED
            self._done = self._settled or self._rounds == _MOST_ROUNDS or state.exhausted
            if not self._done:
                likelihood = replace(likelihood, nuisance=self._nuisance(likelihood, solution.sky, variance))
            elif isinstance(leakage := self._effects[-1], Leakage):
                likelihood = self._refine(leakage, likelihood, solution)
        self._rounds += 1
        state.task = self._task if self._done else self._rough
        state.likelihood, state.progress = likelihood, state.progress.unweighted()
        return True

    def _fit_effects(self, likelihood: Likelihood, solution: Solution) -> tuple[float, float]:
        """The rms change of the parameters, and the variance that the fit leaves."""
        start, variance = self._values(), solution.variance
        for _ in range(12):
            hessian, gradient, chi2 = self._equations(likelihood, solution.sky, residual=True)
            variance = min(variance, max(chi2 / likelihood.freedom, 1e-12 * solution.variance))
            precision = self._precision(variance)
            step = spsolve((hessian + sparse.diags(precision)).tocsc(), gradient - precision * self._values())
            self._set_values(self._values() + np.clip(step, -0.7, 0.7))
            if np.sqrt(np.mean(step**2)) < _SETTLED / 4:
                break
        for effect in self._effects:
            if (gauge := effect.gauge()) is not None:
                effect.values -= gauge * (gauge @ effect.values)
        return float(np.sqrt(np.mean((self._values() - start) ** 2))), variance

    def _nuisance(self, likelihood: Likelihood, sky: Sky, variance: float) -> Nuisance | None:
        if self._size > _MOST_MODES or self._size * sky.pixels.size > _MOST_MODE_PIXELS:
            return None
        hessian, gradient, _ = self._equations(likelihood, sky, residual=False)
        precision, values = self._precision(variance), self._values()
        dense = hessian.toarray() + np.diag(precision)
        for effect, low, high in zip(self._effects, self._edges, self._edges[1:], strict=False):
            if (gauge := effect.gauge()) is not None:
                dense[low:high, low:high] += 1e4 * precision[low:high].max() * np.outer(gauge, gauge)
        whiten = np.linalg.inv(np.linalg.cholesky(dense))
        modes = np.tensordot(whiten, self._template_images(likelihood, sky, range(self._size)), 1)
        return Nuisance(modes, whiten @ (gradient - precision * values), float(precision @ values**2))

    def _refine(self, leakage: Leakage, likelihood: Likelihood, solution: Solution) -> Likelihood:
        """Set the D-terms' errors and, in a field of few beams, their values, with the sky integrated out."""
        own, sky = range(self._size - len(leakage.values), self._size), solution.sky
        intensity = sky.pixels * (np.arange(len(sky.pixels)) == 0)[:, None, None]
        few_beams = choose_normal(likelihood, self._task.method) == "lowrank"
        for _ in range(_REFINEMENTS if few_beams else 1):
            hessian, gradient, _ = self._equations(likelihood, sky, residual=False)
            images = self._template_images(likelihood, sky, own)
            system = LeakageSystem(
                hessian.tocsr()[own.start :, own.start :].toarray(),
                gradient[own.start :] - np.tensordot(images, intensity, 3),
                images,
                intensity,
                solution.variance,
                leakage.values,
                leakage.spreads[0],
            )
            if few_beams:
                step, leakage.errors = few_beam_posterior(likelihood, system)
                leakage.values = leakage.values + step
                likelihood = self._make_likelihood()
            else:
                leakage.errors = many_beam_errors(likelihood, system)
        return likelihood

    def _equations(self, likelihood: Likelihood, sky: Sky, residual: bool) -> tuple[Any, Array, float]:
        """T†WT, T†W times the residual or the data, and χ²."""
        hessian, gradient, chi2 = sparse.csr_matrix((self._size, self._size)), np.zeros(self._size), 0.0
        for piece in self._linearise(likelihood, sky):
            target = piece.products.data - piece.model * residual
            chi2 += piece.inner(target, target).sum()
            for index, template in piece.templates:
                used = index >= 0
                gradient += np.bincount(index[used], piece.inner(template, target)[used], self._size)
                for other_index, other in piece.templates:
                    both = used & (other_index >= 0)
                    entries = piece.inner(template, other)[both], (index[both], other_index[both])
                    hessian = hessian + sparse.csr_matrix(entries, hessian.shape)
        parts = likelihood.ranks.collect((hessian, gradient, chi2))
        return tuple(sum(terms) for terms in zip(*parts, strict=True))  # type: ignore[return-value]

    def _template_images(self, likelihood: Likelihood, sky: Sky, wanted: range) -> Array:
        """Φ†WT for each parameter."""
        low_rank = choose_normal(likelihood, self._task.method) == "lowrank"
        gridder = replace(likelihood, accuracy=KERNEL_ACCURACY, nthreads=1) if low_rank else likelihood
        images = np.zeros((len(wanted), *likelihood.shape))
        for piece in self._linearise(likelihood, sky):
            indices = np.array([index for index, _ in piece.templates])
            for parameter in np.intersect1d(indices, wanted):
                hits = indices == parameter
                rows = np.flatnonzero(hits.any(axis=0))
                total = sum(
                    template[:, rows] * hit[rows, None]
                    for hit, (_, template) in zip(hits, piece.templates, strict=True)
                    if hit.any()
                )
                operator = gridder.operator(replace(piece.products, uvw=piece.products.uvw[rows]))
                images[parameter - wanted.start] += operator.adjoint(piece.weights[:, rows] * total)
        return likelihood.ranks.total(images)

    def _linearise(self, likelihood: Likelihood, sky: Sky) -> Iterator[_Linearised]:
        for chunk in self._store.corrected():

            def reduce(data: Array, chunk: Any = chunk) -> Products:
                kept = replace(chunk, data=data * (chunk.weights > 0))
                products = self._store.preparation.products(kept)
                return products if self._store.preparation.joint else products.plane(0)

            products = reduce(chunk.data)
            if not len(products.response):
                continue
            predicted = likelihood.predict(chunk, sky, self._task.stokes)
            templates = [
                (np.where(index >= 0, index + first, -1), reduce(template).data.astype(complex))
                for effect, first in zip(self._effects, self._edges, strict=False)
                for index, template in effect.templates(chunk, predicted)
            ]
            weights = products.weights * np.float64(products.unit / likelihood.statistics.weight)
            yield _Linearised(products, weights, reduce(predicted).data, templates)

    def _precision(self, variance: float) -> Array:
        return variance / np.concatenate([effect.spreads for effect in self._effects]) ** 2

    def _values(self) -> Array:
        return np.concatenate([effect.values for effect in self._effects])

    def _set_values(self, values: Array) -> None:
        for effect, own in zip(self._effects, np.split(values, self._edges[1:-1]), strict=True):
            effect.values = own.copy()
