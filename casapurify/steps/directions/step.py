"""The effects that vary with direction, as a step of the major cycle."""

from casapurify.calibration.request import Calibration
from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import Round, Step
from casapurify.jones.directions.effects import Effects
from casapurify.jones.directions.term import DirectionTerm
from casapurify.jones.station.gains import Gains
from casapurify.steps.directions.hands import with_published_hands
from casapurify.steps.directions.renewal import DepartureRenewal
from casapurify.steps.directions.solver import DirectionSolver
from casapurify.steps.points import PointRefinement
from casapurify.steps.self_calibration.signal_chain import SignalCalibration

# In σ: the departure is renewed once it may be out by the first figure within a solve, and by the second after it.
_STALE = (1.5, 0.7)
# In variances: a smaller change of the terms calls for no further round. It rises with each fit to a steady sky.
_SLIGHT = 300.0
_PATIENCE = 1.5
# The noise is steady once it falls by less than this factor from one round to the next.
_STEADY = 1.15
# Within a solve, terms are tried only while χ² is above the noise's by the first share, or the residual image is the
# second figure times the noise.
_WORTH_A_TRIAL = (0.05, 2.0)
# After it, all but light curves are tried only if the residual image is this many times the noise, or χ² is raised by
# the second share.
_NOISY = 1.07
_RAISED = 0.02
_MOST_SOLVES = 6


class DirectionalEffects(Step):
    """Keeps the sky's departure from the mean beam up to date, and solves for the terms that the user allows.

    The `signal` chain's gains are fitted again after each change of the terms. It outlives a fresh start.
    """

    _renewal: DepartureRenewal
    points: PointRefinement | None = None
    """That of the present start."""

    def __init__(
        self, known: Effects, choices: Calibration, signal: SignalCalibration | None, may_have_hands: bool
    ) -> None:
        self._known = known
        self._choices = choices
        self._signal = signal
        self._may_have_hands = may_have_hands
        self._solver: DirectionSolver | None = None
        self._solves_left = _MOST_SOLVES
        self._slight = _SLIGHT

    @property
    def settled(self) -> bool:
        return self._solves_left >= 0

    @property
    def effects(self) -> Effects:
        return self._solver.effects if self._solver else self._known

    @property
    def solved(self) -> list[DirectionTerm]:
        return self._solver.terms if self._solver else []

    @property
    def remarks(self) -> list[str]:
        return self._solver.remarks() if self._solver else []

    def begin(self, state: State) -> None:
        self._renewal = DepartureRenewal(state)
        self._noise_before = self._tried_at = float("inf")
        self._is_resting = self._has_refitted = False
        if self._choices.by_direction and self._solver is None:
            self._solver = DirectionSolver(state, self._known, self._choices)
        if self.effects and not state.sky.is_empty:
            # A sky that is only to be predicted has no residual to measure the noise by.
            self._renewal.renew(state, self.effects, state.noise if state.task.method.niter != 0 else 0.0)

    def after_round(self, state: State, last_round: Round) -> bool:
        if state.sky.is_empty:
            return False
        noise = state.noise
        is_steady, self._noise_before = noise > self._noise_before / _STEADY, noise
        with state.data.watch.stage("directions"):
            has_changed = self._solve(state, is_steady=is_steady, is_finished=False)
            return self._renew(state, has_changed, _STALE[0])

    def after_solve(self, state: State, solution: Solution) -> bool:
        if state.sky.is_empty or state.task.method.niter == 0:
            return False
        self._is_resting = False
        if self.points and self.effects.is_polarized and not (self._has_refitted or state.exhausted):
            # The first points were fitted under the mean beam, and may have taken its leakage for a Faraday depth.
            self._has_refitted = True
            if self.points.refit(state):
                self._renew(state, False, _STALE[1])
                return True
        may_go_on = self.settled and not (state.exhausted or state.has_changed)
        with state.data.watch.stage("directions"):
            has_changed = may_go_on and self._solve(state, is_steady=True, is_finished=True)
            if not self._renew(state, has_changed, _STALE[1]) or state.exhausted:
                return False
        self._solves_left -= 1
        return self.settled

    def _renew(self, state: State, has_changed: bool, stale: float) -> bool:
        """Returns whether the residual may have changed by enough to matter."""
        noise = state.noise
        error = self._renewal.likely_error(state, self.effects) / noise
        if has_changed or error > stale:
            self._renewal.renew(state, self.effects, noise / 2)
        if has_changed and self._signal:
            self._signal.follow(state)
        return has_changed or error > 2 * _STALE[0]

    def _solve(self, state: State, *, is_steady: bool, is_finished: bool) -> bool:
        """Returns whether the effects have changed."""
        if self._may_have_hands and is_steady:
            self._may_have_hands = not is_finished
            if effects := with_published_hands(state, self.effects, self._renewal):
                self._may_have_hands, self._known = False, effects
                if self._solver:
                    self._solver.effects = effects
                return True
        solver = self._solver
        if solver is None:
            return False
        has_gains = bool(state.chain.first(Gains) or (self._signal and self._signal.has_gains))
        if solver.terms and not self._is_resting:
            if solver.refit(state, self._renewal, free_gains=has_gains, slight=self._slight):
                self._slight *= _PATIENCE if is_steady else 1.0
                return True
            self._is_resting = is_steady
        if not is_steady:
            return False
        excess, fit = solver.trials.excess_share(state), state.fit
        is_raised = excess > _WORTH_A_TRIAL[0] or fit.noise > _WORTH_A_TRIAL[1] * fit.thermal_noise
        if not is_finished and not (is_raised and fit.noise < self._tried_at / _STEADY):
            return False
        self._tried_at = fit.noise
        is_noisy = excess > _RAISED or fit.noise > _NOISY * fit.thermal_noise
        if not solver.choose(state, self._renewal, is_finished=is_finished, has_gains=has_gains, is_noisy=is_noisy):
            return False
        self._is_resting, self._slight, self._tried_at = False, _SLIGHT, float("inf")
        return True
