"""Setting the flux scale, which self-calibration leaves free."""

from dataclasses import replace

import numpy as np

from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import Step
from casapurify.jones.chain import Chain
from casapurify.jones.schedule import Schedule
from casapurify.jones.station.gains import Gains
from casapurify.jones.station.interval import Interval

# The total flux is set to within this share,
_TOLERANCE = 5e-3
# in at most so many solves.
_MOST_SCALINGS = 4


class FluxScale(Step):
    """Scales the gains, once all else has settled, so that the sky has this `flux` in Jy."""

    def __init__(self, flux: float) -> None:
        self._flux = flux
        self._scalings = 0

    def after_solve(self, state: State, solution: Solution) -> bool:
        flux = state.sky.flux(state.data.grid)
        if state.has_changed or flux <= 0 or self._scalings == _MOST_SCALINGS:
            return False
        factor = self._flux / flux
        if abs(factor - 1) < _TOLERANCE:
            return False
        chain = state.chain
        if (gains := chain.first(Gains)) is None:
            schedule = Schedule.of(state.store.observation, state.store.correlations)
            gains = Gains(schedule, Interval(np.inf), amplitudes=True)
            chain = Chain((gains, *chain))
        before = replace(state.progress)
        state.use_chain(chain.replacing(gains, gains.brightening_by(factor)))
        state.use_sky(state.sky.scaled(factor, len(state.task.stokes)))
        # The problem is the same but for its scale, so the solve goes on where it was.
        state.progress.rounds = before.rounds
        state.progress.reweightings = before.reweightings
        state.progress.delta = None if before.delta is None else before.delta * factor
        self._scalings += 1
        return True
