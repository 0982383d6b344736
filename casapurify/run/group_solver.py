"""Solving for each group of Stokes parameters of one channel, with the refinements that the job asks for."""

import logging
from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from casapurify.calibration.gain_trials import GainTrials
from casapurify.calibration.request import Calibration, Effects, make_effects
from casapurify.core.arrays import Array
from casapurify.core.beam import fit_beam
from casapurify.data.stokes import Products
from casapurify.imaging.emptiness import empty_solution
from casapurify.imaging.major_cycle import Step, run_major_cycle
from casapurify.imaging.method import Method, Observer, Progress, Solution, Unobserved
from casapurify.imaging.solve import Task, choose_normal
from casapurify.likelihood.data_statistics import gather_statistics
from casapurify.likelihood.likelihood import Chunks, Likelihood
from casapurify.likelihood.visibility_store import VisibilityStore
from casapurify.points.finder import Finder
from casapurify.points.uncertainty import Measured
from casapurify.priors.regulariser import physical_constraint
from casapurify.run.assessment import TRY_SELFCAL, assess
from casapurify.run.checkpoint import progress_record
from casapurify.run.results import Outcome
from casapurify.sky.band import Band
from casapurify.sky.model import Sky
from casapurify.spectra.measurements import measured_at
from casapurify.spectra.renewal import Renewal
from casapurify.steps.outlier_weights import OutlierWeights
from casapurify.steps.outside import OutsideSources
from casapurify.steps.points import PointRefinement
from casapurify.steps.spectral_terms import SpectralChoice, SpectralTerms
from casapurify.steps.station_offsets import StationOffsets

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
        spectral: SpectralChoice | None,
        extra: list[Products],
    ) -> None:
        """`mask` is the user's, and `support` is the part of it that the primary beam reaches.

        `spectral` is None for a channel of a cube. `extra` are data besides the store's.
        """
        self._spectral, self._extra = spectral, extra
        self.effects = Effects()
        self._store, self._stokes, self._method = store, store.preparation.stokes, method
        self._mask, self._support, self._calibration, self._downweight = mask, support, calibration, downweight
        self.likelihood: Likelihood = self._with_data(likelihood, likelihood.chunks) if extra else likelihood

    def solve(self, group: str, start: Progress, observer: Observer) -> tuple[Solution, Outcome]:
        before, likelihood = replace(start), self._part(self.likelihood, group)
        quick = not (
            self._spectral or self._calibration.wanted or self._method.niter == 0 or self._method.is_the_papers
        )
        if quick and likelihood.ranks.team.size == 1 and (empty := empty_solution(likelihood, start)):
            return empty, self._outcome(Task(group, self._method, self._support, observer), empty, before)
        task = self._task(group, likelihood, observer)
        solution = run_major_cycle(task, likelihood, start, steps := self._steps(task, likelihood))
        if count := len(solution.sky.points):
            log.info("Stokes %s: the model has %d point%s besides its pixels", group, count, "s" * (count > 1))
        finding = "".join(step.finding for step in steps if isinstance(step, StationOffsets))
        return solution, self._outcome(task, solution, before, finding)

    def solve_again(self, group: str, likelihood: Likelihood, found: Sky) -> Sky:
        """From other data, of all the Stokes parameters. Only what was `found` beyond the pixels is known."""
        likelihood, points = self._part(likelihood, group), found.points
        # A fresh draw of noise breaks a fixed bound now and then, so let the bound follow it.
        task = self._task(group, likelihood, Unobserved()).with_method(epsilon=None)
        inside = likelihood.grid.contains(points.places)
        if self._support is not None:
            inside &= self._support[likelihood.grid.nearest(points.places)]
        start = Progress(Sky(np.zeros_like(found.pixels), points[~inside], found.spectra))
        return run_major_cycle(task, likelihood, start, [PointRefinement(task.finder)] if task.finder else []).sky

    def calibrate_again(self, store: VisibilityStore, found: dict[str, Sky]) -> tuple[Likelihood, dict[str, Sky]]:
        """The data term and the skies from other data, whose gains and leakage are solved anew."""
        other = copy(self)
        other._store, other._downweight = store, False
        other._method = replace(self._method, epsilon=None)
        other.likelihood = self._with_data(self.likelihood, store.products())
        skies = {}
        for group, sky in found.items():
            likelihood = other._part(other.likelihood, group)
            task = other._task(group, likelihood, Unobserved())
            start = Progress(Sky(np.zeros_like(sky.pixels), sky.points[[]], sky.spectra))
            skies[group] = run_major_cycle(task, likelihood, start, other._steps(task, likelihood)).sky
        return other.likelihood, skies

    def band(self, group: str) -> Band:
        """That of the data, with one term."""
        pieces, (frequencies, shares) = self._store.pieces, self.likelihood.statistics.channels
        known, widths = np.hstack(
            [[piece.frequencies, piece.window.widths[piece.channels]] for piece in pieces] or [[np.zeros(1)] * 2]
        )
        order = np.argsort(known)
        return Band(np.array([frequencies, shares, np.interp(frequencies, known[order], widths[order])]), group, 1)

    @cached_property
    def width(self) -> float:
        """The beam's deviation in pixels."""
        grid = self.likelihood.grid.resized(*np.minimum(self.likelihood.grid.shape, 128).tolist())
        return float(np.sqrt(fit_beam(self.likelihood.first_psf(grid), grid).area / (2 * np.pi * grid.dx * grid.dy)))

    def part(self, group: str, sky: Sky) -> Likelihood:
        """The data term of a group's sky."""
        return self._part(self.likelihood, group).under(sky.spectra).less(sky.points)

    def _with_data(self, likelihood: Likelihood, own: Chunks) -> Likelihood:
        def chunks() -> Iterable[Products]:
            return chain(own(), self._extra if likelihood.ranks.is_root else ())

        return replace(
            likelihood, chunks=chunks, statistics=gather_statistics(chunks(), len(self._stokes), likelihood.ranks)
        )

    def _part(self, likelihood: Likelihood, group: str) -> Likelihood:
        return likelihood if group == self._stokes else likelihood.plane(self._stokes.index(group))

    def _task(self, group: str, likelihood: Likelihood, observer: Observer) -> Task:
        method, finder, renewal = self._method, None, Renewal(self._spectral.limits if self._spectral else None)
        if method.points and method.niter != 0:
            few_beams = choose_normal(likelihood, method) == "lowrank"
            finder = Finder(
                likelihood, physical_constraint(group, method.constraint), self._mask, few_beams, renewal.of_points
            )
        return Task(group, method, self._support, observer, finder, renewal)

    def _steps(self, task: Task, likelihood: Likelihood) -> list[Step]:
        """From the grossest faults of the data to the finest of the sky."""

        def corrected() -> Likelihood:
            self.likelihood = self._with_data(self.likelihood, self._store.products())
            return self._part(self.likelihood, task.stokes)

        steps: list[Step] = []
        if self._downweight and task.method.niter != 0:
            steps.append(OutlierWeights(self._store, corrected))
        if self._spectral and (band := self.band(task.stokes)).channels.shape[1] > 1:
            automatic = not task.method.is_the_papers and choose_normal(likelihood, task.method) != "lowrank"
            steps.append(SpectralTerms(band, self._spectral, lambda: self.width, automatic))
        if task.finder and self._mask is None:
            steps.append(OutsideSources(task.finder))
        if task.stokes[0] == "I" and self._calibration.wanted:
            from casapurify.steps.self_calibration import SelfCalibration  # SciPy is slow to load.

            self.effects = make_effects(self._store, self._calibration, self.likelihood.ranks)
            self._store.corrections += self.effects.corrections
            steps.append(SelfCalibration(self._store, self.effects, task, corrected, self._calibration))
        if task.finder:
            steps.append(PointRefinement(task.finder))
        if self._downweight and task.stokes[0] == "I" and not self._calibration.wanted:
            steps.append(StationOffsets(self._store, corrected))
        return steps

    def _outcome(self, task: Task, solution: Solution, before: Progress, finding: str = "") -> Outcome:
        sky, group = solution.sky, task.stokes
        likelihood, complaint = self.part(group, sky), None
        if finding:
            complaint = f"{finding} {TRY_SELFCAL}"
        elif task.method.niter != 0:
            complaint = assess(
                likelihood,
                solution,
                self._mask is not None,
                group[0] == "I" and task.method.constraint != "signed",
                self._calibration.selfcal == "ap",
                lambda: GainTrials(self._store, likelihood, sky, group, calibrated=True),
            )
        measured = Measured.without_errors(sky.points)
        if task.finder and len(sky.points):
            measured = task.finder.measure(likelihood, sky, solution.fit)
        sources, columns = measured_at(measured, sky, self._spectral.frequency if self._spectral else 0)
        return Outcome(
            solution.report,
            solution.converged,
            solution.stop,
            iterdone=solution.progress.iterations - before.iterations,
            nmajordone=solution.progress.major_cycles - before.major_cycles + 1,
            chi2_reduced=solution.fit.chi2 * likelihood.weight / likelihood.freedom,
            sigma_scale=float(np.sqrt(solution.variance * likelihood.weight)),
            complaint=complaint,
            sources=sources,
            columns=columns,
            state=progress_record(solution.progress),
        )
