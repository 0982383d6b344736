"""Starting the gains, where the data's phases may mean nothing."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from casapurify.calibration.averages import averaged_intensity
from casapurify.calibration.equations import corrected_by
from casapurify.calibration.start.closure_source import ClosureSource, source_in
from casapurify.calibration.start.first_gains import FirstGains, from_closures, from_model
from casapurify.core.arrays import Array
from casapurify.data.stream import Stream
from casapurify.imaging.state import State
from casapurify.jones.chain import Chain
from casapurify.jones.station.gains import Gains
from casapurify.model.thermal_noise import thermal_noise
from casapurify.sky.points import Points

log = logging.getLogger(__name__)

# A first image that leaves more than this share of the signal's power has not been helped by the phases.
_MOST_UNEXPLAINED = 0.4
# A point is a good enough start if it leaves no more than this share.
_MOST_BESIDE_A_POINT = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class GainStart:
    """What a start has found."""

    chain: Chain
    """With the first gains in it."""
    record: dict[str, Any]
    points: Points
    """Those that the closures have shown, in Stokes I, if they are all that there is."""
    is_loose: bool = False
    """Whether the gains come from closures among so few stations that the closure image's prior has decided much."""


class GainStarter:
    """Finds first values for the `gains` of a chain, and with `choose_interval` their interval too."""

    def __init__(self, state: State, chain: Chain, gains: Gains, *, choose_interval: bool) -> None:
        self._state = state
        self._chain = chain
        self._gains = gains
        self._chunks = corrected_by(state.store, chain)
        # Only the hands' difference measures the noise whatever the phases are.
        noise = thermal_noise(Stream.of([]), self._chunks, signal=0.0)
        self._table, self._interval = averaged_intensity(
            self._chunks, None if choose_interval else gains.interval, max(noise.of_sample, 1.0) if noise else 1.0
        )

    def sky_has_failed(self) -> bool:
        """Whether a sky that was solved from the data as they are leaves most of their signal unexplained."""
        return _MOST_UNEXPLAINED < self._unexplained(self._model) < np.inf

    def from_sky(self) -> GainStart:
        found = from_model(self._table, self._model, len(self._gains.trust))
        return GainStart(chain=self._chain_with(found), record={"start": "model"}, points=Points.none(1))

    def from_point(self) -> GainStart | None:
        """A point at the phase centre, as a calibrator is. None unless that explains nearly all of the signal."""
        table = self._table
        model = np.full(len(table), np.median(table.amplitude), complex)
        found = from_model(table, model, len(self._gains.trust))
        logs = found.log_gains
        model *= np.exp(logs[table.bin, table.first] + logs[table.bin, table.second].conj())
        if self._unexplained(model) > _MOST_BESIDE_A_POINT:
            return None
        return GainStart(chain=self._chain_with(found), record={"start": "point"}, points=Points.none(1))

    def from_closures(self, source: ClosureSource | None = None) -> GainStart | None:
        """Unless the `source` is known, it is looked for in the image's field. None if the closures show nothing."""
        gains = self._gains
        # SciPy has a separate BLAS, which was not yet loaded when the others were limited.
        with threadpool_limits(1, "blas"):
            grid = self._state.data.grid
            source = source or source_in(self._table, grid, stations=len(gains.trust), amplitudes=gains.amplitudes)
        if source is None:
            return None
        points = Points.none(1)
        if source.points:
            places = source.points.places + source.place
            points = Points(source.points.fluxes[None], places, np.zeros((len(places), 3)), np.zeros_like(places))
        return GainStart(
            chain=self._chain_with(from_closures(self._table, source)),
            record={"start": "closure", "start_agreement": source.agreement, "start_ambiguous": source.is_ambiguous},
            points=points,
            is_loose=self._table.is_loose,
        )

    def _unexplained(self, model: Array) -> float:
        """The share of the signal's power that a model of the averages leaves; ∞ if the signal is below the noise."""
        table = self._table
        noise = 2 * len(table)
        signal = np.sum(np.abs(table.data) ** 2 / table.variance) - noise
        left = np.sum(np.abs(table.data - model) ** 2 / table.variance) - noise
        return float(left / signal) if signal > noise else np.inf

    @cached_property
    def _model(self) -> Array:
        """The sky, averaged as the data are, so that it is smeared as they are."""
        state = self._state
        predicted = self._chunks.map(
            lambda chunk: replace(chunk, data=state.data.correlations(chunk, state.sky, state.task.stokes))
        )
        table, _ = averaged_intensity(predicted, self._interval)
        return table.data

    def _chain_with(self, found: FirstGains) -> Chain:
        gains = self._gains.with_trust(found.spreads).restarted(self._interval)
        table = found.table
        logs = np.zeros(len(gains.solutions), complex)
        for window in gains.schedule.windows:
            entries = table.window == window
            for stations in (table.first[entries], table.second[entries]):
                solutions = gains.solutions.numbers(window, table.time[entries], stations)
                logs[solutions] = found.log_gains[table.bin[entries], stations]
        if not found.coherent:
            log.info("The data's phases are far from right, so the gains start afresh, for each %s", self._interval)
        return self._chain.replacing(self._gains, gains.started_at(logs, centre_phases=not found.coherent))
