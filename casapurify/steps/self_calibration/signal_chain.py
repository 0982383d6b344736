"""The step that solves for the signal chain between the rounds of a solve."""

import logging
from dataclasses import replace

from casapurify.calibration.hand_ratios import solve_hand_ratio
from casapurify.calibration.request import Calibration
from casapurify.calibration.signal.candidates import Candidates
from casapurify.calibration.signal.fit import SignalFit, Trust
from casapurify.calibration.signal.sums import FeedChunk
from casapurify.data.stream import Stream
from casapurify.data.visibilities import Visibilities
from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import Round, StartAfresh, Step
from casapurify.jones.chain import Chain
from casapurify.jones.schedule import Schedule
from casapurify.jones.signal.product import SignalChain
from casapurify.jones.station.gains import Gains
from casapurify.jones.station.hand_ratio import HandRatio
from casapurify.jones.station.interval import Interval
from casapurify.steps.self_calibration.gain_start import GainStart, GainStarter

log = logging.getLogger(__name__)

# In variances: a smaller change of χ² does not show in the image, and does not call for another solve.
_SLIGHT = 100.0
# Sky and terms can trade for ever along what the data hardly see, so that limit rises with each fit to a steady sky.
_PATIENCE = 1.6
# A sky that was made from data which were out by more than this rms has false sources, and is made afresh.
_MISLEADING = 0.02
_MOST_FRESH_STARTS = 3
_MOST_SOLVES = 8
# A fit follows only one in this many of the rounds that cost less than it does.
_BRIEF_ROUNDS = 2
# The noise is steady once it falls by less than this factor from one round to the next.
_STEADY = 1.1
# Of the model's visibilities. The error is the same at all stations, so it hardly reaches the terms.
_MODEL_ACCURACY = 1e-4
# The phases may be arbitrary if the sky leaves more than this share of the data's power.
_MUCH_UNEXPLAINED = 0.3


