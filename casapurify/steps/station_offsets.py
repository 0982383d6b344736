"""Weighting down the baselines of badly calibrated stations, as a step of the major cycle."""

from dataclasses import replace

import numpy as np

from casapurify.calibration.gain_trials import GainTrials
from casapurify.calibration.offset_weights import OffsetWeights, gross_stations
from casapurify.imaging.progress import Solution
from casapurify.imaging.reports import PenalisedReport
from casapurify.imaging.state import State
from casapurify.imaging.step import Step
from casapurify.priors.detection import is_faulty, is_suspect
from casapurify.spectra.smoothing import beam_width
from casapurify.steps.outlier_weights import has_tails
from casapurify.steps.smearing_loss import smearing_loss

# The first model has absorbed part of the errors, and so wrongs some good baselines.
_ROUNDS = 2
# Where the thermal noise would grow by more than this, too few baselines are sound to outvote the rest.
_MOST_NOISE_GAIN = 1.5
# Constant gains must explain this share of the excess of χ².
_LEAST_SHARE = 0.1
# The finding names so many of the worst stations.
_NAMED = 3


class StationOffsets(Step):
    """For data that are not being calibrated, and whose residual is not noise. `finding` says what has been done."""

    def __init__(self) -> None:
        self._looks = 0
        self.finding = ""

    def after_solve(self, state: State, solution: Solution) -> bool:
        if not self._should_look(state, solution):
            return False
        self._looks += 1
        # Smeared emission is too faint on the long baselines, as if the outer stations' gains were low.
        if smearing_loss(state.data, state.sky.image[0], state.fit.thermal_noise, beam_width(state.data)):
            return False
        store = replace(state.store, reweigh_baselines=None)
        with state.data.watch.stage("outliers"):
            offsets = GainTrials(store, state.data, state.sky, state.task.stokes).offsets()
            stations = gross_stations(offsets)
            # Gains that fit the sidelobes of some fault of the sky leave most of the misfit where it is.
            if not stations or (not self.finding and offsets.explained < _LEAST_SHARE * state.excess_chi2()):
                return False
            weights = OffsetWeights(offsets, store.corrected)
        if weights.noise_gain > _MOST_NOISE_GAIN:
            return False
        self.finding = _described(stations, store.observation.station_names, weights.noise_gain)
        state.use_store(replace(store, reweigh_baselines=weights))
        return True

    def _should_look(self, state: State, solution: Solution) -> bool:
        # Among few beams the image can absorb any station's error.
        if (
            state.exhausted
            or state.has_changed
            or state.sky.is_empty
            or not isinstance(solution.report, PenalisedReport)
        ):
            return False
        if self.finding:
            return self._looks < _ROUNDS
        if self._looks:
            return False
        rms, peak = solution.excess()
        return is_faulty(rms, peak) or (is_suspect(rms, peak) and has_tails(state))


def _described(stations: dict[int, complex], names: list[str], noise_gain: float) -> str:
    worst = ", ".join(
        f"{names[station]} {abs(gain):.2f} at {np.degrees(np.angle(gain)):.0f}°"
        for station, gain in list(stations.items())[:_NAMED]
    )
    return (
        f"The data have a calibration error: station gains are far out for a whole session ({worst}). The "
        f"baselines that misfit are weighted down, which changes the beam and raises the thermal noise by "
        f"{noise_gain - 1:.0%}; downweight=False leaves them."
    )
