"""Imaging one channel: from its visibilities to its model, residual, PSF and beam."""

import logging
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from casapurify.calibration import closure
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.ranks import Ranks
from casapurify.core.timing import Stopwatch
from casapurify.errors import ParameterError
from casapurify.imaging import error_maps, scene
from casapurify.imaging.assessment import assess
from casapurify.imaging.census import Census, take_census
from casapurify.imaging.checkpoint import Checkpoint, progress_record
from casapurify.imaging.detection import robust_deviation
from casapurify.imaging.display import Display
from casapurify.imaging.instrument import StationTerms, known_response
from casapurify.imaging.job import Job
from casapurify.imaging.likelihood import Chunks, Likelihood
from casapurify.imaging.method import Observer, Progress, Solution, Unobserved
from casapurify.imaging.path import STALLED
from casapurify.imaging.samples import sample_fit
from casapurify.imaging.solve import Task
from casapurify.imaging.supply import Supply
from casapurify.products.beam import Beam, convolve, fit_beam
from casapurify.products.fit_samples import FitSamples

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
    def __init__(self, context: Context, index: int, supply: Supply, chunks: Chunks, census: Census) -> None:
        self._context, self._job, self._index, self._supply = context, context.job, index, supply
        job, grid, observation = context.job, context.grid, supply.observation
        known = known_response(job.mueller, job.stokes, grid, context.correlations, observation.station_names)
        self._likelihood = Likelihood(grid, chunks, census, context.watch, context.ranks, job.nthreads, *known)
        self._pb, support = None, grid.east**2 + grid.north**2 < 1
        if job.pb:
            pattern = scene.primary_beam(job.pb, grid, observation, census.frequency)
            self._pb = np.where(pattern >= max(abs(job.pblimit), _WEAKEST_BEAM), pattern, np.nan).astype(np.float32)
            support &= np.isfinite(self._pb)
        if job.masks:
            support &= scene.read_mask(job.masks, grid, observation, census.frequency)
        if not support.any():
            raise ParameterError("The mask and pblimit leave no pixel to image. Check the mask's coordinates.")
        self._support = None if support.all() else support
        self._gain = 1.0 if self._pb is None else np.nan_to_num(self._pb)
        self._start = scene.read_start(job.startmodels, job.stokes, grid, observation, census.frequency) * self._gain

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
        job, supply = self._job, self._supply
        task = Task(group, job.method, self._support, self)
        if not (group[0] == "I" and (job.calibration.leakage or job.calibration.selfcal)):
            return task.solve(self._part(self._likelihood, group), start)
        from casapurify.imaging.selfcal import SelfCalibration, make_effects  # SciPy is slow to load.

        def corrected() -> Likelihood:
            chunks = supply.products()
            census = take_census(chunks(), len(job.stokes), self._context.ranks)
            self._likelihood = replace(self._likelihood, chunks=chunks, census=census)
            return self._part(self._likelihood, group)

        supply.effects = make_effects(supply, job.calibration, self._context.ranks)
        calibration = SelfCalibration(supply, task, corrected, job.stokes, job.joint)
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
            "chi2_reduced": solution.fit.chi2 * likelihood.census.weight / likelihood.freedom,
            "sigma_scale": float(np.sqrt(solution.variance * likelihood.census.weight)),
            "complaint": assess(likelihood, solution, bool(self._job.masks)) if solved else None,
            "state": progress_record(solution.progress),
        }

    def _restore(self, solutions: dict[str, Solution], reports: dict[str, dict[str, Any]]) -> ChannelImage:
        job, likelihood = self._job, self._likelihood
        model = np.concatenate([solution.model for solution in solutions.values()])
        display = Display(likelihood, job.weighting)
        if display.is_natural:
            residual = np.concatenate([solution.fit.residual for solution in solutions.values()]).astype(np.float32)
            if job.joint:
                residual *= (likelihood.census.weight / likelihood.census.weights)[:, None, None]
        else:
            residual = display.residual(model)
        psf = display.psf(w_terms=job.method.niter == 0 or likelihood.w_phase > 1)
        beam = job.restoringbeam if isinstance(job.restoringbeam, Beam) else fit_beam(psf[0], likelihood.grid)
        scales = [report["sigma_scale"] * (job.method.niter != 0) for group, report in reports.items() for _ in group]
        noise = np.maximum([robust_deviation(plane) for plane in residual], scales * display.noise_per_unit_variance)
        apparent = likelihood.mueller.forward(model) if likelihood.mueller else model
        result = ChannelImage(model, residual, psf, beam, noise, apparent, likelihood.stations, self._pb, reports)
        for effect in self._supply.effects:
            result.calibration.update(effect.record())
        if job.stokes[0] == "I" and model.any() and all(likelihood.ranks.collect(self._supply.is_small)):
            pairs = ((chunk, likelihood.predict(chunk, model, job.stokes)) for chunk in self._supply.corrected())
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
            likelihood = error_maps.resampled(self._likelihood, result.model, variance, seed, self._supply.in_memory)
            models = []
            for group in job.groups:
                part, task = self._part(likelihood, group), Task(group, job.method, self._support, Unobserved())
                # A fresh draw of noise breaks a fixed bound now and then, so let the bound follow it.
                models.append(
                    task.with_method(epsilon=None).solve(part, Progress(np.zeros(part.shape, np.float32))).model
                )
            model = np.concatenate(models)
            return model, convolve(model, result.beam, grid) + Display(likelihood, job.weighting).residual(model)

        restored = convolve(result.model, result.beam, grid) + result.residual
        return error_maps.scatter(draw, job.errormaps, restored, job.stokes)
