"""What the channels of a job share, and the telescope as one channel sees it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.resources.timing import Stopwatch
from casapurify.errors import ParameterError
from casapurify.imaging.progress import Observer
from casapurify.io.images.cube import Spectrum
from casapurify.io.observations.dataset import Dataset
from casapurify.jones.chain import Chain
from casapurify.jones.directions.effects import Effects
from casapurify.jones.directions.pointing import Pointing
from casapurify.jones.directions.term import DirectionTerm
from casapurify.jones.known_matrices import StationMatrices
from casapurify.jones.supplied import supplied_terms
from casapurify.model.equation.backend import Backend
from casapurify.model.equation.equation import MeasurementEquation
from casapurify.model.equation.smearing import Smearing
from casapurify.model.store import VisibilityStore
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.parallel.workers import Workers
from casapurify.run.checkpoint import Checkpoint
from casapurify.run.inputs.beam_choice import BeamChoice
from casapurify.run.inputs.jones_beams import JonesBeams
from casapurify.run.inputs.single_dish_image import with_single_dish
from casapurify.run.inputs.spectral_axis import band_of
from casapurify.run.inputs.user_images import UserImages
from casapurify.run.job import Job
from casapurify.sky.band import Band
from casapurify.steps.spectral_terms import SpectralChoice


@dataclass(frozen=True, eq=False, kw_only=True)
class Context:
    job: Job
    dataset: Dataset
    grid: Grid
    part: Grid | None  # the middle of the grid, if only that is solved
    cubes: JonesBeams | None
    direction_terms: tuple[DirectionTerm, ...]  # those that are known
    spectrum: Spectrum
    spectral: SpectralChoice | None  # None for a cube
    images: UserImages
    backend: Backend
    smearing: Smearing
    workers: Workers  # those who share one channel
    watch: Stopwatch
    checkpoint: Checkpoint
    saves_progress: bool
    observer: Observer


@dataclass(frozen=True, eq=False, kw_only=True)
class Channel:
    """One channel of a cube, or all of a continuum image, ready to be solved."""

    context: Context
    index: int
    store: VisibilityStore
    equation: MeasurementEquation
    effects: Effects
    """What is known of how the stations depart from that equation."""
    pb: Array | None
    """(y, x), with NaN below its limit. The sky is solved for as it appears through this."""
    telescope_beam: Callable[[], Array]
    mask: Array | None
    """The user's."""
    support: Array | None
    """The part of the mask that is on the sky and within `pblimit`, unless that is every pixel."""
    solved: Array | None
    """The same, but also beyond `pblimit`: what lies there is not shown, yet its sidelobes must be taken out."""

    @property
    def job(self) -> Job:
        return self.context.job

    @property
    def frequency(self) -> float:
        """That of its images, in the data's frame."""
        return self.context.spectral.frequency if self.context.spectral else self.store.statistics.frequency

    @property
    def output_frequency(self) -> float:
        """The same in the outputs' frame, which a cube's data need not be in."""
        spectrum = self.context.spectrum
        return spectrum.first + self.index * spectrum.step

    def band(self, group: str) -> Band:
        return band_of(self.context.dataset, self.store.statistics, group)

    def data_term(self, group: str) -> VisibilityTerm:
        """Of a group of Stokes parameters that are solved together, or of them all."""
        return VisibilityTerm(
            **self.store.of_group(group),
            equation=self.equation,
            part=self.context.part,
            workers=self.context.workers,
            watch=self.context.watch,
        )


def set_up_channel(context: Context, index: int, store: VisibilityStore) -> Channel:
    """Here the Jones terms that are known are put in their order."""
    job, grid, dataset = context.job, context.grid, context.dataset
    terms = supplied_terms(job.mueller, job.stokes, grid, dataset.correlations, dataset.observation.station_names)
    for term in terms:
        if isinstance(term, StationMatrices):
            store.samples.accumulate(term.check_covers)

    choice = BeamChoice(
        name=job.pb,
        pblimit=job.pblimit,
        views=dataset.views,
        statistics=store.statistics,
        grid=grid,
        observation=dataset.observation,
        cubes=context.cubes,
    )
    frequency = context.spectrum.first + index * context.spectrum.step
    on_sky = grid.east**2 < 1 - grid.north**2
    support, solved = on_sky.copy(), on_sky
    if context.part:
        solved = solved & context.part.padded_to(grid, np.ones((1, *context.part.shape)))[0].astype(bool)
    pb = mask = None
    if job.pb:
        beams = choice.beams(context.images)
        pb = choice.pattern(beams)
        support &= np.isfinite(pb)
        solved &= beams.reach
        if job.sdimage:
            channel = (frequency, abs(context.spectrum.step)) if job.channels else None
            store, beams = with_single_dish(store, beams, job.sdimage, support, context.images, channel)
        terms.append(beams)
    if job.masks:
        mask = context.images.mask(job.masks, frequency, index if job.channels else None)
        support &= mask
        solved &= mask
    # A cube's mask may leave out whole channels.
    is_masked_out = job.channels and mask is not None and not mask.any()
    if not (support.any() or is_masked_out):
        raise ParameterError("The mask and pblimit leave no pixel to image. Check the mask's coordinates.")

    feeds = job.calibration.feeds(dataset.observation, dataset.correlations) if job.pb else None
    needs_voltages = context.cubes or context.direction_terms or job.calibration.by_direction or job.may_have_hands
    stations = choice.of_stations(feeds) if feeds and needs_voltages else None
    if stations is None and any(isinstance(term, Pointing) for term in context.direction_terms):
        raise ParameterError("The pointing errors in gaintable need the beam that they move. Give pb as it was solved.")
    return Channel(
        context=context,
        index=index,
        store=store,
        equation=MeasurementEquation(
            grid=grid, backend=context.backend, chain=Chain(tuple(terms)), smearing=context.smearing
        ),
        effects=Effects(stations, context.direction_terms),
        pb=pb,
        telescope_beam=choice.telescope_pattern,
        mask=mask,
        support=None if support.all() else support,
        solved=None if solved.all() else solved,
    )
