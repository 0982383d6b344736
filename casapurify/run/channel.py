"""Imaging one channel: from its visibilities to its model, residual, PSF and beam."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from casapurify.calibration import closure
from casapurify.calibration.effect import Effect
from casapurify.calibration.request import make_effects
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.ranks import Ranks
from casapurify.core.timing import Stopwatch
from casapurify.errors import ParameterError
from casapurify.imaging.major_cycle import Step, run_major_cycle
from casapurify.imaging.method import Observer, Progress, Solution, Unobserved
from casapurify.imaging.solve import Task
from casapurify.instrument.primary_beam import primary_beam
from casapurify.instrument.response import known_response
from casapurify.likelihood import bootstrap
from casapurify.likelihood.data_statistics import DataStatistics, gather_statistics
from casapurify.likelihood.likelihood import Chunks, Likelihood
from casapurify.likelihood.samples import sample_fit
from casapurify.likelihood.visibility_store import VisibilityStore
from casapurify.likelihood.weighted_images import WeightedImages
from casapurify.priors.detection import robust_deviation
from casapurify.products.beam import Beam, fit_beam
from casapurify.run import user_images
from casapurify.run.assessment import assess
from casapurify.run.checkpoint import Checkpoint, progress_record
from casapurify.run.job import Job
from casapurify.run.results import ChannelImage, Outcome
from casapurify.sky.model import Sky

log = logging.getLogger(__name__)

# The beam is never divided out where it is weaker than this, whatever pblimit says.
_WEAKEST_BEAM = 1e-3


@dataclass(frozen=True, eq=False)
class Context:
    """What the channels of a job share. `ranks` are those that share one channel's data."""

    job: Job
    grid: Grid
    ranks: Ranks
    watch: Stopwatch
    checkpoint: Checkpoint
    observer: Observer
    correlations: set[str]


