"""Renewing the pixels' spectral indices and rotation measures, as a step of the major cycle."""

from casapurify.imaging.state import State
from casapurify.imaging.step import Round, Step
from casapurify.spectra.renewal import Renewal


class CarrierRenewal(Step):
    """Acts between the rounds of a solve, and only on a sky that has spectra."""

    def __init__(self, renewal: Renewal) -> None:
        self._renewal = renewal

    def after_round(self, state: State, last_round: Round) -> bool:
        if not state.sky.spectra or not self._renewal.is_due(state.sky, state.noise):
            return False
        with state.data.watch.stage("spectra"):
            renewed = self._renewal.of_pixels(state.data, state.sky, state.noise, last_round.beam_width)
        if renewed is state.sky:
            return False
        state.use_sky(renewed)
        return True
