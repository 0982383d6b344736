"""Weighting down bad samples, as a step of the major cycle."""

import logging
from collections import Counter
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import numpy as np

from casapurify.calibration.outliers import LIMIT, weight_factors
from casapurify.core.arrays import Array
from casapurify.core.ranks import Ranks
from casapurify.imaging.major_cycle import State, Step
from casapurify.imaging.method import Solution
from casapurify.io.observations.syntax import MJD_EPOCH
from casapurify.likelihood.likelihood import Likelihood
from casapurify.likelihood.visibility_store import Downweights, VisibilityStore

log = logging.getLogger(__name__)

_MOST_ROUNDS = 6
# New weights are used if they move the dirty image by this share of its noise.
_LEAST_EFFECT = 0.03
# The mean square of the terms of χ² is twice their squared mean for noise. Many bad samples raise that.
_MOST_KURTOSIS = 2.6
# The model's visibilities are right to about this share of the largest.
_MODEL_ACCURACY = 1e-4
# In the summary, bad samples this many seconds apart are of one period, and no more periods than this are listed.
_GAP, _MOST_PERIODS = 60.0, 50


class OutlierWeights(Step):
    """Every round judges each sample afresh, so one that a poor model has wronged gets its weight back."""

    def __init__(self, store: VisibilityStore, likelihood: Callable[[], Likelihood]) -> None:
        self._store, self._make_likelihood, self._rounds = store, likelihood, 0
        # What another group of Stokes parameters has found stands.
        self._inherited = store.downweights

    def refine(self, state: State, solution: Solution) -> bool:
        if state.exhausted or not solution.iterated or self._rounds == _MOST_ROUNDS:
            return False
        if self._store.downweights is self._inherited and not has_tails(state):
            return False
        with state.likelihood.watch.stage("outliers"):
            downweights, effect = self._judge(state)
        if effect < _LEAST_EFFECT:
            return False
        self._store.downweights, self._rounds = downweights, self._rounds + 1
        count = sum(state.likelihood.ranks.collect(sum(len(own.rows) for own in downweights.values())))
        log.info("Weighting down %d samples that are far from the model and from their neighbours", count)
        state.use_data(self._make_likelihood())
        return True

    def _judge(self, state: State) -> tuple[dict[int, Downweights], float]:
        """The new factors, and what changing to them does to the dirty image, in units of its noise."""
        likelihood, store, found, sums = state.likelihood, self._store, {}, np.zeros(2)
        for number, chunk in enumerate(store.corrected(downweighted=False)):
            products = store.preparation.products(chunk, state.task.stokes)
            factors, before = (
                table[number].factors_of(chunk) if number in table else np.ones(chunk.data.shape[1:], np.float32)
                for table in (self._inherited, store.downweights)
            )
            if len(products.response):
                model = likelihood.expected(products, state.sky)
                residual, least = products.data - model, _MODEL_ACCURACY * float(np.abs(model).max()) + 1e-30
                baselines = chunk.antenna1 * len(store.observation.stations) + chunk.antenna2
                lengths = np.hypot(*chunk.uvw[:, :2].T)
                for own, weights in zip(residual, products.weights, strict=True):
                    factors = np.minimum(factors, weight_factors(own, weights, baselines, chunk.time, lengths, least))
                pulls = np.abs(residual * products.weights * np.float64(products.unit)) ** 2
                sums += np.sum(pulls * (factors - before) ** 2), np.sum(pulls * factors**2)
            if len((bad := np.nonzero(factors < 1))[0]):
                found[number] = Downweights(bad[0], bad[1], factors[bad], chunk.origins[bad[0]])
        changed, kept = likelihood.ranks.total(sums)
        return found, float(np.sqrt(changed / (kept or 1)))


def has_tails(state: State) -> bool:
    """Whether some samples misfit by more than noise would."""
    fit, samples = state.fit(), state.likelihood.freedom / 2
    worst, squares = fit.tails
    # The bad samples raise χ² themselves, hence the margin.
    return worst * 2 * samples > 0.8 * LIMIT**2 * fit.chi2 or squares * samples > _MOST_KURTOSIS * fit.chi2**2


def outlier_record(store: VisibilityStore, ranks: Ranks) -> dict[str, Any]:
    """The summary's entry: how many samples are weighted down, on which stations and when."""
    own = [table.origins for table in store.downweights.values()]
    origins = np.concatenate([np.zeros((0, 3)), *(part for theirs in ranks.collect(own) for part in theirs)])
    origins, names = origins[np.argsort(origins[:, 0], kind="stable")], store.observation.station_names

    def tally(rows: Array) -> dict[str, Any]:
        stations = Counter(names[int(index)] for index in rows[:, 1:].ravel())
        return {"count": len(rows), "stations": dict(stations.most_common())}

    gaps = np.diff(origins[:, 0])
    widest = np.argsort(-gaps, kind="stable")[: _MOST_PERIODS - 1]
    periods = np.split(origins, np.sort(widest[gaps[widest] > _GAP]) + 1) if len(origins) else []
    return {
        **tally(origins),
        "periods": [{"start": _utc(rows[0, 0]), "end": _utc(rows[-1, 0]), **tally(rows)} for rows in periods],
    }


def _utc(seconds: float) -> str:
    """As `timerange` takes it."""
    return (MJD_EPOCH + timedelta(seconds=round(seconds, 3))).strftime("%Y/%m/%d/%H:%M:%S.%f")[:-3]
