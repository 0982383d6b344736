"""Weighting down bad samples, as a step of the major cycle."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np

from casapurify.calibration.outliers import LIMIT, weight_factors
from casapurify.core.arrays import Array
from casapurify.data.visibilities import Visibilities
from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import Step
from casapurify.io.observations.syntax import MJD_EPOCH
from casapurify.model.store import Downweights, VisibilityStore
from casapurify.priors.detection import detection_limit

log = logging.getLogger(__name__)

_MOST_ROUNDS = 6
# New weights are used if they move the dirty image by this share of its noise.
_LEAST_EFFECT = 0.03
# The mean square of the terms of χ² is twice their squared mean for noise. Many bad samples raise that.
_MOST_KURTOSIS = 2.6
# The model's visibilities are right to about this share of the largest.
_MODEL_ACCURACY = 1e-4
# In the summary, bad samples up to this many seconds apart are of one period,
_GAP = 60.0
# and no more periods than this are listed.
_MOST_PERIODS = 50


class OutlierWeights(Step):
    """Every round judges each sample afresh, so one that a poor model has wronged gets its weight back."""

    def __init__(self) -> None:
        self._rounds = 0
        self._inherited: Mapping[int, Downweights] = {}

    def begin(self, state: State) -> None:
        # What another group of Stokes parameters has found stands.
        self._inherited = state.store.downweights

    def after_solve(self, state: State, solution: Solution) -> bool:
        if state.exhausted or not solution.iterated or self._rounds == _MOST_ROUNDS:
            return False
        if not self._rounds and not has_tails(state):
            return False
        with state.data.watch.stage("outliers"):
            downweights, count, effect = self._judge(state)
        if effect < _LEAST_EFFECT:
            return False
        self._rounds += 1
        log.info("Weighting down %d samples that are far from the model and from their neighbours", count)
        state.use_store(replace(state.store, downweights=downweights))
        return True

    def _judge(self, state: State) -> tuple[dict[int, Downweights], int, float]:
        """The new factors, how many samples have one, and how far they move the dirty image, in units of its noise."""
        found = {}

        def judge_chunk(numbered: tuple[int, Visibilities]) -> Array:
            number, chunk = numbered
            factors, powers = _factors_and_powers(state, chunk)
            factors = np.minimum(factors, _factors_in(self._inherited, number, chunk))
            rows, channels = np.nonzero(factors < 1)
            if len(rows):
                found[number] = Downweights(rows, channels, factors[rows, channels], chunk.origins[rows])
            change = factors - _factors_in(state.store.downweights, number, chunk)
            return np.array([len(rows), np.sum(powers * change**2), np.sum(powers * factors**2)])

        chunks = replace(state.store, downweights={}).corrected.rearranged(enumerate)
        count, changed_power, kept_power = chunks.sum(judge_chunk, shape=3)
        return found, int(count), float(np.sqrt(changed_power / (kept_power or 1)))


def _factors_and_powers(state: State, chunk: Visibilities) -> tuple[Array, Array]:
    """For each (row, channel): the factor on its weight, and Σ|W·residual|², its power in the residual image."""
    factors = np.ones(chunk.shape, np.float32)
    products = state.store.preparation.products(chunk, state.task.stokes)
    if not len(products.response):
        return factors, np.zeros(chunk.shape)
    model = state.data.expected(products, state.sky)
    residuals = products.data - model
    least_noise = _MODEL_ACCURACY * float(np.abs(model).max()) + 1e-30
    baselines = chunk.antenna1 * len(state.store.observation.stations) + chunk.antenna2
    lengths = np.hypot(chunk.uvw[:, 0], chunk.uvw[:, 1])
    for residual, weights in zip(residuals, products.weights, strict=True):
        of_product = weight_factors(
            residual, weights, baselines=baselines, time=chunk.time, lengths=lengths, least_noise=least_noise
        )
        factors = np.minimum(factors, of_product)
    return factors, np.sum(np.abs(residuals * products.weights * np.float64(products.unit)) ** 2, axis=0)


def _factors_in(downweights: Mapping[int, Downweights], number: int, chunk: Visibilities) -> Array:
    return downweights[number].factors_of(chunk) if number in downweights else np.ones(chunk.shape, np.float32)


def has_tails(state: State) -> bool:
    """Whether some samples misfit by more than noise would."""
    fit = state.fit
    freedom = state.data.freedom
    # The bad samples raise χ² themselves, hence the margin. Among millions, noise alone passes the limit.
    least = max(0.8 * LIMIT**2, detection_limit(freedom / 2) ** 2)
    has_far_sample = fit.worst_term * freedom > least * fit.chi2
    return has_far_sample or fit.squared_terms * freedom / 2 > _MOST_KURTOSIS * fit.chi2**2


def outlier_record(store: VisibilityStore) -> dict[str, Any]:
    """The summary's entry: how many samples are weighted down, on which stations and when."""
    downweights = store.correlations.rearranged(lambda _: store.downweights.values())
    origins = np.concatenate([np.zeros((0, 3)), *downweights.collect(lambda of_chunk: of_chunk.origins)])
    origins = origins[np.lexsort(origins.T[::-1])]
    names = store.observation.station_names

    def tally(rows: Array) -> dict[str, Any]:
        stations = Counter(names[int(index)] for index in rows[:, 1:].ravel())
        return {"count": len(rows), "stations": dict(stations.most_common())}

    gaps = np.diff(origins[:, 0])
    widest = np.argsort(-gaps, kind="stable")[: _MOST_PERIODS - 1]
    periods = np.split(origins, np.sort(widest[gaps[widest] > _GAP]) + 1) if len(origins) else []
    return {
        **tally(origins),
        "periods": [{"start": utc(rows[0, 0]), "end": utc(rows[-1, 0]), **tally(rows)} for rows in periods],
    }


def utc(seconds: float) -> str:
    """A time as `timerange` takes it."""
    return (MJD_EPOCH + timedelta(seconds=round(seconds, 3))).strftime("%Y/%m/%d/%H:%M:%S.%f")[:-3]
