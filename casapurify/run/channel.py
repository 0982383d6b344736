"""Imaging one channel: from its visibilities to its model, residual, PSF and beam."""

import logging
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from casapurify.calibration import closure
from casapurify.calibration.effect import Effect
from casapurify.calibration.request import make_effects
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.ranks import Ranks
from casapurify.core.timing import Stopwatch
from casapurify.errors import ParameterError
from casapurify.imaging.method import Observer, Progress, Solution, Unobserved
from casapurify.imaging.path import STALLED
from casapurify.imaging.solve import Task
from casapurify.instrument.primary_beam import primary_beam
from casapurify.instrument.response import StationTerms, known_response
from casapurify.likelihood import bootstrap
from casapurify.likelihood.data_statistics import DataStatistics, gather_statistics
from casapurify.likelihood.likelihood import Chunks, Likelihood
from casapurify.likelihood.samples import sample_fit
from casapurify.likelihood.visibility_store import VisibilityStore
from casapurify.likelihood.weighted_images import WeightedImages
from casapurify.priors.detection import robust_deviation
from casapurify.products.beam import Beam, convolve, fit_beam
from casapurify.products.fit_samples import FitSamples
from casapurify.run import user_images
from casapurify.run.assessment import assess
from casapurify.run.checkpoint import Checkpoint, progress_record
from casapurify.run.job import Job

log = logging.getLogger(__name__)

# The beam is never divided out where it is weaker than this, whatever pblimit says.
_WEAKEST_BEAM = 1e-3


