"""Imaging one channel: from its visibilities to its model, residual, PSF and beam."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from casapurify.calibration import closure
from casapurify.core.arrays import Array
from casapurify.core.beam import Beam, fit_beam
from casapurify.core.grid import Grid
from casapurify.core.packed_image import PackedImage
from casapurify.core.ranks import Ranks
from casapurify.core.scratch import release_scratch
from casapurify.core.tile import Tile
from casapurify.core.timing import Stopwatch
from casapurify.data.views import Views
from casapurify.errors import ParameterError
from casapurify.imaging.method import Observer, Progress, Solution
from casapurify.instrument.response import known_response
from casapurify.likelihood import bootstrap
from casapurify.likelihood.data_statistics import DataStatistics
from casapurify.likelihood.likelihood import Chunks, Likelihood
from casapurify.likelihood.samples import sample_fit
from casapurify.likelihood.tiling import Retiling, on_tiles
from casapurify.likelihood.visibility_store import VisibilityStore
from casapurify.likelihood.weighted_images import WeightedImages
from casapurify.priors.detection import robust_deviation
from casapurify.priors.regulariser import physical_constraint
from casapurify.run.beam_choice import BeamChoice, single_dish_data
from casapurify.run.checkpoint import Checkpoint
from casapurify.run.group_solver import GroupSolver
from casapurify.run.job import Job
from casapurify.run.results import ChannelImage, Outcome
from casapurify.run.spectral_images import spectral_images
from casapurify.run.start_model import read_start
from casapurify.run.user_images import UserImages
from casapurify.sky.canvas import Canvas
from casapurify.sky.model import Sky, Stack
from casapurify.spectra.measurements import residual_term
from casapurify.steps.outlier_weights import outlier_record
from casapurify.steps.spectral_terms import SpectralChoice

log = logging.getLogger(__name__)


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
    views: Views
    spectral: SpectralChoice | None  # None for a cube


class ChannelImager:
    def __init__(
        self, context: Context, index: int, store: VisibilityStore, chunks: Chunks, statistics: DataStatistics
    ) -> None:
        self._context, self._job, self._index, self._store = context, context.job, index, store
        job, grid, observation = context.job, context.grid, store.observation
        known = known_response(job.mueller, job.stokes, grid, context.correlations, observation.station_names)
        choice = BeamChoice(job.pb, job.pblimit, context.views, statistics, grid, observation)
        beams, self._own_beam = choice.beams(context.images) if job.pb else None, choice.own_pattern
        likelihood = Likelihood(
            grid, chunks, statistics, context.watch, context.ranks, job.nthreads, *known, in_memory=store.in_memory,
            beams=beams,
        )  # fmt: skip
        self._pb, mask = choice.pattern(beams) if beams else None, None
        support = grid.east**2 < 1 - grid.north**2
        if self._pb is not None:
            support &= np.isfinite(self._pb)
        extra = (
            [single_dish_data(job.sdimage, beams, support, statistics, observation, context.images)]
            if beams and job.sdimage
            else []
        )
        if job.masks:
            mask = context.images.mask(job.masks, statistics.frequency, index if job.channels else None)
            support &= mask
        # A cube's mask may leave out whole channels.
        if not support.any() and not (job.channels and mask is not None and not mask.any()):
            raise ParameterError("The mask and pblimit leave no pixel to image. Check the mask's coordinates.")
        self._support = None if support.all() else support
        # Calibration works on whole images.
        likelihood = likelihood if job.calibration.wanted else on_tiles(likelihood)[0]
        self._canvas = Canvas(grid, likelihood.tile)
        self._solver = GroupSolver(
            store, likelihood, job.method, mask, self._support, job.calibration, job.downweight, context.spectral, extra
        )
        self._frequency = context.spectral.frequency if context.spectral else statistics.frequency

    def stepped(self, iterations: int) -> None:
        self._context.observer.stepped(iterations)

    def finished_round(self, stokes: str, progress: Progress, tile: Tile) -> None:
        self._context.observer.finished_round(stokes, progress, tile)
        pixels = PackedImage.gathered(progress.pixels, tile) if tile.is_part else progress.pixels
        if self._context.ranks.team.is_root:
            self._context.checkpoint.offer(self._index, stokes, progress, pixels)

    def image(self) -> ChannelImage:
        job, watch = self._job, self._context.watch
        starts, there = {}, Retiling(Tile(self._context.grid.shape), self._canvas.tile)
        for group in job.groups:
            start = starts[group] = self._resume(group)
            start.sky = there.sky(start.sky)
        solutions, outcomes = {}, {}
        for group, start in starts.items():
            solutions[group], outcomes[group] = self._solver.solve(group, start, self)
        self._solver.likelihood.remainder.clear()
        with watch.stage("products"):
            result = self._restore(solutions, outcomes)
        release_scratch()
        if job.errormaps:
            result.errors = self._bootstrap(result, outcomes)
        return result

    def _seen(self, sky: Sky) -> Sky:
        """Through the primary beam, and with no points unless the method has them."""
        grid = self._context.grid
        return self._as_the_method_has_it(sky if self._pb is None else sky.times(self._pb, grid))

    def _as_the_method_has_it(self, sky: Sky) -> Sky:
        if self._job.method.points or not len(sky.points):
            return sky
        if sky.spectra:
            maps = (self._context.grid.sampled(own, sky.points.places) for own in (sky.spectra.alpha, sky.spectra.rm))
            sky = sky.under_spectra(sky.spectra, np.column_stack(list(maps)))
        return replace(Sky.of_pixels(sky.on_pixels(self._context.grid)), spectra=sky.spectra)

    def _resume(self, group: str) -> Progress:
        context, job = self._context, self._job
        if job.restart and (saved := context.checkpoint.load(self._index, group, self._seen)):
            log.info("Stokes %s goes on from iteration %d", group, saved.iterations)
            return replace(saved, sky=self._as_the_method_has_it(saved.sky))
        wide = bool(context.spectral and not job.method.is_the_papers)
        return Progress(
            self._seen(read_start(context.images, job.startmodels, self._solver.band(group), self._frequency, wide))
        )

    def _at_reference(self, skies: dict[str, Sky]) -> Sky:
        """The constraint holds for the band as a whole, and so only very nearly at any one frequency."""
        flat = []
        for group, sky in skies.items():
            own = sky.with_maps_on(self._canvas.tile.window).at(self._frequency)
            physical = physical_constraint(group, self._job.method.constraint)()
            if sky.spectra:
                fluxes = physical.prox(np.ascontiguousarray(own.points.fluxes[:, None]), 1.0)[:, 0]
                own = Sky(physical.prox(own.pixels, 1.0), own.points.with_fluxes(fluxes))
            flat.append(own)
        return Sky.stacked(flat)

    def _residuals(
        self, weighted: WeightedImages, skies: dict[str, Sky], solutions: dict[str, Solution]
    ) -> dict[str, Array]:
        """Of each group's planes. Under natural weights the `solutions` have them already."""
        planes = {group: None if group == self._job.stokes else self._job.stokes.index(group) for group in skies}
        if weighted.is_natural and solutions:
            return {group: weighted.scaled(solutions[group].fit.residual, plane) for group, plane in planes.items()}
        return {group: weighted.residual(skies[group], plane) for group, plane in planes.items()}

    def _reference_residual(self, skies: dict[str, Sky], residuals: dict[str, Array]) -> Array:
        window = self._canvas.tile.window
        terms = [
            residual_term(sky.with_maps_on(window), residuals[group], self._frequency, 0)
            for group, sky in skies.items()
        ]
        return np.concatenate(terms) if len(terms) > 1 else terms[0]

    def _restore(self, solutions: dict[str, Solution], outcomes: dict[str, Outcome]) -> ChannelImage:
        job, likelihood, tile = self._job, self._solver.likelihood, self._canvas.tile
        skies, weighted = (
            {group: solution.sky for group, solution in solutions.items()},
            WeightedImages(likelihood, job.weighting),
        )
        sky, residuals = self._at_reference(skies), self._residuals(weighted, skies, solutions)
        residual, stack = self._reference_residual(skies, residuals), Stack(list(skies.values()))
        psf = weighted.psf(
            w_terms=(job.method.niter == 0 or likelihood.w_phase > 1) and len(self._context.views.pointings) == 1
        )
        beam = (
            job.restoringbeam
            if isinstance(job.restoringbeam, Beam)
            else fit_beam(psf[0], likelihood.grid, job.psfcutoff, tile)
        )
        scales = [own.sigma_scale * (job.method.niter != 0) for group, own in outcomes.items() for _ in group]
        noise = np.maximum(
            [robust_deviation(plane, tile) for plane in residual], scales * weighted.noise_per_unit_variance
        )
        result = ChannelImage(
            self._canvas, sky, residual, psf, beam, noise, likelihood.mueller, likelihood.stations, self._pb,
            self._support, outcomes, self._own_beam, weighted.weights, skies, likelihood.beams,
        )  # fmt: skip
        if spectral := self._context.spectral:
            result.spectral = spectral_images(result, residuals, spectral, self._solver, solutions[job.groups[0]])
        result.outliers = outlier_record(self._store, likelihood.ranks)
        result.calibration = self._solver.effects.record()
        if job.stokes[0] == "I" and all(likelihood.ranks.collect(self._store.is_small)) and not sky.is_empty_on(tile):
            pairs = ((chunk, likelihood.predict(chunk, stack, job.stokes)) for chunk in self._store.corrected())
            sums = likelihood.ranks.total(closure.chi2_sums(pairs, polarized={"Q", "U"} <= set(job.stokes)))
            result.chi2 = {name: total / n if n else None for name, (total, n) in zip(closure.NAMES, sums, strict=True)}
        if job.diagnostics:
            result.samples = sample_fit(_true_to(likelihood, skies), stack)
        return result

    def _bootstrap(self, result: ChannelImage, outcomes: dict[str, Outcome]) -> dict[str, Array]:
        job, canvas = self._job, self._canvas
        variance = float(np.mean([own.sigma_scale**2 for own in outcomes.values()]))

        def draw(seed: int) -> tuple[Array, Array]:
            log.info("Error maps: draw %d of %d", seed + 1, job.errormaps)
            truth = _true_to(self._solver.likelihood, result.skies), Stack(list(result.skies.values()))
            if job.calibration.wanted:
                gains, stations = self._solver.effects.gains, len(self._store.observation.stations)
                spreads = gains.trust * gains.amplitudes if gains else np.zeros(stations)
                store = bootstrap.uncalibrated(self._store, *truth, variance, spreads, seed)
                likelihood, skies = self._solver.calibrate_again(store, result.skies)
            else:
                likelihood = bootstrap.resampled(*truth, variance, seed)
                skies = {group: self._solver.solve_again(group, likelihood, sky) for group, sky in result.skies.items()}
            residual = self._reference_residual(
                skies, self._residuals(WeightedImages(likelihood, job.weighting), skies, {})
            )
            sky = self._at_reference(skies)
            return canvas.model(sky), canvas.restored(sky, result.beam) + residual

        restored = canvas.restored(result.sky, result.beam) + result.residual
        return bootstrap.scatter(draw, job.errormaps, restored, job.stokes)


def _true_to(likelihood: Likelihood, skies: dict[str, Sky]) -> Likelihood:
    """With chunks that can take these skies."""
    return replace(likelihood, by_frequency=any(sky.spectra for sky in skies.values()))
