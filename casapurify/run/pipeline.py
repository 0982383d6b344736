"""A job from its files to its images."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from casapurify.core.grid import Grid
from casapurify.core.memory import available_memory
from casapurify.core.ranks import ALONE, Ranks
from casapurify.core.spool import Spool
from casapurify.core.timing import Stopwatch
from casapurify.data.stokes import hands_of, is_measured
from casapurify.errors import DataError, ParameterError
from casapurify.imaging.method import Observer
from casapurify.imaging.schedule import ISLANDS
from casapurify.instrument.primary_beam import OWN, is_model
from casapurify.io.images.cube import Spectrum
from casapurify.io.observations import model_column
from casapurify.io.observations.channel_data import ChannelData
from casapurify.io.observations.dataset import Dataset, open_dataset
from casapurify.io.output_set import OutputSet
from casapurify.likelihood.data_statistics import DataStatistics, gather_statistics
from casapurify.likelihood.likelihood import Chunks
from casapurify.likelihood.visibility_store import WORKING_BYTES, VisibilityStore
from casapurify.run.beam_choice import with_kinds_of_dish
from casapurify.run.channel import ChannelImager, Context
from casapurify.run.checkpoint import Checkpoint, stored_geometry
from casapurify.run.field_of_view import choose_grid
from casapurify.run.job import Job
from casapurify.run.memory_estimate import check_memory
from casapurify.run.results import ChannelImage
from casapurify.run.spectral_axis import CubeAxis, continuum_axis
from casapurify.run.user_images import UserImages

log = logging.getLogger(__name__)

# What a solver that works on the visibilities keeps for each product.
_BLOCK_BYTES = 100


@dataclass(frozen=True, eq=False)
class Result:
    """`channels` holds None for a channel with no data. The `ranks` all have them; a cube's are on the root alone."""

    job: Job
    dataset: Dataset
    grid: Grid
    spectrum: Spectrum
    channels: list[ChannelImage] | Spool[ChannelImage]
    checkpoint: Checkpoint
    streamed: bool
    axis: CubeAxis | None
    ranks: Ranks


