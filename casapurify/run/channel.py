"""Imaging one channel: from its visibilities to its model, residual, PSF and beam."""

import logging
from dataclasses import dataclass

import numpy as np

from casapurify.calibration import closure
from casapurify.core.beam import Beam, fit_beam
from casapurify.core.grid import Grid
from casapurify.core.noise import robust_deviation
from casapurify.core.resources.scratch import release_scratch
from casapurify.imaging.progress import Observer, Progress, Solution
from casapurify.imaging.state import State
from casapurify.model.departure import without_departure
from casapurify.model.store import VisibilityStore
from casapurify.run.catalogue.making import make_catalogue
from casapurify.run.context import Channel, Context, set_up_channel
from casapurify.run.group_solver import GroupSolver
from casapurify.run.inputs.older_models import starts_from_older_model, with_beam_taken_out
from casapurify.run.inputs.start_model import read_start
from casapurify.run.outputs.error_maps import error_maps
from casapurify.run.outputs.fit_samples import sample_fit
from casapurify.run.outputs.spectral_images import spectral_images
from casapurify.run.outputs.weighted_images import WeightedImages, reference_residual, reference_sky
from casapurify.run.results import ChannelImage, Outcome, Solved
from casapurify.run.vlbi.closure_report import closure_report
from casapurify.sky.sky import Sky, SkyByStokes
from casapurify.sky.source import Source
from casapurify.steps.outlier_weights import outlier_record

log = logging.getLogger(__name__)

# Above this w-phase in radians, the PSF that is written has w-terms.
_PSF_W_PHASE = 1.0


def image_channel(context: Context, index: int, store: VisibilityStore) -> ChannelImage:
    job = context.job
    channel = set_up_channel(context, index, store)
    # Any fault in the start shows before the first solve.
    starts = {group: _start(channel, group) for group in job.groups}
    if job.weighting.taper:
        # So does a taper that leaves no weight.
        WeightedImages(channel)
    solved: dict[str, tuple[State, Solution]] = {}
    outcomes = {}
    calibrations = []
    for group, start in starts.items():
        solver = GroupSolver(channel, group, start, job.method, job.downweight)
        solution = solver.solve(_Saving(context, index))
        with context.watch.stage("verdict"):
            outcomes[group] = solver.outcome(solution)
        solved[group] = solver.state, solution
        calibrations.append(solver.solved)
        channel = solver.channel
    with context.watch.stage("products"):
        image = _restored(channel, solved, outcomes, calibrations[0])
    del solver, solved
    release_scratch()
    if job.errormaps:
        image.errors = error_maps(channel, image)
    image.sky = without_departure(image.sky)
    if not job.savemodel:
        # It holds the beams' tables, which a cube would store with every channel.
        image.skies = {group: without_departure(sky) for group, sky in image.skies.items()}
    return image


def calibrate_channel(context: Context, store: VisibilityStore) -> Solved:
    """Self-calibration alone. The image that it is solved with is not kept."""
    channel, group = set_up_channel(context, 0, store), context.job.groups[0]
    solver = GroupSolver(channel, group, _start(channel, group), context.job.method, downweight=False)
    solver.solve(context.observer)
    return solver.solved


@dataclass(frozen=True, eq=False)
class _Saving(Observer):
    """Passes a channel's progress on to the user, and to the checkpoint."""

    context: Context
    index: int

    def stepped(self, iterations: int) -> None:
        self.context.observer.stepped(iterations)

    def finished_round(self, stokes: str, progress: Progress) -> None:
        self.context.observer.finished_round(stokes, progress)
        if self.context.saves_progress:
            self.context.checkpoint.offer(self.index, stokes, progress)


