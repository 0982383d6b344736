"""A job from its files to its images."""

import logging
import math
from dataclasses import replace
from functools import partial

from casapurify.backends.facets.gridder import FacetGridder
from casapurify.backends.gridder import Gridder
from casapurify.backends.wgridder import WGridder
from casapurify.calibration.request import Calibration
from casapurify.core.grid import Grid
from casapurify.core.resources.spool import Spool
from casapurify.core.resources.timing import Stopwatch
from casapurify.errors import DataError
from casapurify.imaging.progress import Observer
from casapurify.imaging.schedule import ISLANDS
from casapurify.io.images.cube import Spectrum
from casapurify.io.observations.channel_data import ChannelData
from casapurify.io.observations.dataset import Dataset
from casapurify.io.output_set import OutputSet
from casapurify.jones.tabulation import Tabulation
from casapurify.model.equation.backend import Backend
from casapurify.model.equation.equation import MeasurementEquation
from casapurify.model.equation.shared_backend import SharedBackend
from casapurify.model.store import WORKING_BYTES, VisibilityStore, open_store
from casapurify.parallel.workers import SERIAL, Workers
from casapurify.run.channel import calibrate_channel, image_channel
from casapurify.run.checkpoint import Checkpoint, stored_geometry
from casapurify.run.context import Context
from casapurify.run.forecast import Forecast
from casapurify.run.inputs.averaging import smearing_of
from casapurify.run.inputs.beam_choice import with_kinds_of_dish
from casapurify.run.inputs.fewer_samples import averaged_store, may_average, waits_for_averaging
from casapurify.run.inputs.jones_beams import JonesBeams, voltages_of
from casapurify.run.inputs.known_calibration import known_direction_terms
from casapurify.run.inputs.spectral_axis import CubeAxis, continuum_axis
from casapurify.run.inputs.user_images import UserImages
from casapurify.run.inputs.visibilities import as_mosaic, check_statistics, open_inputs
from casapurify.run.job import Channels, Job
from casapurify.run.memory_estimate import check_memory
from casapurify.run.results import ChannelImage, Result, Solved
from casapurify.run.vlbi.field import Field, first_field
from casapurify.run.vlbi.site_baselines import measure_large_scale

log = logging.getLogger(__name__)

# What a solver that works on the visibilities keeps for each product.
_BLOCK_BYTES = 100
# Every job writes at least so many whole images.
_ALWAYS_WRITTEN = 6


