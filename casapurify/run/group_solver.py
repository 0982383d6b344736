"""Solving for one group of Stokes parameters of one channel, with the steps that the job asks for."""

import logging
import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from casapurify.backends.wgridder import WGridder
from casapurify.calibration.request import Calibration
from casapurify.imaging.choice import has_few_beams
from casapurify.imaging.emptiness import empty_solution
from casapurify.imaging.major_cycle import run_major_cycle
from casapurify.imaging.method import Method, Task
from casapurify.imaging.progress import Observer, Progress, Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import StartAfresh, Step
from casapurify.model.flux_error import FluxError, flux_errors
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.points.finder import Finder
from casapurify.points.uncertainty import Measured
from casapurify.priors.regulariser import physical_constraint
from casapurify.run.calibration_steps import CalibrationSteps
from casapurify.run.checkpoint import progress_record
from casapurify.run.context import Channel
from casapurify.run.results import Outcome, Solved
from casapurify.run.verdict.case import Case
from casapurify.run.verdict.evidence import Evidence, gather_evidence
from casapurify.run.verdict.judge import judge
from casapurify.sky.sky import Sky
from casapurify.spectra.measurements import measured_at
from casapurify.spectra.renewal import Renewal
from casapurify.spectra.smoothing import beam_width
from casapurify.steps.averaged_samples import AveragingCorrection
from casapurify.steps.carriers import CarrierRenewal
from casapurify.steps.faraday_depths import FaradayDepths
from casapurify.steps.outlier_weights import OutlierWeights
from casapurify.steps.outside import OutsideSources
from casapurify.steps.points import PointRefinement
from casapurify.steps.pruning import Pruning
from casapurify.steps.smearing import SmearingChoice
from casapurify.steps.smearing_loss import smearing_loss
from casapurify.steps.sources import SourceFit
from casapurify.steps.spectral_terms import SpectralTerms
from casapurify.steps.station_offsets import StationOffsets

if TYPE_CHECKING:
    from casapurify.steps.directions.step import DirectionalEffects

log = logging.getLogger(__name__)

# The share of the residual's noise that maps of the spectral index and of the RM scatter to other scales.
_INDEX_LEAK = 0.1
_ROTATION_LEAK = 0.5