def _start(channel: Channel, group: str) -> Progress:
    context, job, grid = channel.context, channel.job, channel.context.grid

    def apparent(sky: Sky) -> Sky:
        if channel.pb is None:
            return sky
        if sky.spectra and starts_from_older_model(job):
            sky = with_beam_taken_out(sky, channel)
        return sky.attenuated(channel.pb, grid)

    sources = [_with_planes(source, len(group)) for source in job.components] if group == job.groups[0] else []
    progress = None
    if job.restart:
        progress = context.checkpoint.load(channel.index, group, apparent=apparent, sources=sources, grid=grid)
    if progress:
        log.info("Stokes %s goes on from iteration %d", group, progress.iterations)
    else:
        is_wide = bool(context.spectral and not job.method.is_the_papers)
        start = read_start(
            context.images,
            job.startmodels,
            channel.band(group),
            channel.output_frequency,
            wide=is_wide,
            by_order=job.starts_by_order,
            exact=not job.deconvolves,
        )
        progress = Progress(apparent(start.with_others(sources)))
    if not job.method.points and len(progress.sky.points):
        progress.sky = _with_points_on_pixels(progress.sky, grid)
    return progress


def _with_planes(source: Source, planes: int) -> Source:
    """Fluxes that the user has not given start at zero."""
    return source.mixed(np.eye(planes, len(source.fluxes)))


def _with_points_on_pixels(sky: Sky, grid: Grid) -> Sky:
    points = sky.points.as_thin_screens()
    if spectra := sky.spectra:
        points = points.on_band(spectra.band, spectra.carriers_at(grid, points.places))
    image = sky.image.copy()
    image[: len(points.fluxes)] += points.on_pixels(grid)
    return sky.without_points().with_image(image)


def _restored(
    channel: Channel,
    solved: dict[str, tuple[State, Solution]],
    outcomes: dict[str, Outcome],
    calibration: Solved,
) -> ChannelImage:
    job, grid = channel.job, channel.context.grid
    data = channel.data_term(job.stokes)
    weighted = WeightedImages(channel)
    skies = {group: solution.sky for group, (_, solution) in solved.items()}
    residuals = {group: weighted.residual(state) for group, (state, _) in solved.items()}
    residual = reference_residual(channel, skies, residuals)
    has_w_terms = (not job.deconvolves or data.w_phase > _PSF_W_PHASE) and not data.equation.is_mosaic
    psf = weighted.psf(has_w_terms)
    sigma_scales = [outcome.sigma_scale * job.deconvolves for group, outcome in outcomes.items() for _ in group]
    image = ChannelImage(
        grid=grid,
        skies=skies,
        sky=reference_sky(channel, skies),
        residual=residual,
        psf=psf,
        beam=job.restoringbeam if isinstance(job.restoringbeam, Beam) else fit_beam(psf[0], grid, job.psfcutoff),
        noise=np.maximum(list(map(robust_deviation, residual)), sigma_scales * weighted.noise_by_weights),
        weights=weighted.sums,
        chain=channel.equation.chain,
        smearing=channel.equation.smearing,
        pb=channel.pb,
        telescope_beam=channel.telescope_beam,
        support=channel.support,
        outcomes=outcomes,
        solved=calibration,
        outliers=outlier_record(channel.store),
    )
    state, solution = solved[job.groups[0]]
    if spectral := channel.context.spectral:
        image.spectral = spectral_images(image, residuals, spectral, state.data, solution)
    image.catalogue = make_catalogue(channel, image, state.data)

    model = SkyByStokes(list(skies.values()))
    if job.stokes[0] == "I" and channel.store.is_small and not image.sky.is_empty:
        pairs = channel.store.corrected.map(lambda chunk: (chunk, data.correlations(chunk, model, job.stokes))).kept()
        sums = closure.chi2_sums(pairs, polarized=job.is_polarized)
        image.chi2 = {
            name: chi2 / terms if terms else None for name, (chi2, terms) in zip(closure.NAMES, sums, strict=True)
        }
        if channel.store.observation.is_vlbi and not job.channels and job.deconvolves and job.diagnostics:
            # SciPy's optimisers are slow to load.
            from casapurify.run.vlbi.components import compact_components

            image.closures = closure_report(pairs, channel.store.observation.station_names)
            image.components = compact_components(channel.store.corrected, image, channel.frequency)
    if job.diagnostics:
        image.samples = sample_fit(data, model)
    return image