class Pipeline:
    """The processes share one image's rows or its transforms. Of a cube, each takes whole channels."""

    def __init__(self, job: Job, workers: Workers, watch: Stopwatch) -> None:
        self._workers = workers
        self._watch = watch
        self._available = workers.available_memory()
        self._budget = job.memory or min(workers.gather(self._available)) / 2
        if job.imsize:
            check_memory(job, pixels=math.prod(job.imsize), available=self._available)
        with watch.stage("reading"):
            dataset = workers.once(partial(open_inputs, job))
        if job.placements:
            dataset = dataset.with_placements(job.placements)
        self._job = as_mosaic(_with_stored_beam(job), dataset)
        voltages = voltages_of(self._job, dataset)
        self._dataset = dataset = with_kinds_of_dish(dataset, self._job.pb, voltages)
        feeds = partial(job.calibration.feeds, dataset.observation, dataset.correlations)
        self._cubes = JonesBeams(voltages, dataset, feeds()) if voltages else None
        self._direction_terms = known_direction_terms(job, dataset.observation)

    def run(self, outputs: OutputSet, observer: Observer) -> Result:
        job, dataset = self._job, self._dataset
        axis = spectral = None
        if job.channels:
            axis = CubeAxis.of(dataset, _in_stored_frame(job, job.channels, dataset, outputs))
            dataset, spectrum = axis.dataset, axis.spectrum
        else:
            spectrum = continuum_axis(dataset)
            spectrum = replace(spectrum, first=job.spectral.frequency or spectrum.first)
            spectral = replace(job.spectral, frequency=spectrum.first)
        is_cube = spectrum.count > 1
        shares_gains = axis is not None and job.calibration.wanted
        shares_transforms = not is_cube and self._workers.processes > 1 and self._is_image_heavy(dataset)

        # A cube's grid must suit all its channels, and one pass over the data is spent on that. So it is on large data
        # that may be averaged.
        is_large = waits_for_averaging(job, dataset.samples) and not self._direction_terms
        data = axis.channel(0) if axis and not (is_cube or shares_gains) else dataset
        holders = SERIAL if shares_transforms else self._workers
        whole = self._store(data, holders, keep=shares_gains or not (is_cube or is_large))
        check_statistics(whole.statistics, job)

        def image(field: Field) -> Result:
            store, grid = field.selected(whole), field.grid
            self._check_memory(store, grid, spectrum.count)
            pixels = _ALWAYS_WRITTEN * len(job.stokes) * spectrum.count * grid.size
            self._workers.once(partial(outputs.check_space_early, pixels, _ALWAYS_WRITTEN))
            count = store.statistics.count
            if may_average(job, dataset.samples) and not self._direction_terms:
                with self._watch.stage("averaging"):
                    averaged = averaged_store(store, job, grid, self._budget)
                if not averaged and is_large and store.kept_bytes:
                    store = field.selected(self._store(data, holders, keep=True))
                store = averaged or store
            log.info(
                "%s visibilities of Stokes %s, %s; %d × %d pixels",
                f"{count / 2:,.0f}",
                job.stokes,
                "in memory" if store.in_memory else "streamed",
                grid.nx,
                grid.ny,
            )
            workers = Workers(self._workers.nthreads) if is_cube else self._workers
            solves = math.ceil(spectrum.count / (self._workers.processes if is_cube else 1)) * len(job.groups)
            context = Context(
                job=replace(job, calibration=replace(job.calibration, source=field.found.source)),
                dataset=dataset,
                grid=grid,
                part=field.part,
                cubes=self._cubes,
                direction_terms=self._direction_terms,
                spectrum=spectrum,
                spectral=spectral,
                images=UserImages(grid, dataset.observation, job.stokes, spectrum if job.channels else None),
                backend=self._backend(shares_transforms),
                smearing=smearing_of(dataset, job.timebin),
                workers=workers,
                watch=self._watch,
                checkpoint=Checkpoint(outputs, _geometry(job, grid, dataset, spectrum)),
                saves_progress=workers.index == 0,
                observer=Forecast(observer, self._watch, solves),
            )
            return _with_large_scale(self._solve(context, store, axis, outputs), field, context.backend)

        field = first_field(job, dataset, whole, stored_geometry(outputs) if job.restart else {})
        result = image(field)
        while revised := field.revised(result):
            trial = image(revised)
            if not revised.improves(trial, result):
                log.info("That image is no better, so the one before it is kept")
                break
            field, result = revised, trial
        return result

    def _solve(self, context: Context, store: VisibilityStore, axis: CubeAxis | None, outputs: OutputSet) -> Result:
        job, dataset, is_cube = self._job, context.dataset, context.spectrum.count > 1
        streamed = not (is_cube or store.in_memory)
        solved = Solved()
        if axis and job.calibration.wanted:
            solved = self._calibrate_band(context, store)
            terms = (*context.direction_terms, *solved.by_direction)
            calibration = Calibration(mounts=job.calibration.mounts, feed_offsets=job.calibration.feed_offsets)
            context = replace(context, job=replace(job, calibration=calibration), direction_terms=terms)
            if tabulation := self._tabulation(solved):
                axis = replace(axis, dataset=dataset.with_correction(tabulation.correction))
            store = self._store(axis.channel(0), store.correlations.holders, keep=not is_cube)
        try:
            channels = (
                self._image_cube(context, axis, outputs) if axis and is_cube else [image_channel(context, 0, store)]
            )
        except KeyboardInterrupt:
            context.checkpoint.save()
            raise
        if not axis and (image := channels[0]):
            solved = image.solved
        return Result(
            job=job,
            dataset=dataset,
            grid=context.grid,
            spectrum=context.spectrum,
            axis=axis,
            channels=channels,
            checkpoint=context.checkpoint,
            streamed=streamed,
            nthreads=context.workers.nthreads,
            solved=solved,
            tabulation=self._tabulation(solved),
        )

    def _calibrate_band(self, context: Context, store: VisibilityStore) -> Solved:
        """A cube's channels share their gains, which are solved with an image of all the selected channels together."""
        log.info("Self-calibrating on all the channels together")
        job, dataset = context.job, context.dataset
        continuum = replace(
            context,
            job=replace(job, channels=None, masks=(), sdimage=None, restart=False),
            spectrum=continuum_axis(dataset),
            images=UserImages(context.grid, dataset.observation, job.stokes, None),
            workers=self._workers,
        )
        return calibrate_channel(continuum, store)

    def _tabulation(self, solved: Solved) -> Tabulation | None:
        job, dataset = self._job, self._dataset
        feeds = job.calibration.feeds(dataset.observation, dataset.correlations)
        return Tabulation(solved.chain, solved.schedule, dataset, feeds, job.parang) if solved.schedule else None

    def _is_image_heavy(self, dataset: Dataset) -> bool:
        pixels = self._job.preparation.pixels
        return self._job.may_have_islands and pixels >= max(ISLANDS.smallest_field, dataset.samples)

    def _backend(self, shares_transforms: bool) -> Backend:
        last = WGridder()
        gridder: Gridder = last if self._job.engine == "ducc0" else FacetGridder()
        if gridder is last:
            log.info("Gridding with %s", last.name)
        else:
            log.info("Gridding with %s where it is the quicker, and with %s for the residual", gridder.name, last.name)
        if shares_transforms:
            return SharedBackend(gridder=gridder, nthreads=self._workers.nthreads, workers=self._workers)
        return Backend(gridder=gridder, nthreads=self._workers.nthreads)

    def _store(self, data: Dataset | ChannelData, holders: Workers, keep: bool) -> VisibilityStore:
        return open_store(
            data, self._job.preparation, budget=self._budget, holders=holders, watch=self._watch, keep=keep
        )

    def _check_memory(self, store: VisibilityStore, grid: Grid, channels: int) -> None:
        job, statistics = self._job, store.statistics
        samples = statistics.count / 2 / channels
        data_bytes = min(store.chunk_samples, samples) * WORKING_BYTES + store.kept_bytes / channels
        if job.method.is_the_papers:
            data_bytes += samples * _BLOCK_BYTES / (self._workers.processes if channels == 1 else 1)
        is_wide = not job.channels and statistics.is_wide_band
        terms = job.spectral.terms or (2 if is_wide else 1)
        check_memory(
            job, pixels=grid.size, available=self._available, terms=terms, channels=channels, data_bytes=data_bytes
        )

    def _image_cube(self, context: Context, axis: CubeAxis, outputs: OutputSet) -> Spool[ChannelImage]:
        """Only the first process is left with all the channels."""
        workers, count = self._workers, axis.spectrum.count
        images = Spool[ChannelImage](count, outputs.scratch)
        has_data = False
        for index, part in axis.channels(range(workers.index, count, workers.processes), self._budget / 2):
            store = self._store(part, holders=SERIAL, keep=True)
            if (store.statistics.weights > 0).all() and store.statistics.signal.any():
                log.info("Channel %d of %d", index, count)
                images[index] = image_channel(context, index, store)
                has_data = True
            else:
                log.info("Channel %d has no unflagged data and is left blank", index)
        with self._watch.stage("exchange"):
            if not any(workers.gather(has_data)):
                raise DataError("Every channel of the cube is flagged or empty. Check start, width and nchan.")
            for first in range(0, count, workers.processes):
                index = first + workers.index
                sent = images[index] if workers.index and index < count else None
                for index, image in enumerate(workers.gather_on_first(sent), start=first):
                    if image:
                        images[index] = image
        return images


