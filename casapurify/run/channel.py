"""Imaging one channel: from its visibilities to its model, residual, PSF and beam."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from casapurify.calibration import closure
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.ranks import Ranks
from casapurify.core.timing import Stopwatch
from casapurify.errors import ParameterError
from casapurify.imaging.method import Observer, Progress, Solution
from casapurify.instrument.primary_beam import OWN, aimed, dish_diameter, is_model, sampled, station_dishes
from casapurify.instrument.response import known_response
from casapurify.likelihood import bootstrap
from casapurify.likelihood.data_statistics import DataStatistics
from casapurify.likelihood.likelihood import Chunks, Likelihood
from casapurify.likelihood.samples import sample_fit
from casapurify.likelihood.visibility_store import VisibilityStore
from casapurify.likelihood.weighted_images import WeightedImages
from casapurify.priors.detection import robust_deviation
from casapurify.products.beam import Beam, fit_beam
from casapurify.refinement.outlier_weights import outlier_record
from casapurify.run.checkpoint import Checkpoint
from casapurify.run.group_solver import GroupSolver
from casapurify.run.job import Job
from casapurify.run.results import ChannelImage, Outcome
from casapurify.run.user_images import UserImages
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
    images: UserImages


class ChannelImager:
    def __init__(
        self, context: Context, index: int, store: VisibilityStore, chunks: Chunks, statistics: DataStatistics
    ) -> None:
        self._context, self._job, self._index, self._store = context, context.job, index, store
        job, grid, observation = context.job, context.grid, store.observation
        known = known_response(job.mueller, job.stokes, grid, context.correlations, observation.station_names)
        likelihood = Likelihood(
            grid, chunks, statistics, context.watch, context.ranks, job.nthreads, *known, in_memory=store.in_memory
        )
        self._pb, mask, support = None, None, grid.east**2 + grid.north**2 < 1
        self._pattern = self._primary_beam(statistics.frequency)
        if job.pb:
            self._pb = self._pattern
            support &= np.isfinite(self._pb)
        if job.masks:
            mask = context.images.mask(job.masks, statistics.frequency, index if job.channels else None)
            support &= mask
        # A cube's mask may leave out whole channels.
        if not support.any() and not (job.channels and mask is not None and not mask.any()):
            raise ParameterError("The mask and pblimit leave no pixel to image. Check the mask's coordinates.")
        self._support = None if support.all() else support
        self._solver = GroupSolver(store, likelihood, job.method, mask, self._support, job.calibration, job.downweight)
        self._start = self._seen(context.images.start(job.startmodels, job.stokes, statistics.frequency))

    def _primary_beam(self, frequency: float) -> Array:
        job, grid, observation = self._job, self._context.grid, self._store.observation
        if job.pb and not is_model(job.pb):
            pattern = sampled(self._context.images.image(Path(job.pb).expanduser()), grid, observation.centre).power(
                grid.places, frequency
            )
        elif job.pb or dish_diameter(observation):
            dishes = station_dishes(job.pb or OWN, observation)
            dish = max(dishes, key=dishes.count)
            pattern = aimed(dish, dish, observation.pointing, observation.centre).power(grid.places, frequency)
        else:
            pattern = np.ones(grid.shape)
        return np.where(pattern >= max(abs(job.pblimit), _WEAKEST_BEAM), pattern, np.nan).astype(np.float32)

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
            solutions[group], outcomes[group] = self._solver.solve(group, start, self)
        with watch.stage("products"):
            result = self._restore(solutions, outcomes)
        if job.errormaps:
            result.errors = self._bootstrap(result, outcomes)
        return result

    def _seen(self, sky: Sky) -> Sky:
        """Through the primary beam, and with no points unless the method has them."""
        grid = self._context.grid
        if not self._job.method.points:
            sky = Sky.of_pixels(sky.on_pixels(grid))
        return sky if self._pb is None else sky.times(self._pb, grid)

    def _planes(self, sky: Sky, group: str) -> Sky:
        return sky.planes([self._job.stokes.index(name) for name in group])

    def _resume(self, group: str) -> Progress:
        if self._job.restart and (saved := self._context.checkpoint.load(self._index, group, self._seen)):
            log.info("Stokes %s goes on from iteration %d", group, saved.iterations)
            if not self._job.method.points:
                saved.sky = Sky.of_pixels(saved.sky.on_pixels(self._context.grid))
            return saved
        return Progress(self._planes(self._start, group))

    def _restore(self, solutions: dict[str, Solution], outcomes: dict[str, Outcome]) -> ChannelImage:
        job, likelihood = self._job, self._solver.likelihood
        sky = Sky.stacked([solution.sky for solution in solutions.values()])
        weighted = WeightedImages(likelihood, job.weighting)
        if weighted.is_natural:
            residual = np.concatenate([solution.fit.residual for solution in solutions.values()]).astype(np.float32)
            if job.joint:
                residual *= (likelihood.statistics.weight / likelihood.statistics.weights)[:, None, None]
        else:
            residual = weighted.residual(sky)
        psf = weighted.psf(w_terms=job.method.niter == 0 or likelihood.w_phase > 1)
        beam = (
            job.restoringbeam
            if isinstance(job.restoringbeam, Beam)
            else fit_beam(psf[0], likelihood.grid, job.psfcutoff)
        )
        scales = [own.sigma_scale * (job.method.niter != 0) for group, own in outcomes.items() for _ in group]
        noise = np.maximum([robust_deviation(plane) for plane in residual], scales * weighted.noise_per_unit_variance)
        result = ChannelImage(
            sky,
            residual,
            psf,
            beam,
            noise,
            likelihood.mueller,
            likelihood.stations,
            self._pb,
            self._support,
            outcomes,
            self._pattern,
            weighted.weights,
        )
        result.outliers = outlier_record(self._store, likelihood.ranks)
        for effect in self._solver.effects:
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
            likelihood = bootstrap.resampled(self._solver.likelihood, result.sky, variance, seed)
            sky = Sky.stacked(
                [self._solver.solve_again(group, likelihood, self._planes(result.sky, group)) for group in job.groups]
            )
            residual = WeightedImages(likelihood, job.weighting).residual(sky)
            return sky.on_pixels(grid), sky.under(result.beam, grid) + residual

        restored = result.sky.under(result.beam, grid) + result.residual
        return bootstrap.scatter(draw, job.errormaps, restored, job.stokes)