class Pipeline:
    """For one channel the ranks share the rows or the facets; for a cube each rank takes whole channels."""

    def __init__(self, job: Job, ranks: Ranks, watch: Stopwatch) -> None:
        self._job, self._ranks, self._watch = job, ranks, watch
        self._available = available_memory()
        self._budget = job.memory or min(ranks.collect(self._available)) / 2
        if job.imsize:
            sizes = job.preparation.pixels, job.solved_planes, len(job.stokes)
            check_memory(*sizes, 0, _may_have_islands(job), ranks.size, self._available)
        with watch.stage("reading"):
            self._dataset = self._open()
        if len(self._dataset.views.pointings) > 1:
            self._job = job = _as_mosaic(job, len(self._dataset.views.pointings))
        self._dataset = with_kinds_of_dish(self._dataset, job.pb)

    def run(self, outputs: OutputSet, observer: Observer) -> Result:
        job, dataset, ranks = self._job, self._dataset, self._ranks
        axis, spectrum = None, continuum_axis(dataset)
        if job.channels:
            # Format 1 kept cubes in the data's frame, and so does a run that goes on from one.
            stored = stored_geometry(outputs) if job.restart else {}
            old = (
                stored
                and stored.get("frame", dataset.observation.frequency_frame) == dataset.observation.frequency_frame
            )
            if old and job.channels.frame not in (None, dataset.observation.frequency_frame):
                log.info(
                    "The cube stays in %s, as the run that it goes on from did", dataset.observation.frequency_frame
                )
            axis = CubeAxis.of(dataset, replace(job.channels, frame=None) if old else job.channels)
            dataset, spectrum = axis.dataset, axis.spectrum
        count, spectral = spectrum.count, None
        if not job.channels:
            spectrum = replace(spectrum, first=job.spectral.frequency or spectrum.first)
            spectral = replace(job.spectral, frequency=spectrum.first)
        # A cube's grid must suit all its channels; one pass over the data is spent on that.
        ranks = ranks.as_copies() if count == 1 and _is_image_heavy(job, dataset) else ranks
        store, chunks, statistics = self._load(
            axis.channel(0) if axis and count == 1 else dataset, ranks, keep=count == 1
        )
        _check_statistics(statistics, job)
        if spectral and (spectral.terms or 0) > (channels := statistics.channels.shape[1]):
            raise ParameterError(
                f"nterms={spectral.terms} needs as many frequencies, and the data have {channels}. Lower it."
            )
        grid = choose_grid(job.imsize, job.cell, statistics, dataset.observation, dataset.views.pointings)
        data_bytes = self._data_bytes(store, statistics, count)
        check_memory(
            grid.size,
            job.solved_planes
            * ((spectral and spectral.terms) or 1 + (np.ptp(np.log(statistics.channels[0])) > 0.17 and not axis)),
            len(job.stokes) * (count if {"Q", "U"} <= set(job.stokes) else 1),
            data_bytes,
            _may_have_islands(job),
            1 if job.mueller is not None or job.calibration.wanted else ranks.copies.size,
            self._available,
        )
        log.info(
            "%s visibilities of Stokes %s, %s; %d × %d pixels",
            f"{statistics.count / 2:,.0f}", job.stokes, "in memory" if store.in_memory else "streamed",
            grid.nx, grid.ny,
        )  # fmt: skip
        checkpoint = Checkpoint(outputs, _geometry(job, grid, dataset, spectrum))
        images = UserImages(grid, dataset.observation, job.stokes)
        context = Context(
            job,
            grid,
            ranks if count == 1 else ALONE,
            self._watch,
            checkpoint,
            observer,
            dataset.correlations,
            images,
            dataset.views,
            spectral,
        )
        try:
            if axis and count > 1:
                return Result(
                    job,
                    dataset,
                    grid,
                    spectrum,
                    self._image_cube(context, axis, outputs.scratch),
                    checkpoint,
                    False,
                    axis,
                    ALONE,
                )
            image = ChannelImager(context, 0, store, chunks, statistics).image()
            return Result(job, dataset, grid, spectrum, [image], checkpoint, not store.in_memory, axis, self._ranks)
        except KeyboardInterrupt:
            checkpoint.save()
            raise

    def _open(self) -> Dataset:
        job = self._job
        dataset = open_dataset(job.inputs, job.datacolumn, job.phasecenter, job.mosaic or None, self._ranks)
        present = ", ".join(sorted(dataset.correlations))
        for name in reversed(job.stokes):
            if not any(is_measured(name, piece.window.correlations, job.stokes, job.joint) for piece in dataset.pieces):
                raise DataError(
                    f"Stokes {name} cannot be made from the correlations {present}"
                    f"{': it needs the cross-hands or both parallel hands, in one window (spw)' * (name != 'I')}. "
                    "Image what they measure with tpurify, such as stokes='I'."
                )
        if job.calibration.leakage and not all(hands_of(piece.window.correlations) for piece in dataset.pieces):
            raise DataError(
                f"leakage needs the feeds' own correlations, and these data hold {present}. Leave leakage out."
            )
        if {"Q", "U"} & set(job.stokes) and any(
            own.source.x_is_east and "XX" in own.window.correlations for own in dataset.pieces
        ):
            log.warning("The file says that its X feed points east. X is taken as north, so check the sign of Q and U.")
        if job.savemodel and self._ranks.is_root:
            model_column.check_writable(dataset)
        return dataset

    def _load(
        self, dataset: Dataset | ChannelData, ranks: Ranks, keep: bool
    ) -> tuple[VisibilityStore, Chunks, DataStatistics]:
        store = VisibilityStore(dataset, self._job.preparation, self._budget, ranks, self._watch)
        store.in_memory &= keep
        chunks = store.products()
        return store, chunks, gather_statistics(chunks(), len(self._job.stokes), ranks)

    def _data_bytes(self, store: VisibilityStore, statistics: DataStatistics, channels: int) -> float:
        method, samples = self._job.method, statistics.count / 2 / channels
        in_blocks = (method.epsilon is not None or method.splits_data) * samples * _BLOCK_BYTES
        working = min(store.chunk_samples, samples) * WORKING_BYTES
        return working + (store.kept_bytes / channels + in_blocks / (self._ranks.size if channels == 1 else 1))

    def _image_cube(self, context: Context, axis: CubeAxis, scratch: Path | None) -> Spool[ChannelImage]:
        ranks, count, filled = self._ranks, axis.spectrum.count, False
        own = Spool[ChannelImage](count, scratch)
        for index, part in axis.channels(range(ranks.rank, count, ranks.size), self._budget / 2):
            store, chunks, statistics = self._load(part, ALONE, keep=True)
            if (statistics.weights > 0).all() and statistics.signal.any():
                log.info("Channel %d of %d", index, count)
                own[index], filled = ChannelImager(context, index, store, chunks, statistics).image(), True
            else:
                log.info("Channel %d has no unflagged data and is left blank", index)
        with self._watch.stage("exchange"):
            if not any(ranks.collect(filled)):
                raise DataError("Every channel of the cube is flagged or empty. Check start, width and nchan.")
            for first in range(0, count, ranks.size) if ranks.size > 1 else ():
                mine = own[first + ranks.rank] if ranks.rank and first + ranks.rank < count else None
                for index, image in enumerate(ranks.gather(mine), start=first):
                    if image:
                        own[index] = image
        return own


