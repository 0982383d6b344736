"""Solving for one group of Stokes parameters of one channel, with the steps that the job asks for."""

import logging
import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from casapurify.backends.wgridder import WGridder
from casapurify.imaging.choice import has_few_beams
from casapurify.imaging.emptiness import empty_solution
from casapurify.imaging.major_cycle import run_major_cycle
from casapurify.imaging.method import Method, Task
from casapurify.imaging.progress import Observer, Progress, Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import Step
from casapurify.points.finder import Finder
from casapurify.points.uncertainty import Measured
from casapurify.priors.regulariser import physical_constraint
from casapurify.run.assessment import TRY_SELFCAL, assess
from casapurify.run.checkpoint import progress_record
from casapurify.run.context import Channel
from casapurify.run.results import Outcome
from casapurify.spectra.measurements import measured_at
from casapurify.spectra.renewal import Renewal
from casapurify.steps.carriers import CarrierRenewal
from casapurify.steps.outlier_weights import OutlierWeights
from casapurify.steps.outside import OutsideSources
from casapurify.steps.points import PointRefinement
from casapurify.steps.sources import SourceFit
from casapurify.steps.spectral_terms import SpectralTerms
from casapurify.steps.station_offsets import StationOffsets

if TYPE_CHECKING:
    from casapurify.steps.self_calibration.step import SelfCalibration

log = logging.getLogger(__name__)


class GroupSolver:
    """The major cycle of one group, from some `start`. `method` and `downweight` are the job's, but for error maps."""

    def __init__(self, channel: Channel, group: str, start: Progress, method: Method, downweight: bool) -> None:
        self._channel = channel
        self._downweight = downweight
        self._before = replace(start)
        data = channel.data_term(group)
        if method.niter == 0:
            # Its only pass is also its last.
            data = data.with_gridder(WGridder())
        self.state = State(Task(group, method, channel.support), channel.store, data, start)
        spectral = channel.context.spectral
        self._renewal = Renewal(spectral.limits if spectral else None)
        self._finder: Finder | None = None
        self._self_calibration: SelfCalibration | None = None
        self._offsets = StationOffsets()

    @property
    def channel(self) -> Channel:
        """With the weights and the Jones terms that have been found, for the next group."""
        equation = replace(self._channel.equation, chain=self.state.data.equation.chain)
        return replace(self._channel, store=self.state.store, equation=equation)

    @property
    def calibration_record(self) -> dict[str, Any]:
        return self._self_calibration.record() if self._self_calibration else {}

    def solve(self, observer: Observer) -> Solution:
        job, method = self._channel.job, self.state.task.method
        may_be_empty = job.channels and job.deconvolves and not (job.calibration.wanted or method.is_the_papers)
        if may_be_empty and (empty := empty_solution(self.state)):
            return empty
        solution = run_major_cycle(self.state, self._steps(), observer)
        if count := len(solution.sky.points):
            noun = "point" if count == 1 else "points"
            log.info("Stokes %s: the model has %d %s besides its pixels", self.state.task.stokes, count, noun)
        return solution

    def solve_for_sky_alone(self) -> Solution:
        """With the data's weights, their calibration and the number of spectral terms as they are."""
        steps: list[Step] = [CarrierRenewal(self._renewal), *self._source_steps()]
        if finder := self._make_finder():
            steps.append(PointRefinement(finder))
        return run_major_cycle(self.state, steps, Observer())

    def outcome(self, solution: Solution) -> Outcome:
        state, channel = self.state, self._channel
        data, sky, progress = state.data, solution.sky, state.progress
        complaint = None
        if self._offsets.finding:
            complaint = f"{self._offsets.finding} {TRY_SELFCAL}"
        elif channel.job.deconvolves:
            complaint = assess(
                state,
                solution,
                masked=channel.mask is not None,
                selfcal=channel.job.calibration.selfcal == "ap",
                gridder=channel.equation.backend.gridder,
            )
        measured = Measured.without_errors(sky.points)
        if self._finder and len(sky.points):
            measured = self._finder.measure(data, sky, solution.fit)
        sources, columns = measured_at(measured, sky, channel.frequency)
        return Outcome(
            report=solution.report,
            stop=solution.stop,
            iterdone=progress.iterations - self._before.iterations,
            nmajordone=progress.major_cycles - self._before.major_cycles,
            chi2_reduced=solution.fit.chi2 * data.weight / data.freedom,
            sigma_scale=math.sqrt(solution.variance * data.weight),
            complaint=complaint,
            sources=sources,
            columns=columns,
            state=progress_record(progress),
        )

    def _steps(self) -> list[Step]:
        """From the grossest faults of the data to the finest of the sky."""
        channel, task = self._channel, self.state.task
        calibration, spectral = channel.job.calibration, channel.context.spectral
        has_intensity = task.stokes[0] == "I"
        finder = self._make_finder()
        steps: list[Step] = []
        if self._downweight and task.method.niter != 0:
            steps.append(OutlierWeights())
        if spectral and len((band := channel.band(task.stokes)).frequencies) > 1:
            is_automatic = not (task.method.is_the_papers or has_few_beams(self.state.data, task.method, None))
            steps.append(SpectralTerms(band, spectral, self._renewal, automatic=is_automatic))
        steps += [CarrierRenewal(self._renewal), *self._source_steps()]
        if finder and channel.mask is None:
            steps.append(OutsideSources(finder))
        if has_intensity and calibration.wanted:
            # SciPy's sparse matrices and optimisers are slow to load.
            from casapurify.steps.self_calibration.step import SelfCalibration

            self._self_calibration = SelfCalibration(calibration)
            steps.append(self._self_calibration)
        if finder:
            steps.append(PointRefinement(finder))
        if self._downweight and has_intensity and not calibration.wanted:
            steps.append(self._offsets)
        return steps

    def _source_steps(self) -> list[Step]:
        return [SourceFit()] if self.state.sky.others and self.state.task.method.niter != 0 else []

    def _make_finder(self) -> Finder | None:
        task, data = self.state.task, self.state.data
        if task.method.points and task.method.niter != 0:
            self._finder = Finder(
                data,
                physical_constraint(task.stokes, task.method.constraint),
                mask=self._channel.mask,
                few_beams=has_few_beams(data, task.method, None),
                tune=self._renewal.of_points,
            )
        return self._finder