class GroupSolver:
    """The major cycle of one group, from some `start`. `method` and `downweight` are the job's, but for error maps."""

    def __init__(self, channel: Channel, group: str, start: Progress, method: Method, downweight: bool) -> None:
        self._channel = channel
        self._downweight = downweight
        self._before = replace(start)
        self._calibration = CalibrationSteps(channel.job.calibration) if group[0] == "I" else None
        self._directions: DirectionalEffects | None = None
        self.solved = Solved()
        self._set_up(Task(group, method, channel.solved), start)

    def _set_up(self, task: Task, start: Progress) -> None:
        channel = self._channel
        data = channel.data_term(task.stokes)
        if start.smearing and data.equation.smearing:
            data = data.with_equation(smearing=data.equation.smearing.knowing(start.smearing))
        if task.method.niter == 0:
            # Its only pass is also its last, and may show the whole sky.
            data = data.with_gridder(WGridder()).changed(residual_error=0.0)
        self.state = State(task, channel.store, data, start)
        spectral = channel.context.spectral
        self._renewal = Renewal(spectral.limits if spectral else None)
        self._finder: Finder | None = None
        self._offsets = StationOffsets()
        self._left_off: list[str] = []

    @property
    def channel(self) -> Channel:
        """With the weights and the Jones terms that have been found, for the next group."""
        found = self.state.data.equation
        equation = replace(self._channel.equation, chain=found.chain, smearing=found.smearing)
        effects = self._directions.effects if self._directions else self._channel.effects
        return replace(self._channel, store=self.state.store, equation=equation, effects=effects)

    def solve(self, observer: Observer) -> Solution:
        job, method = self._channel.job, self.state.task.method
        may_be_empty = job.channels and job.deconvolves and not (job.calibration.wanted or method.is_the_papers)
        if may_be_empty and (empty := empty_solution(self.state)):
            return empty
        solution = self._run(observer)
        if self._calibration:
            self.solved = self._calibration.solved(self.state)
        if self._directions:
            self.solved = self.solved.with_directions(self._directions.solved, self._directions.remarks)
        if count := len(solution.sky.points):
            noun = "point" if count == 1 else "points"
            log.info("Stokes %s: the model has %d %s besides its pixels", self.state.task.stokes, count, noun)
        return solution

    def _run(self, observer: Observer) -> Solution:
        task = self.state.task
        while True:
            try:
                return run_major_cycle(self.state, self._steps(), observer)
            except StartAfresh:
                log.info("Starting the image afresh", extra={"is_progress": True})
                progress, left = self.state.progress, self.state.iterations_left
                counts = {name: getattr(progress, name) for name in ("iterations", "major_cycles", "history")}
                niter = None if task.method.niter is None else max(int(left), 1)
                self._set_up(task.with_method(niter=niter), replace(self._before, **counts))

    def solve_for_sky_alone(self) -> Solution:
        """With the data's weights, their calibration and the number of spectral terms as they are."""
        steps: list[Step] = [CarrierRenewal(self._renewal), *self._source_steps()]
        if finder := self._make_finder():
            steps.append(PointRefinement(finder))
        return run_major_cycle(self.state, steps, Observer())

    def outcome(self, solution: Solution) -> Outcome:
        state, channel = self.state, replace(self._channel, effects=self.channel.effects)
        data, sky, progress = state.data, solution.sky, state.progress
        width = beam_width(data)
        shown = None if channel.pb is None else np.isfinite(channel.pb)
        evidence = gather_evidence(state, solution, shown=shown, beam_width=width)
        errors = self._flux_errors(solution, evidence, width)
        verdict, is_noise_like = judge(
            Case(channel=channel, state=state, solution=solution, evidence=evidence, flux=errors[0], beam_width=width)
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
            verdict=verdict,
            is_noise_like=is_noise_like,
            smearing=smearing_loss(data, sky.image[0], float(evidence.sigmas[0]), width),
            left_off=self._left_off,
            reweighting=self._offsets.finding,
            over_thermal=evidence.rms.tolist(),
            flux_errors=[flux.error for flux in errors],
            sources=sources,
            columns=columns,
            state=progress_record(progress),
        )

    def _flux_errors(self, solution: Solution, evidence: Evidence, width: float) -> list[FluxError]:
        data = self.state.data
        scales = data.statistics.weight / data.statistics.weights
        spectra = self.state.sky.spectra
        rotates = np.array(
            [bool(spectra and spectra.band.rotating) and name in "QU" for name in self.state.task.stokes]
        )
        return flux_errors(
            data,
            self.state.sky.at(self._channel.frequency).on_pixels(data.grid),
            solution.fit.residual[: len(scales)] * scales[:, None, None],
            noise=evidence.sigmas * np.maximum(evidence.rms, 1),
            leaks=np.where(rotates, _ROTATION_LEAK, _INDEX_LEAK if spectra else 0.0),
            pb=self._channel.pb,
            beam_width=width,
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
            terms = SpectralTerms(band, spectral, self._renewal, obstacle=self._obstacle_to_spectra())
            steps += [FaradayDepths(self._renewal, finder, early_look=calibration.wanted), terms]
            self._left_off += terms.left_off if task.method.niter != 0 else []
        steps += [CarrierRenewal(self._renewal), *self._source_steps()]
        if finder and channel.mask is None:
            steps.append(OutsideSources(finder, self._solve_wider, early_look=bool(calibration.by_direction)))
        if self._calibration:
            steps += self._calibration.steps(self.state)
        points = PointRefinement(finder) if finder else None
        steps += [step for step in (points, self._direction_step(points)) if step]
        if channel.store.averaged:
            steps.append(AveragingCorrection())
        if finder:
            steps.append(SmearingChoice(finder, given_points=len(self.state.sky.points) > 0))
        if self._downweight and has_intensity and not calibration.wanted:
            steps.append(self._offsets)
        if task.method.reweights is None and not calibration.by_intervals(few_beams=False).wanted:
            steps.append(Pruning())
        return steps

    def _direction_step(self, points: PointRefinement | None) -> Step | None:
        """It keeps what it has found through a fresh start."""
        channel, job = self._channel, self._channel.job
        choices = job.calibration if self._calibration else Calibration()
        if choices.selfcal == "auto" and has_few_beams(self.state.data, self.state.task.method, None):
            choices = Calibration()
        may_have_hands = job.may_have_hands and bool(channel.effects.beams) and not channel.store.averaged
        if self._directions is None and (channel.effects or choices.by_direction or may_have_hands):
            # SciPy's linear algebra and optimisers are slow to load.
            from casapurify.steps.directions.step import DirectionalEffects

            signal = self._calibration.signal if self._calibration else None
            self._directions = DirectionalEffects(channel.effects, choices, signal, may_have_hands)
        if self._directions:
            self._directions.points = points
        return self._directions

    def _obstacle_to_spectra(self) -> str:
        method = self.state.task.method
        if method.is_the_papers:
            return "epsilon, blocks and solver='rpd' pose the papers' problem"
        return "the field is only a few beams wide" if has_few_beams(self.state.data, method, None) else ""

    def _solve_wider(self, data: VisibilityTerm, start: Sky) -> Sky:
        method = replace(self.state.task.method, niter=None, normal="toeplitz")
        grid = data.grid
        on_sky = grid.east**2 + grid.north**2 < 1
        task = Task(self.state.task.stokes, method, None if on_sky.all() else on_sky)
        spectral = self._channel.context.spectral
        renewal = Renewal(spectral.limits if spectral else None)
        physical = physical_constraint(task.stokes, method.constraint)
        finder = Finder(data, physical, mask=None, few_beams=False, tune=renewal.of_points)
        state = State(task, self.state.store, data, Progress(start))
        steps = [FaradayDepths(renewal, finder), CarrierRenewal(renewal), PointRefinement(finder)]
        return run_major_cycle(state, steps, Observer()).sky

    def _source_steps(self) -> list[Step]:
        return [SourceFit()] if self.state.sky.sources and self.state.task.method.niter != 0 else []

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
