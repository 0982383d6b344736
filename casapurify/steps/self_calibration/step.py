"""The step that solves for the station terms between one image and the next."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from casapurify.calibration.equations import Unknowns, corrected_by
from casapurify.calibration.gain_trials import GainTrials
from casapurify.calibration.hand_ratios import solve_hand_ratio
from casapurify.calibration.request import Calibration
from casapurify.calibration.window_leakage import with_window_deviations
from casapurify.errors import DataError
from casapurify.imaging.choice import has_few_beams
from casapurify.imaging.method import Task
from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import StartAfresh, Step
from casapurify.jones.chain import Chain
from casapurify.jones.schedule import Schedule
from casapurify.jones.station.gains import Gains
from casapurify.jones.station.hand_ratio import HandRatio
from casapurify.jones.station.leakage import Leakage
from casapurify.model.fit import Nuisance
from casapurify.steps.self_calibration.gain_start import GainStart, GainStarter
from casapurify.steps.self_calibration.gauss_newton import SETTLED, fit_terms
from casapurify.steps.self_calibration.leakage_posterior import refined_leakage
from casapurify.steps.self_calibration.projection import linearisation_of, nuisance_of
from casapurify.steps.self_calibration.signal_chain import shows_gains

log = logging.getLogger(__name__)

_MOST_ROUNDS = 12
# Beside a bright source, changes far below `SETTLED` show. Rounds go on while one takes this share off χ².
_LEAST_IMPROVEMENT = 2e-3
# The gains' interval is chosen again as the sky improves, in this many rounds.
_CHOOSING_ROUNDS = 4
# Among few beams, the D-terms' last step is taken this often, as it is linear.
_LEAKAGE_REFINEMENTS = 2


class SelfCalibration(Step):
    """Each round fits the station terms at a fixed sky, and then images with their next step projected out.

    The projection keeps each image's problem convex, and stops the image from absorbing what the terms can explain,
    which is what makes plain alternation stall on a sparse array.
    """

    _task: Task
    """The user's, which only the last solves are given."""

    def __init__(self, choices: Calibration) -> None:
        self._choices = choices
        self.remarks: list[str] = []
        self.has_withdrawn = False
        """Whether it has found nothing to solve."""
        self._variance = 1.0
        self._idle_gains: Gains | None = None
        self._few_beams = False
        self._start: GainStart | None = None
        self._has_tried_start = False
        self._has_seed_points = False
        self._rounds = 0
        self._settled = False
        self._done = False

    @property
    def settled(self) -> bool:
        return self._settled

    @property
    def record(self) -> dict[str, Any]:
        """How the gains were started, or those of one if none were solved, as plain data."""
        if self._idle_gains:
            return self._idle_gains.record()
        return self._start.record if self._start else {}

    def begin(self, state: State) -> None:
        self._task = state.task
        self._few_beams = has_few_beams(state.data, state.task.method, state.sky.spectra)
        with state.data.watch.stage("calibration"):
            terms = self._choices.build_terms(Schedule.of(state.store.observation, state.store.correlations))
            chain = Chain((*state.chain.station_terms, *terms, *state.chain.directional))
            self._variance = max(state.thermal_noise().of_sample, 1.0) if chain.first(HandRatio) else 1.0
            chain, _ = self._fit_hand_ratio(state, chain)
            chain = self._start_gains(state, chain)
        state.use_chain(chain)
        # The first terms are solved against a start model as it is.
        state.task = self._task_between_rounds(keep_pixels=not state.sky.is_empty)

    def after_solve(self, state: State, solution: Solution) -> bool:
        # The terms would bend to fit what another step has just taken out, so the sky catches up first.
        if state.has_changed or self._done:
            return False
        with state.data.watch.stage("calibration"):
            if self._start_gains_again(state):
                return True
            if not self._shows_gains(state):
                self._leave_gains(state)
            if state.sky.is_empty:
                raise DataError(
                    "Nothing is detected to calibrate on. Give a startmodel, or leave out leakage and jones."
                )
            variance = self._fit_round(state, solution)
            if self._done:
                self._refine_leakage(state, solution)
        self._rounds += 1
        # With few stations, pixels beside the points that explain the closures would only follow the gains' errors.
        points_alone = self._trusts_seed_points and len(state.sky.points) > 0
        state.task = self._task if self._done else self._task_between_rounds(keep_pixels=points_alone)
        state.nuisance = partial(self._nuisance, variance=variance)
        return True

    @property
    def _trusts_start(self) -> bool:
        """With few stations and few beams, a closure image's smooth prior has settled what the gains trade against.

        A sparse image would wander off with them, so they are not projected out.
        """
        return self._few_beams and self._start is not None and self._start.is_loose

    @property
    def _trusts_seed_points(self) -> bool:
        return self._trusts_start and self._has_seed_points

    def _task_between_rounds(self, keep_pixels: bool) -> Task:
        task = self._task.with_method(epsilon=None, for_calibration=True)
        return task.with_method(niter=0) if keep_pixels else task

    def _fit_round(self, state: State, solution: Solution) -> float:
        """Fit and install every term, and judge whether more rounds are needed. Returns the variance that is left."""
        chain, is_new_interval = self._choose_interval(state, state.chain)
        linearisation = linearisation_of(state)
        fit = fit_terms(
            linearisation,
            chain,
            variance=solution.variance,
            # Arbitrary phases hardly hold the place, and a shift would soon leave the linear model.
            free_shift=not self._trusts_seed_points,
            # With few beams, the sparse image would talk the stations out of their gains.
            learn_priors=not self._few_beams,
        )
        chain = with_window_deviations(linearisation, fit.chain, fit.variance)
        chain, ratio_change = self._fit_hand_ratio(state, chain)
        change = max(fit.change, ratio_change / 4)
        log.info("Calibration round %d: the solutions moved by %.2g", self._rounds, change, extra={"is_progress": True})
        self._settled = self._rounds > 0 and change < SETTLED and not is_new_interval
        has_converged = self._settled and fit.improvement < _LEAST_IMPROVEMENT
        self._done = has_converged or self._rounds == _MOST_ROUNDS or state.exhausted
        state.use_chain(chain)
        return fit.variance

    def _nuisance(self, state: State, variance: float) -> Nuisance | None:
        if self._done:
            return None
        chain = state.chain.without(Gains) if self._trusts_start else state.chain
        with state.data.watch.stage("calibration"):
            return nuisance_of(state, Unknowns.of(chain).terms, variance=variance, few_beams=self._few_beams)

    def _start_gains(self, state: State, chain: Chain) -> Chain:
        """Before the first image: from a start model or, as some image of few beams fits any phases, from closures.

        For VLBI that has been decided from the data alone.
        """
        gains, source = chain.first(Gains), self._choices.source
        self._has_tried_start = is_vlbi = state.store.observation.is_vlbi and not state.data.equation.is_mosaic
        if gains is None or (state.sky.is_empty and not (source if is_vlbi else self._few_beams)):
            return chain
        starter = GainStarter(state, chain, gains, choose_interval=self._choices.interval is None)
        self._has_tried_start = True
        if state.sky.is_empty:
            self._start = starter.from_closures(source)
            if self._start:
                self._seed_sky(state, self._start)
        else:
            self._start = starter.from_sky()
        return self._start.chain if self._start else chain

    def _start_gains_again(self, state: State) -> bool:
        """In a field of many beams, the first image shows whether the phases were any use. If not, closures serve."""
        gains = state.chain.first(Gains)
        # A mosaic's closure quantities belong to no one image.
        if gains is None or self._has_tried_start or self._rounds or state.data.equation.is_mosaic:
            return False
        starter = GainStarter(state, state.chain, gains, choose_interval=self._choices.interval is None)
        if not starter.sky_has_failed():
            return False
        self._has_tried_start = True
        self._start = starter.from_closures()
        if self._start is None:
            return False
        self._seed_sky(state, self._start)
        state.use_chain(self._start.chain)
        return True

    def _seed_sky(self, state: State, start: GainStart) -> None:
        """Begin with the start's points alone. Among few beams, pixels would smear them and the gains would follow."""
        sky = state.sky
        grid = state.data.grid
        allowed = grid.contains(start.points.places)
        if self._task.support is not None:
            allowed &= self._task.support[grid.nearest(start.points.places)]
        if sky.spectra or not self._task.method.points:
            allowed[:] = False
        points = start.points[allowed]
        self._has_seed_points = len(points) > 0
        fluxes = np.pad(points.fluxes, ((0, len(sky.points.fluxes) - 1), (0, 0)))
        state.use_sky(sky.with_image(np.zeros_like(sky.image)).with_points(points.with_fluxes(fluxes)))

    def _choose_interval(self, state: State, chain: Chain) -> tuple[Chain, bool]:
        """The chain with the gains' interval that the data call for, and whether that has changed."""
        gains = chain.first(Gains)
        if gains is None or self._choices.interval is not None or self._rounds >= _CHOOSING_ROUNDS:
            return chain, False
        store = state.store if self._start else replace(state.store, calibration=Chain())
        interval = GainTrials(store, state.data, state.sky, self._task.stokes).best(gains.amplitudes).interval
        if self._start:
            # Arbitrary phases cannot be joined, and trials on top of them show only whether shorter intervals pay.
            interval = min(interval, gains.interval)
        if interval != gains.interval or not self._rounds:
            log.info("Chose solint: %s", interval)
        if interval == gains.interval:
            return chain, False
        if self._start:
            return chain.replacing(gains, gains.subdivided(interval, centre_amplitudes=self._trusts_start)), True
        return chain.replacing(gains, gains.restarted(interval)), True

    def _shows_gains(self, state: State) -> bool:
        """Gains that are fitted to noise turn it into flux. A start has shown that the field is bright enough."""
        gains = state.chain.first(Gains)
        if gains is None or self._start or self._rounds:
            return True
        return not state.sky.is_empty and shows_gains(state, gains.schedule)

    def _leave_gains(self, state: State) -> None:
        """They stay at one. If nothing else is to be solved, the sky is made again as it would be without them."""
        self.remarks.append(
            "No gains were solved, because the data show no sign of gain errors, or the field is too faint to show any."
        )
        self._idle_gains = state.chain.first(Gains)
        state.use_chain(state.chain.without(Gains))
        if not Unknowns.of(state.chain).terms:
            self.has_withdrawn = True
            raise StartAfresh

    def _fit_hand_ratio(self, state: State, chain: Chain) -> tuple[Chain, float]:
        """The chain with new ratios of right and left gains, and their largest change."""
        ratio = chain.first(HandRatio)
        if ratio is None:
            return chain, 0.0
        stokes = self._task.stokes
        model = None
        if "V" in stokes and not state.sky.is_empty:
            model = partial(state.data.correlations, sky=state.sky, stokes=stokes)
        solved, change = solve_hand_ratio(ratio, corrected_by(state.store, chain), model, self._variance)
        return chain.replacing(ratio, solved), change

    def _refine_leakage(self, state: State, solution: Solution) -> None:
        for _ in range(_LEAKAGE_REFINEMENTS if self._few_beams else 1):
            if (leakage := state.chain.first(Leakage)) and len(leakage.values):
                refined = refined_leakage(state, leakage, variance=solution.variance, few_beams=self._few_beams)
                state.use_chain(state.chain.replacing(leakage, refined))
