"""Weighting down the baselines of badly calibrated stations, as a step of the major cycle."""

from collections.abc import Callable

import numpy as np

from casapurify.calibration.gain_trials import GainTrials
from casapurify.calibration.offset_weights import OffsetWeights, gross_stations
from casapurify.imaging.major_cycle import State, Step
from casapurify.imaging.method import Solution
from casapurify.imaging.reports import PenalisedReport
from casapurify.likelihood.likelihood import Likelihood
from casapurify.likelihood.visibility_store import VisibilityStore
from casapurify.priors.detection import is_faulty, is_suspect
from casapurify.steps.outlier_weights import has_tails

# The first model has absorbed part of the errors, and so wrongs some good baselines.
_ROUNDS = 2
# Where the thermal noise would grow by more than this, too few baselines are sound to outvote the rest.
_MOST_NOISE_GAIN = 1.5
_NAMED = 3


class StationOffsets(Step):
    """For data that are not being calibrated, and whose residual is not noise. `finding` says what has been done."""

    def __init__(self, store: VisibilityStore, likelihood: Callable[[], Likelihood]) -> None:
        self._store, self._make_likelihood = store, likelihood
        self._looks, self.finding = 0, ""

    def refine(self, state: State, solution: Solution) -> bool:
        # Among few beams the image can absorb any station's error.
        if state.exhausted or state.has_changed(solution) or not isinstance(solution.report, PenalisedReport):
            return False
        store, likelihood = self._store, state.likelihood
        excess = likelihood.ranks.agree(solution.excess(state.tile))
        suspect = self.finding or is_faulty(*excess) or (is_suspect(*excess) and has_tails(state))
        if self._looks >= (_ROUNDS if self.finding else 1) or state.is_empty or not suspect:
            return False
        self._looks += 1
        with likelihood.watch.stage("outliers"):
            offsets = GainTrials(store, likelihood, state.sky, state.task.stokes, calibrated=False).offsets()
            if not (stations := gross_stations(offsets)):
                return False
            weights = OffsetWeights(offsets, store.corrected(calibrated=False), likelihood.ranks)
        if likelihood.ranks.agree(weights.noise_gain > _MOST_NOISE_GAIN):
            return False
        store.corrections, self.finding = [weights], self._described(stations, weights.noise_gain)
        state.use_data(self._make_likelihood())
        return True

    def _described(self, stations: dict[int, complex], noise_gain: float) -> str:
        names = self._store.observation.station_names
        worst = ", ".join(
            f"{names[station]} {abs(gain):.2f} at {np.degrees(np.angle(gain)):.0f}°"
            for station, gain in list(stations.items())[:_NAMED]
        )
        return (
            f"The data have a calibration error: station gains are far out for a whole session ({worst}). The "
            f"baselines that misfit are weighted down, which changes the beam and raises the thermal noise by "
            f"{noise_gain - 1:.0%}; downweight=False leaves them."
        )