@dataclass(eq=False)
class ChannelImage:
    """Images are (Stokes, y, x), of the sky times the primary beam `pb`, which is NaN below its limit."""

    model: Array
    residual: Array
    psf: Array
    beam: Beam
    noise: Array  # of the residual image, for each Stokes plane
    apparent: Array  # the model as the data see it, but for the `stations`' own terms
    stations: StationTerms | None
    pb: Array | None
    reports: dict[str, dict[str, Any]]  # for each group of Stokes parameters
    errors: dict[str, Array] = field(default_factory=dict)
    calibration: dict[str, Any] = field(default_factory=dict)
    chi2: dict[str, float | None] | None = None
    samples: FitSamples | None = None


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
        solutions, reports = {}, {}
        for group, start in starts.items():
            before = replace(start)
            solutions[group] = self._solve(group, start)
            reports[group] = self._report(group, solutions[group], before)
        with watch.stage("products"):
            result = self._restore(solutions, reports)
        if job.errormaps:
            result.errors = self._bootstrap(result, reports)
        return result

    def _part(self, likelihood: Likelihood, group: str) -> Likelihood:
        return likelihood if group == self._job.stokes else likelihood.plane(self._job.stokes.index(group))

    def _resume(self, group: str) -> Progress:
        if self._job.restart and (saved := self._context.checkpoint.load(self._index, group, self._gain)):
            log.info("Stokes %s goes on from iteration %d", group, saved.iterations)
            return saved
        return Progress(self._start[[self._job.stokes.index(name) for name in group]].astype(np.float32))

    def _solve(self, group: str, start: Progress) -> Solution:
        job, store = self._job, self._store
        task = Task(group, job.method, self._support, self)
        if not (group[0] == "I" and job.calibration.wanted):
            return task.solve(self._part(self._likelihood, group), start)
        from casapurify.refinement.self_calibration import SelfCalibration  # SciPy is slow to load.

        def corrected() -> Likelihood:
            chunks = store.products()
            statistics = gather_statistics(chunks(), len(job.stokes), self._context.ranks)
            self._likelihood = replace(self._likelihood, chunks=chunks, statistics=statistics)
            return self._part(self._likelihood, group)

        self._effects = make_effects(store, job.calibration, self._context.ranks)
        store.corrections += self._effects
        calibration = SelfCalibration(store, self._effects, task, corrected)
        solution = calibration.run(start)
        unsettled = solution.converged and not calibration.settled
        return replace(solution, converged=False, stop=STALLED) if unsettled else solution

    def _report(self, group: str, solution: Solution, before: Progress) -> dict[str, Any]:
        likelihood, solved = self._part(self._likelihood, group), self._job.method.niter != 0
        return {
            **solution.report,
            "converged": solution.converged,
            "stop": solution.stop,
            "iterdone": solution.progress.iterations - before.iterations,
            "nmajordone": solution.progress.major_cycles - before.major_cycles + 1,
            "chi2_reduced": solution.fit.chi2 * likelihood.statistics.weight / likelihood.freedom,
            "sigma_scale": float(np.sqrt(solution.variance * likelihood.statistics.weight)),
            "complaint": assess(likelihood, solution, bool(self._job.masks)) if solved else None,
            "state": progress_record(solution.progress),
        }

    def _restore(self, solutions: dict[str, Solution], reports: dict[str, dict[str, Any]]) -> ChannelImage:
        job, likelihood = self._job, self._likelihood
        model = np.concatenate([solution.model for solution in solutions.values()])
        weighted = WeightedImages(likelihood, job.weighting)
        if weighted.is_natural:
            residual = np.concatenate([solution.fit.residual for solution in solutions.values()]).astype(np.float32)
            if job.joint:
                residual *= (likelihood.statistics.weight / likelihood.statistics.weights)[:, None, None]
        else:
            residual = weighted.residual(model)
        psf = weighted.psf(w_terms=job.method.niter == 0 or likelihood.w_phase > 1)
        beam = job.restoringbeam if isinstance(job.restoringbeam, Beam) else fit_beam(psf[0], likelihood.grid)
        scales = [report["sigma_scale"] * (job.method.niter != 0) for group, report in reports.items() for _ in group]
        noise = np.maximum([robust_deviation(plane) for plane in residual], scales * weighted.noise_per_unit_variance)
        apparent = likelihood.mueller.forward(model) if likelihood.mueller else model
        result = ChannelImage(model, residual, psf, beam, noise, apparent, likelihood.stations, self._pb, reports)
        for effect in self._effects:
            result.calibration.update(effect.record())
        if job.stokes[0] == "I" and model.any() and all(likelihood.ranks.collect(self._store.is_small)):
            pairs = ((chunk, likelihood.predict(chunk, model, job.stokes)) for chunk in self._store.corrected())
            sums = likelihood.ranks.total(closure.chi2_sums(pairs, polarized={"Q", "U"} <= set(job.stokes)))
            result.chi2 = {name: total / n if n else None for name, (total, n) in zip(closure.NAMES, sums, strict=True)}
        if job.diagnostics:
            result.samples = sample_fit(likelihood, model)
        return result

    def _bootstrap(self, result: ChannelImage, reports: dict[str, dict[str, Any]]) -> dict[str, Array]:
        job, grid = self._job, self._context.grid
        variance = float(np.mean([report["sigma_scale"] ** 2 for report in reports.values()]))

        def draw(seed: int) -> tuple[Array, Array]:
            log.info("Error maps: draw %d of %d", seed + 1, job.errormaps)
            likelihood = bootstrap.resampled(self._likelihood, result.model, variance, seed, self._store.in_memory)
            models = []
            for group in job.groups:
                part, task = self._part(likelihood, group), Task(group, job.method, self._support, Unobserved())
                # A fresh draw of noise breaks a fixed bound now and then, so let the bound follow it.
                models.append(
                    task.with_method(epsilon=None).solve(part, Progress(np.zeros(part.shape, np.float32))).model
                )
            model = np.concatenate(models)
            return model, convolve(model, result.beam, grid) + WeightedImages(likelihood, job.weighting).residual(model)

        restored = convolve(result.model, result.beam, grid) + result.residual
        return bootstrap.scatter(draw, job.errormaps, restored, job.stokes)
