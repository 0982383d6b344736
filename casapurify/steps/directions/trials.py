"""What the fits of all terms by direction have in common: their times, the stations, the noise and the bright sky."""

import numpy as np

from casapurify.calibration.directions.equations import BrightSky
from casapurify.imaging.state import State
from casapurify.jones.directions.effects import Effects
from casapurify.jones.directions.term import SolutionTimes
from casapurify.jones.schedule import Schedule
from casapurify.model.sky_parts import Part, SkyDivider


class Trials:
    """For solutions every `interval` seconds. `fringe` is that of the longest baseline, in radians."""

    def __init__(self, state: State, interval: float) -> None:
        schedule = Schedule.of(state.store.observation, state.store.correlations)
        self.times = SolutionTimes.of(schedule, interval)
        self.stations = len(schedule.station_names)
        self.present = np.unique(np.concatenate([window.station for window in schedule.windows.values()]))
        self.fringe = 1 / state.data.statistics.longest.distance
        self._thermal: float | None = None

    def thermal(self, state: State) -> float:
        """The variance of a sample's noise."""
        if self._thermal is None:
            self._thermal = state.thermal_noise().of_sample
        return self._thermal

    def excess_share(self, state: State) -> float:
        """That of χ² over the noise's. The noise is measured again, as faults now gone may have raised it."""
        self._thermal = None
        return state.chi2_reduced / self.thermal(state) - 1

    def bright(self, state: State, divider: SkyDivider, parts: list[Part], effects: Effects) -> BrightSky:
        spectra = state.sky.spectra
        return BrightSky(
            state.data.residuals(state.sky, rough=True),
            parts,
            effects,
            divider=divider,
            times=self.times,
            stations=self.stations,
            frequency=state.data.statistics.frequency,
            are_power_laws=bool(spectra and spectra.band.terms == 2),
        )
