"""The major cycle: the pixels are solved for in rounds, and steps revise all else from what the data then show."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from casapurify.imaging.choice import minor_cycles
from casapurify.imaging.islands.cycle import GIVEN_UP
from casapurify.imaging.method import Method
from casapurify.imaging.minor_cycle import MinorCycle
from casapurify.imaging.progress import ITERATION_LIMIT, STALLED, Observer, Progress, Solution
from casapurify.imaging.reports import Report
from casapurify.imaging.stalling import Stall
from casapurify.imaging.state import Estimate, State
from casapurify.imaging.step import Round, Step
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.optim.proximal.cone import Cone
from casapurify.priors.regulariser import physical_constraint
from casapurify.sky.cone_in_band import within_cone

log = logging.getLogger(__name__)


def run_major_cycle(state: State, steps: Sequence[Step], observer: Observer) -> Solution:
    """Solve until no step changes anything. The solution's fit is exact, and comes from ducc0's wgridder."""
    for step in steps:
        step.begin(state)
    stall = Stall.of_solves()
    while True:
        solution = _solve(state, steps, observer)
        state.has_changed = False
        # Solves for calibration have a limit of their own.
        if solution.iterated and not state.store.calibration.terms and stall.is_stuck(state):
            solution = replace(solution, stop=STALLED if solution.converged else solution.stop)
            break
        # Every step has its turn, whatever those before it have answered.
        if not any([step.after_solve(state, solution) for step in steps]):  # noqa: C419
            break
    stop = STALLED if solution.converged and not all(step.settled for step in steps) else solution.stop
    stokes = state.task.stokes
    if (
        state.sky.spectra
        and solution.iterated
        and len(stokes) > 1
        and physical_constraint(stokes, state.task.method.constraint) is Cone
    ):
        state.update(within_cone(state.sky), None)
    return replace(solution, sky=state.sky, fit=state.final_fit(), stop=stop)


def _solve(state: State, steps: Sequence[Step], observer: Observer) -> Solution:
    """One solve for the pixels, on the data as they stand."""
    estimate: Estimate[VisibilityTerm] = state
    if nuisance := state.nuisance(state):
        # What is projected out holds only for the points and the spectra as they are.
        estimate = state.on(state.data.changed(nuisance=nuisance))
        steps = ()
    if state.task.method.niter == 0 or state.exhausted:
        fit = estimate.fit
        return Solution(sky=state.sky, fit=fit, variance=fit.thermal_noise**2, stop=ITERATION_LIMIT, report=Report())

    def run_rounds(cycle: MinorCycle) -> Solution | None:
        estimate.is_solving = True
        stop = None
        stall = Stall.of_rounds()
        with state.data.watch.stage("iterations"):
            while stop is None:
                cycle.iterate(observer)
                cycle.update_fit()
                last_round = cycle.last_round
                stop = cycle.review(revised=bool(last_round and _revise(state, steps, last_round)))
                if stop is None and last_round and estimate is state and stall.is_stuck(state):
                    stop = STALLED
                observer.finished_round(state.task.stokes, replace(state.progress))
            estimate.is_solving = False
            return None if stop == GIVEN_UP else cycle.solution(stop)

    solution = None
    with state.data.watch.stage("set-up"):
        while solution is None:
            cycles = minor_cycles(estimate, state.task, partial(_variance_by_default_method, state))
            with suppress(_OtherPlanes):
                # The second is made only if the first gives up, and once that has been let go.
                solution = next(filter(None, map(run_rounds, cycles)))
    if estimate is not state:
        state.update(state.sky, None)
    return solution


class _OtherPlanes(Exception):
    """The pixels no longer have the planes that the minor cycle was made for."""


def _revise(state: State, steps: Sequence[Step], last_round: Round) -> bool:
    """Give every step its turn after a round, and return whether any asks for another."""
    planes = len(state.sky.image)
    answers = []
    for step in steps:
        answers.append(step.after_round(state, last_round))
        if len(state.sky.image) != planes:
            raise _OtherPlanes
    return any(answers)


def _variance_by_default_method(state: State) -> float:
    log.info("Measuring the noise for the blocks' bounds with the default method")
    task = replace(state.task, method=Method(constraint=state.task.method.constraint))
    return _solve(State(task, state.store, state.data, Progress(state.sky)), (), Observer()).variance
