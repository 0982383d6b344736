"""Starting the gains, where the data's phases may mean nothing."""

import logging
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from casapurify.calibration.averages import Averages, averaged_intensity
from casapurify.calibration.first_gains import FirstGains, from_closures, from_model
from casapurify.calibration.gains import Gains
from casapurify.calibration.request import Effects
from casapurify.core.arrays import Array
from casapurify.likelihood.likelihood import Likelihood
from casapurify.likelihood.visibility_store import VisibilityStore
from casapurify.sky.model import Sky
from casapurify.sky.points import Points

log = logging.getLogger(__name__)

# A first image that leaves more than this share of the signal's power has not been helped by the phases.
_MOST_UNEXPLAINED = 0.4
# With fewer baselines at a time than eight stations have, gains take up over a quarter of the measurements.
_FEW_BASELINES = 28


class GainStart:
    """`is_loose` is whether the gains come from closures among so few stations that the prior has decided much."""

    def __init__(self, store: VisibilityStore, effects: Effects, gains: Gains, choose: bool, stokes: str) -> None:
        """The interval is to be chosen if `choose`."""
        self._store, self._effects, self._gains, self._choose = store, effects, gains, choose
        self._stokes = stokes
        self.started = self.is_loose = self.tried = False

    def has_failed(self, likelihood: Likelihood, sky: Sky) -> bool:
        """Whether a sky that was solved from the data as they are leaves most of their signal unexplained."""
        table = self._averages(likelihood)
        signal, left = (
            np.sum(np.abs(table.data - model) ** 2 / table.variance) - 2 * len(table)
            for model in (0, self._model(likelihood, sky))
        )
        return bool(likelihood.ranks.agree(left > _MOST_UNEXPLAINED * signal and signal > 2 * len(table)))

    def from_closures(self, likelihood: Likelihood) -> Points:
        """The points that the closures have shown, in Stokes I, if they are all that there is."""
        table, ranks = self._averages(likelihood), likelihood.ranks
        # SciPy has a BLAS of its own, which was not yet loaded when the others were limited.
        with threadpool_limits(1, "blas"):
            count, amplitudes = len(self._gains.trust), self._gains.amplitudes
            found = ranks.agree(from_closures(table, likelihood.grid, count, amplitudes) if ranks.is_root else None)
        self.tried = True
        if found:
            self._use(found)
            self.is_loose = len(table) < _FEW_BASELINES * table.shape[0]
            self._effects.start = {
                "start": "closure",
                "start_agreement": found.agreement,
                "start_ambiguous": found.is_ambiguous,
            }
        if not (found and found.points):
            return Points.none(1)
        places = found.points.places
        return Points(found.points.fluxes[None], places, np.zeros((len(places), 3)), np.zeros_like(places))

    def from_sky(self, likelihood: Likelihood, sky: Sky) -> None:
        table = self._averages(likelihood)
        self._use(from_model(table, self._model(likelihood, sky), len(self._gains.trust)))
        self.tried, self._effects.start = True, {"start": "model"}

    def _use(self, found: FirstGains) -> None:
        self._gains.use_trust(found.spreads)
        self._gains.use_interval(self._interval)
        self._gains.start_from(found.table, found.log_gains, blind := not found.coherent)
        if blind:
            log.info("The data's phases are far from right, so the gains start afresh, for each %s", self._interval)
        self.started = True

    def _averages(self, likelihood: Likelihood) -> Averages:
        table, self._interval = averaged_intensity(
            self._store.corrected(), likelihood.ranks, None if self._choose else self._gains.interval
        )
        return table

    def _model(self, likelihood: Likelihood, sky: Sky) -> Array:
        """Averaged as the data last were, so that it is smeared as they are."""
        chunks = (replace(own, data=likelihood.predict(own, sky, self._stokes)) for own in self._store.corrected())
        return averaged_intensity(chunks, likelihood.ranks, self._interval)[0].data