def _with_large_scale(result: Result, field: Field, backend: Backend) -> Result:
    if not (field.gap and result.job.deconvolves and (image := result.channels[0])):
        return result
    dataset = result.dataset.with_correction(result.tabulation.correction) if result.tabulation else result.dataset
    equation = MeasurementEquation(grid=result.grid, backend=backend, chain=image.chain)
    return replace(result, large_scale=measure_large_scale(dataset, field.gap, image.sky, equation, result.job.stokes))


def _with_stored_beam(job: Job) -> Job:
    """A model that was made with a primary beam is the true sky, and fits the data only through that beam."""
    stored = stored_geometry(OutputSet(job.imagename)) if job.restart else {}
    if job.pb or not (beam := stored.get("pb")):
        return job
    log.info("Using pb=%r, as the run that this one goes on from did", beam)
    return replace(job, pb=beam, pbflip=frozenset(stored.get("pbflip", ())))


def _in_stored_frame(job: Job, asked: Channels, dataset: Dataset, outputs: OutputSet) -> Channels:
    """Format 1 kept cubes in the data's frame, and so does a run that goes on from one."""
    frame = dataset.observation.frequency_frame
    stored = stored_geometry(outputs) if job.restart else {}
    if not stored or stored.get("frame", frame) != frame:
        return asked
    if asked.frame not in (None, frame):
        log.info("The cube stays in %s, as the run that it goes on from did", frame)
    return replace(asked, frame=None)


def _geometry(job: Job, grid: Grid, dataset: Dataset, spectrum: Spectrum) -> dict[str, object]:
    """What a restart must know of the stored model. All but the primary beam must be the same."""
    return {
        "imsize": [grid.nx, grid.ny],
        "cell": [grid.dx, grid.dy],
        "stokes": job.stokes,
        "pb": job.pb,
        **({"pbflip": sorted(job.pbflip)} if job.pbflip else {}),
        "phasecenter": str(dataset.observation.centre),
        "frame": dataset.observation.frequency_frame,
        "channels": [spectrum.count, spectrum.first, spectrum.step] if job.channels else [spectrum.count, 0, 0],
    }
