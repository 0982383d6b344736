"""The steps that self-calibrate one group of Stokes parameters."""

from typing import TYPE_CHECKING

from casapurify.calibration.request import Calibration
from casapurify.imaging.choice import has_few_beams
from casapurify.imaging.state import State
from casapurify.imaging.step import Step
from casapurify.jones.schedule import Schedule
from casapurify.jones.station.gains import Gains
from casapurify.jones.station.hand_ratio import HandRatio
from casapurify.run.results import Solved
from casapurify.steps.self_calibration.flux_scale import FluxScale

if TYPE_CHECKING:
    from casapurify.steps.self_calibration.signal_chain import SignalCalibration
    from casapurify.steps.self_calibration.step import SelfCalibration


class CalibrationSteps:
    def __init__(self, choices: Calibration) -> None:
        self._choices = choices
        self._by_intervals: SelfCalibration | None = None
        self._signal: SignalCalibration | None = None

    def steps(self, state: State) -> list[Step]:
        """They are asked for again after a fresh start, through which the signal chain keeps what it has found."""
        choices = self._choices
        if not choices.wanted:
            return []
        # SciPy's sparse matrices and optimisers are slow to load.
        from casapurify.steps.self_calibration.signal_chain import SignalCalibration
        from casapurify.steps.self_calibration.step import SelfCalibration

        few_beams = has_few_beams(state.data, state.task.method, state.sky.spectra)
        steps: list[Step] = []
        has_withdrawn = self._by_intervals and self._by_intervals.has_withdrawn
        if (by_intervals := choices.by_intervals(few_beams)).wanted and not has_withdrawn:
            self._by_intervals = SelfCalibration(by_intervals)
            steps.append(self._by_intervals)
        if choices.letters and self._signal is None:
            self._signal = SignalCalibration(choices, may_start_afresh=not few_beams)
        scale = FluxScale(choices.flux) if choices.flux and choices.selfcal else None
        return steps + [step for step in (self._signal, scale) if step]

    @property
    def signal(self) -> "SignalCalibration | None":
        return self._signal

    def solved(self, state: State) -> Solved:
        """The gains are referred to `refant` only here, which leaves the corrected data as they are."""
        chain = state.store.calibration
        gains = chain.first(Gains)
        if gains and (reference := self._choices.reference_in(gains.schedule)) is not None:
            chain = chain.replacing(gains, gains.referenced_to(reference))
        steps = [step for step in (self._by_intervals, self._signal) if step]
        record = {key: value for step in steps for key, value in step.record.items()} | chain.record()
        if (ratio := chain.first(HandRatio)) and not any(logs.any() for logs in ratio.logs.values()):
            chain = chain.without(HandRatio)
        left_off = self._by_intervals.remarks if self._by_intervals else []
        if self._signal:
            left_off = self._signal.remarks(solved_elsewhere="G" if gains else "")
        schedule = Schedule.of(state.store.observation, state.store.correlations) if chain.terms else None
        return Solved(chain, record, tuple(left_off), schedule)
