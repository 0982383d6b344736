"""Solving for each group of Stokes parameters of one channel, with the refinements that the job asks for."""

import logging
from dataclasses import replace

import numpy as np

from casapurify.calibration.effect import Effect
from casapurify.calibration.gain_trials import GainTrials
from casapurify.calibration.request import Calibration, make_effects
from casapurify.core.arrays import Array
from casapurify.imaging.major_cycle import Step, run_major_cycle
from casapurify.imaging.method import Method, Observer, Progress, Solution, Unobserved
from casapurify.imaging.solve import Task, choose_normal
from casapurify.likelihood.data_statistics import gather_statistics
from casapurify.likelihood.likelihood import Likelihood
from casapurify.likelihood.visibility_store import VisibilityStore
from casapurify.priors.regulariser import physical_constraint
from casapurify.refinement.outlier_weights import OutlierWeights
from casapurify.refinement.outside import OutsideSources
from casapurify.refinement.points import PointRefinement
from casapurify.run.assessment import assess
from casapurify.run.checkpoint import progress_record
from casapurify.run.results import Outcome
from casapurify.sky.model import Sky
from casapurify.sources.finder import Finder
from casapurify.sources.uncertainty import Measured

log = logging.getLogger(__name__)


class GroupSolver:
    """`likelihood` is that of all the Stokes parameters, under the `effects` and the weights that have been found."""

    def __init__(
        self,
        store: VisibilityStore,
        likelihood: Likelihood,
        method: Method,
        mask: Array | None,
        support: Array | None,
        calibration: Calibration,
        downweight: bool,
    ) -> None:
        """`mask` is the user's, and `support` is the part of it that the primary beam reaches."""
        self.likelihood = likelihood
        self.effects: list[Effect] = []
        self._store, self._stokes, self._method = store, store.preparation.stokes, method
        self._mask, self._support, self._calibration, self._downweight = mask, support, calibration, downweight

    def solve(self, group: str, start: Progress, observer: Observer) -> tuple[Solution, Outcome]:
        before, likelihood = replace(start), self._part(self.likelihood, group)
        task = self._task(group, likelihood, observer)
        solution = run_major_cycle(task, likelihood, start, self._steps(task))
        if count := len(solution.sky.points):
            log.info("Stokes %s: the model has %d point%s besides its pixels", group, count, "s" * (count > 1))
        return solution, self._outcome(task, solution, before)

    def solve_again(self, group: str, likelihood: Likelihood, found: Sky) -> Sky:
        """From other data, of all the Stokes parameters. Only what was `found` beyond the pixels is known."""
        likelihood, points = self._part(likelihood, group), found.points
        # A fresh draw of noise breaks a fixed bound now and then, so let the bound follow it.
        task = self._task(group, likelihood, Unobserved()).with_method(epsilon=None)
        inside = likelihood.grid.contains(points.places)
        if self._support is not None:
            inside &= self._support[likelihood.grid.nearest(points.places)]
        start = Progress(Sky(np.zeros_like(found.pixels), points[~inside]))
        return run_major_cycle(task, likelihood, start, [PointRefinement(task.finder)] if task.finder else []).sky

    def _part(self, likelihood: Likelihood, group: str) -> Likelihood:
        return likelihood if group == self._stokes else likelihood.plane(self._stokes.index(group))

    def _task(self, group: str, likelihood: Likelihood, observer: Observer) -> Task:
        method, finder = self._method, None
        if method.points and method.niter != 0:
            few_beams = choose_normal(likelihood, method) == "lowrank"
            finder = Finder(likelihood, physical_constraint(group, method.constraint), self._mask, few_beams)
        return Task(group, method, self._support, observer, finder)

    def _steps(self, task: Task) -> list[Step]:
        """From the grossest faults of the data to the finest of the sky."""

        def corrected() -> Likelihood:
            chunks = self._store.products()
            statistics = gather_statistics(chunks(), len(self._stokes), self.likelihood.ranks)
            self.likelihood = replace(self.likelihood, chunks=chunks, statistics=statistics)
            return self._part(self.likelihood, task.stokes)

        steps: list[Step] = []
        if self._downweight and task.method.niter != 0:
            steps.append(OutlierWeights(self._store, corrected))
        if task.finder and self._mask is None:
            steps.append(OutsideSources(task.finder))
        if task.stokes[0] == "I" and self._calibration.wanted:
            from casapurify.refinement.self_calibration import SelfCalibration  # SciPy is slow to load.

            self.effects = make_effects(self._store, self._calibration, self.likelihood.ranks)
            self._store.corrections += self.effects
            steps.append(
                SelfCalibration(self._store, self.effects, task, corrected, self._calibration.interval is None)
            )
        if task.finder:
            steps.append(PointRefinement(task.finder))
        return steps

    def _outcome(self, task: Task, solution: Solution, before: Progress) -> Outcome:
        sky, group = solution.sky, task.stokes
        likelihood, complaint = self._part(self.likelihood, group).less(sky.points), None
        if task.method.niter != 0:
            complaint = assess(
                likelihood,
                solution,
                self._mask is not None,
                lambda: GainTrials(self._store, likelihood, sky, group, calibrated=True),
            )
        measured = Measured.without_errors(sky.points)
        if task.finder and len(sky.points):
            measured = task.finder.measure(likelihood, sky, solution.fit)
        return Outcome(
            solution.report,
            solution.converged,
            solution.stop,
            iterdone=solution.progress.iterations - before.iterations,
            nmajordone=solution.progress.major_cycles - before.major_cycles + 1,
            chi2_reduced=solution.fit.chi2 * likelihood.statistics.weight / likelihood.freedom,
            sigma_scale=float(np.sqrt(solution.variance * likelihood.statistics.weight)),
            complaint=complaint,
            sources=measured,
            state=progress_record(solution.progress),
        )