def _is_image_heavy(job: Job, dataset: Dataset) -> bool:
    """Whether the ranks do better with all the samples each, and a share of the facets."""
    return _may_have_islands(job) and job.preparation.pixels >= max(ISLANDS.smallest_field, dataset.samples)


def _may_have_islands(job: Job) -> bool:
    return not (job.method.is_the_papers or job.method.reweights == 0 or job.mosaic or job.sdimage)


def _as_mosaic(job: Job, pointings: int) -> Job:
    if job.mueller is not None or (job.pb and not is_model(job.pb)):
        raise ParameterError(
            f"The data have {pointings} pointings, and {'an image as pb' if job.mueller is None else 'mueller'} can "
            "describe only one. Choose it with field=, or leave that out."
        )
    log.info("A mosaic of %d pointings", pointings)
    return replace(job, pb=job.pb or OWN, mosaic=True)


def _check_statistics(statistics: DataStatistics, job: Job) -> None:
    if not statistics.count:
        ranges = "".join(dict.fromkeys(f", outside uvrange={own.uvrange!r}" for _, own in job.inputs if own.uvrange))
        raise DataError(
            f"There is nothing to image: every selected sample is flagged, an autocorrelation{ranges}, exactly zero, "
            "not finite or without a positive weight. Check the flags, the weights and the selection."
        )
    for name, weight in zip(job.stokes, statistics.weights, strict=True):
        if not weight > 0:
            raise DataError(
                f"Stokes {name} has no data: the correlations that measure it (cross-hands, or both parallel hands) "
                "are all flagged. Leave it out of stokes, with tpurify."
            )
    if not statistics.signal[0] and (job.stokes[0] == "I" or not statistics.signal.any()):
        raise DataError(f"Every visibility of Stokes {job.stokes[0]} is zero. Check datacolumn.")


def _geometry(job: Job, grid: Grid, dataset: Dataset, spectrum: Spectrum) -> dict[str, object]:
    return {
        "imsize": [grid.nx, grid.ny],
        "cell": [grid.dx, grid.dy],
        "stokes": job.stokes,
        "phasecenter": str(dataset.observation.centre),
        "frame": dataset.observation.frequency_frame,
        "channels": [spectrum.count, *((spectrum.first, spectrum.step) if job.channels else (0, 0))],
    }