class SignalCalibration(Step):
    """Fits the terms to the sky after each round, so that sky and terms converge together.

    While the sky holds only what stands above the errors, it can absorb little of them. It outlives a fresh start.
    """

    _candidates: Candidates
    _fit: SignalFit

    def __init__(self, choices: Calibration, may_start_afresh: bool) -> None:
        self._choices = choices
        self._has_begun = False
        self._start: GainStart | None = None
        self._may_start_gains = True
        self._fresh_starts_left = _MOST_FRESH_STARTS * may_start_afresh
        self._solves_left = _MOST_SOLVES
        self._slight = _SLIGHT
        self._rounds = 0
        self._noise_before = float("inf")
        self._is_resting = False

    @property
    def settled(self) -> bool:
        return self._solves_left >= 0

    @property
    def record(self) -> dict[str, object]:
        return self._start.record if self._start else {}

    @property
    def has_gains(self) -> bool:
        return any(term.letter == "G" for term in self._fit.terms)

    def follow(self, state: State) -> None:
        """Fit the terms again, as another step has changed what they are fitted against. That step must not be cut."""
        self._is_resting = False
        if self._fit.terms:
            starts_left, self._fresh_starts_left = self._fresh_starts_left, 0
            self._calibrate(state, Trust.STEADY)
            self._fresh_starts_left = starts_left

    def remarks(self, solved_elsewhere: str) -> list[str]:
        """Which terms have stayed off, and why."""
        return self._candidates.remarks(solved_elsewhere + "".join(term.letter for term in self._fit.terms))

    def begin(self, state: State) -> None:
        self._rounds, self._noise_before, self._is_resting = 0, float("inf"), False
        if self._has_begun:
            self._install(state)
            return
        self._has_begun = True
        is_given = not state.sky.is_empty
        schedule = Schedule.of(state.store.observation, state.store.correlations)
        is_mosaic = state.data.equation.is_mosaic
        self._candidates = Candidates(
            self._choices, schedule, state.task.stokes, sky_is_given=is_given, is_mosaic=is_mosaic
        )
        self._fit = SignalFit(self._candidates, named=self._choices.names_terms)
        self._may_start_gains = "G" in self._choices.letters and not state.chain.first(Gains)
        # A mosaic's closure quantities belong to no one image.
        self._may_start_gains &= is_given or not is_mosaic
        if is_given:
            self._fresh_starts_left = 0
            if starter := self._starter(state):
                self._start = starter.from_sky()
                self._install(state)
            self._calibrate(state, Trust.GIVEN)

    def after_round(self, state: State, last_round: Round) -> bool:
        self._rounds += 1
        if state.sky.is_empty or (last_round.is_brief and self._rounds % _BRIEF_ROUNDS):
            return False
        noise = state.noise
        is_first, is_steady = self._noise_before == float("inf"), noise > self._noise_before / _STEADY
        self._noise_before = noise
        if self._is_resting or not (self._fit.terms or is_first or is_steady):
            return False
        if not self._fit.terms and (starter := self._starter(state)):
            return is_steady and self._start_gains(starter)
        has_changed = self._calibrate(state, Trust.STEADY if is_steady else Trust.ROUGH)
        self._is_resting = is_steady and not has_changed
        return has_changed

    def after_solve(self, state: State, solution: Solution) -> bool:
        if state.has_changed or state.exhausted or state.sky.is_empty or not self.settled:
            return False
        if not self._fit.terms and (starter := self._starter(state)):
            self._start_gains(starter)
        if not self._calibrate(state, Trust.FINISHED):
            return False
        self._is_resting = False
        self._solves_left -= 1
        return self.settled

    def _calibrate(self, state: State, trust: Trust) -> bool:
        """Returns whether the data have changed."""
        before = [term.letter for term in self._fit.terms]
        with state.data.watch.stage("calibration"):
            chunks = _in_feed_frame(state, state.store.calibration.without(SignalChain), self._candidates)
            improvement = self._fit.improve(chunks, trust)
        letters = [term.letter for term in self._fit.terms]
        if letters != before:
            names = ", ".join(f"the {term.name} ({term.letter})" for term in self._fit.terms)
            log.info("Solving for %s", names or "no term that all directions share")
        elif improvement.chi2 < self._slight:
            return False
        self._slight *= 1.0 if trust is Trust.ROUGH else _PATIENCE
        log.info("Calibration moved the data by %.2g", improvement.size, extra={"is_progress": True})
        if improvement.size > _MISLEADING and self._fresh_starts_left and not state.exhausted:
            self._fresh_starts_left -= 1
            raise StartAfresh
        self._install(state)
        return True

    def _install(self, state: State) -> None:
        """The signal chain is the last station term, as it is fitted to the data that the others have corrected."""
        terms = state.store.calibration.without(SignalChain).terms
        if self._start and not state.chain.first(Gains):
            terms = (*self._start.chain.of_kind(Gains), *self._start.chain.of_kind(HandRatio), *terms)
        if self._fit.terms:
            terms = (*terms, SignalChain(self._candidates.schedule, self._fit.terms, self._candidates.feeds))
        state.use_samples(replace(state.store, calibration=Chain(terms)))
        state.has_changed = True

    def _starter(self, state: State) -> GainStarter | None:
        """None unless the data's phases are too far out for the sky to have gained from them."""
        statistics = state.data.statistics
        power = float(statistics.amplitudes**2 @ statistics.weights) / state.data.weight
        if not self._may_start_gains or state.fit.chi2 < _MUCH_UNEXPLAINED * power:
            return None
        gains = Gains(self._candidates.schedule, Interval(float("inf")), amplitudes=True)
        with state.data.watch.stage("calibration"):
            # Stokes I closes only once the hands agree.
            ratio = HandRatio(self._candidates.schedule, amplitudes=True)
            ratio, _ = solve_hand_ratio(ratio, state.store.corrected, None, max(state.thermal_noise().of_sample, 1.0))
            starter = GainStarter(state, Chain((gains, ratio, *state.store.calibration)), gains, choose_interval=True)
            self._may_start_gains = starter.sky_has_failed()
        return starter if self._may_start_gains else None

    def _start_gains(self, starter: GainStarter) -> bool:
        self._may_start_gains = False
        self._start = starter.from_point() or starter.from_closures()
        if self._start:
            # The start has put the source at the centre, which may be many beams from where a wide band would draw it.
            self._fit.may_shift = False
            raise StartAfresh
        return False


def shows_gains(state: State, schedule: Schedule) -> bool:
    """Whether the data give decisive evidence for gains, against a finished sky."""
    is_mosaic = state.data.equation.is_mosaic
    gains = Candidates(Calibration(selfcal="G"), schedule, state.task.stokes, sky_is_given=False, is_mosaic=is_mosaic)
    fit = SignalFit(gains, named=True)
    fit.improve(_in_feed_frame(state, Chain(), gains), Trust.FINISHED)
    return bool(fit.terms)


def _in_feed_frame(state: State, others: Chain, candidates: Candidates) -> Stream[FeedChunk]:
    """The data that some other station terms have corrected, with their model."""
    data, sky, stokes = state.data.with_equation(accuracy=_MODEL_ACCURACY), state.sky, state.task.stokes

    def with_model(chunk: Visibilities) -> FeedChunk:
        model = data.correlations(chunk, sky, stokes)
        if candidates.is_for_intensity:
            return FeedChunk.of_intensity(chunk, model)
        return FeedChunk.of(chunk, model, candidates.feeds)

    return replace(state.store, calibration=others).corrected.map(with_model).kept()