class ChannelImager:
    def __init__(
        self, context: Context, index: int, store: VisibilityStore, chunks: Chunks, statistics: DataStatistics
    ) -> None:
        self._context, self._job, self._index, self._store = context, context.job, index, store
        self._effects: list[Effect] = []
        job, grid, observation = context.job, context.grid, store.observation
        known = known_response(job.mueller, job.stokes, grid, context.correlations, observation.station_names)
        self._likelihood = Likelihood(grid, chunks, statistics, context.watch, context.ranks, job.nthreads, *known)
        self._pb, support = None, grid.east**2 + grid.north**2 < 1
        if job.pb:
            pattern = primary_beam(job.pb, grid, observation, statistics.frequency)
            self._pb = np.where(pattern >= max(abs(job.pblimit), _WEAKEST_BEAM), pattern, np.nan).astype(np.float32)
            support &= np.isfinite(self._pb)
        if job.masks:
            support &= user_images.read_mask(job.masks, grid, observation, statistics.frequency)
        if not support.any():
            raise ParameterError("The mask and pblimit leave no pixel to image. Check the mask's coordinates.")
        self._support = None if support.all() else support
        self._gain = 1.0 if self._pb is None else np.nan_to_num(self._pb)
        self._start = (
            user_images.read_start(job.startmodels, job.stokes, grid, observation, statistics.frequency) * self._gain
        )

    def stepped(self, iterations: int) -> None:
        self._context.observer.stepped(iterations)

    def finished_round(self, stokes: str, progress: Progress) -> None:
        self._context.observer.finished_round(stokes, progress)
        if self._context.ranks.is_root:
            self._context.checkpoint.offer(self._index, stokes, progress)

    def image(self) -> ChannelImage:
        job, watch = self._job, self._context.watch
        starts = {group: self._resume(group) for group in job.groups}
        solutions, outcomes = {}, {}
        for group, start in starts.items():
            before = replace(start)
            solutions[group] = self._solve(group, start)
            outcomes[group] = self._outcome(group, solutions[group], before)
        with watch.stage("products"):
            result = self._restore(solutions, outcomes)
        if job.errormaps:
            result.errors = self._bootstrap(result, outcomes)
        return result

    def _part(self, likelihood: Likelihood, group: str) -> Likelihood:
        return likelihood if group == self._job.stokes else likelihood.plane(self._job.stokes.index(group))

    def _resume(self, group: str) -> Progress:
        if self._job.restart and (saved := self._context.checkpoint.load(self._index, group, self._gain)):
            log.info("Stokes %s goes on from iteration %d", group, saved.iterations)
            return saved
        return Progress(Sky(self._start.astype(np.float32)).planes([self._job.stokes.index(name) for name in group]))

    def _solve(self, group: str, start: Progress) -> Solution:
        task = Task(group, self._job.method, self._support, self)
        return run_major_cycle(task, self._part(self._likelihood, group), start, self._steps(task))

    def _steps(self, task: Task) -> list[Step]:
        steps: list[Step] = []
        if task.stokes[0] == "I" and self._job.calibration.wanted:
            from casapurify.refinement.self_calibration import SelfCalibration  # SciPy is slow to load.

            self._effects = make_effects(self._store, self._job.calibration, self._context.ranks)
            self._store.corrections += self._effects
            steps.append(SelfCalibration(self._store, self._effects, task, lambda: self._corrected(task.stokes)))
        return steps

    def _corrected(self, group: str) -> Likelihood:
        """The data term with the store's corrections as they now stand."""
        chunks = self._store.products()
        statistics = gather_statistics(chunks(), len(self._job.stokes), self._context.ranks)
        self._likelihood = replace(self._likelihood, chunks=chunks, statistics=statistics)
        return self._part(self._likelihood, group)

    def _outcome(self, group: str, solution: Solution, before: Progress) -> Outcome:
        likelihood, solved = self._part(self._likelihood, group), self._job.method.niter != 0
        return Outcome(
            solution.report,
            solution.converged,
            solution.stop,
            iterdone=solution.progress.iterations - before.iterations,
            nmajordone=solution.progress.major_cycles - before.major_cycles + 1,
            chi2_reduced=solution.fit.chi2 * likelihood.statistics.weight / likelihood.freedom,
            sigma_scale=float(np.sqrt(solution.variance * likelihood.statistics.weight)),
            complaint=assess(likelihood, solution, bool(self._job.masks)) if solved else None,
            state=progress_record(solution.progress),
        )

    def _restore(self, solutions: dict[str, Solution], outcomes: dict[str, Outcome]) -> ChannelImage:
        job, likelihood = self._job, self._likelihood
        sky = Sky.stacked([solution.sky for solution in solutions.values()])
        weighted = WeightedImages(likelihood, job.weighting)
        if weighted.is_natural:
            residual = np.concatenate([solution.fit.residual for solution in solutions.values()]).astype(np.float32)
            if job.joint:
                residual *= (likelihood.statistics.weight / likelihood.statistics.weights)[:, None, None]
        else:
            residual = weighted.residual(sky.pixels)
        psf = weighted.psf(w_terms=job.method.niter == 0 or likelihood.w_phase > 1)
        beam = job.restoringbeam if isinstance(job.restoringbeam, Beam) else fit_beam(psf[0], likelihood.grid)
        scales = [own.sigma_scale * (job.method.niter != 0) for group, own in outcomes.items() for _ in group]
        noise = np.maximum([robust_deviation(plane) for plane in residual], scales * weighted.noise_per_unit_variance)
        result = ChannelImage(
            sky, residual, psf, beam, noise, likelihood.mueller, likelihood.stations, self._pb, outcomes
        )
        for effect in self._effects:
            result.calibration.update(effect.record())
        if job.stokes[0] == "I" and not sky.is_empty and all(likelihood.ranks.collect(self._store.is_small)):
            pairs = ((chunk, likelihood.predict(chunk, sky, job.stokes)) for chunk in self._store.corrected())
            sums = likelihood.ranks.total(closure.chi2_sums(pairs, polarized={"Q", "U"} <= set(job.stokes)))
            result.chi2 = {name: total / n if n else None for name, (total, n) in zip(closure.NAMES, sums, strict=True)}
        if job.diagnostics:
            result.samples = sample_fit(likelihood, sky)
        return result

    def _bootstrap(self, result: ChannelImage, outcomes: dict[str, Outcome]) -> dict[str, Array]:
        job, grid = self._job, self._context.grid
        variance = float(np.mean([own.sigma_scale**2 for own in outcomes.values()]))

        def draw(seed: int) -> tuple[Array, Array]:
            log.info("Error maps: draw %d of %d", seed + 1, job.errormaps)
            likelihood = bootstrap.resampled(self._likelihood, result.sky, variance, seed, self._store.in_memory)
            skies = []
            for group in job.groups:
                # A fresh draw of noise breaks a fixed bound now and then, so let the bound follow it.
                task = Task(group, job.method, self._support, Unobserved()).with_method(epsilon=None)
                part = self._part(likelihood, group)
                skies.append(task.solve(part, Progress(Sky.empty(part.shape))).sky)
            sky = Sky.stacked(skies)
            residual = WeightedImages(likelihood, job.weighting).residual(sky.pixels)
            return sky.on_pixels(grid), sky.under(result.beam, grid) + residual

        restored = result.sky.under(result.beam, grid) + result.residual
        return bootstrap.scatter(draw, job.errormaps, restored, job.stokes)
