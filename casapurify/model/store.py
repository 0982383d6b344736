"""The visibilities of one problem: kept in memory if they fit the budget, and else read again for each pass."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import count
from typing import Any

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.resources.timing import Stopwatch
from casapurify.data.averaging import Averaging
from casapurify.data.conditioning import averaged, joined, with_systematic_noise
from casapurify.data.products import Products, to_products
from casapurify.data.statistics import DataStatistics, gather_statistics
from casapurify.data.stream import Stream
from casapurify.data.visibilities import Observation, Visibilities
from casapurify.io.observations.channel_data import ChannelData
from casapurify.io.observations.dataset import Dataset
from casapurify.jones.chain import Chain
from casapurify.jones.correction import divided_out
from casapurify.parallel.workers import Workers

# Bytes for each row × channel: of a chunk while it is read or gridded, and of kept correlations.
WORKING_BYTES = 150
_CORRELATION_BYTES = 48
# For each product: its data and weight, and the data less the pixels, exactly and roughly.
PRODUCT_BYTES = 28
_ROW_BYTES = 48
_SMALLEST_CHUNK = 1 << 14
_USUAL_CHUNK = 1 << 20
# Correlations are kept whenever they are this few, for the closure quantities and the diagnostics.
SMALL_DATA = 300_000


@dataclass(frozen=True, eq=False)
class Downweights:
    """Factors on the weights of every correlation of some of a chunk's samples."""

    rows: Array
    channels: Array
    factors: Array
    origins: Array  # as `Rows.origins`

    def factors_of(self, chunk: Visibilities) -> Array:
        """(row, channel)."""
        factors = np.ones(chunk.shape, np.float32)
        factors[self.rows, self.channels] = self.factors
        return factors


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """How correlations become `Products`, and what is known of their later use."""

    stokes: str
    joint: bool
    timebin: float = 0.0
    sysnoise: float = 0.0
    leaky: bool = False  # a Mueller or Jones term mixes the Stokes parameters
    calibrating: bool = False  # the correlations themselves are needed again
    pixels: int = 0  # of the image, if that is known yet

    def products(self, chunk: Visibilities, group: str | None = None) -> Products:
        """Of all the Stokes parameters, or of a `group` that is solved together. There may be none."""
        products = to_products(chunk, self.stokes, self.joint, self.leaky)
        return products.plane(self.stokes.index(group)) if group and not self.joint else products


@dataclass(frozen=True, eq=False)
class Averaged:
    """y = A(data − V(reference)) + V_A(reference), for the `averaging` A and the visibilities V_A of its samples.

    At the reference, the residual is exactly the average of that of every sample. So averaging smears only what a sky
    differs from it by. `count` is that of the real measurements before averaging.
    """

    averaging: Averaging
    count: float
    reference: Callable[[Products], Array] | None = None
    """Gives a sky's share of any chunk's data."""

    def of(self, samples: Stream[Products]) -> Stream[Products]:
        def with_reference(sign: int, chunk: Products) -> Products:
            return replace(chunk, data=chunk.data + sign * self.reference(chunk)) if self.reference else chunk

        means = samples.map(partial(with_reference, -1)).rearranged(self.averaging).map(partial(with_reference, 1))
        return replace(means, in_memory=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class VisibilityStore:
    """The correlations as they were read, and all that has been found out about them since.

    The `calibration` is divided out of them. The outliers' `downweights` go by the number of the chunk.
    """

    correlations: Stream[Visibilities]
    preparation: Preparation
    observation: Observation
    is_small: bool
    chunk_samples: int
    kept_bytes: float
    watch: Stopwatch
    calibration: Chain = Chain()
    downweights: Mapping[int, Downweights] = field(default_factory=dict)
    reweigh_baselines: Callable[[Visibilities], Visibilities] | None = None
    extra: tuple[Products, ...] = ()
    """Data that come from no array."""
    averaged: Averaged | None = None

    @property
    def in_memory(self) -> bool:
        return self.correlations.in_memory

    @property
    def corrected(self) -> Stream[Visibilities]:
        def correct(number: int, chunk: Visibilities) -> Visibilities:
            if downweights := self.downweights.get(number):
                chunk = replace(chunk, weights=chunk.weights * downweights.factors_of(chunk))
            if self.reweigh_baselines:
                chunk = self.reweigh_baselines(chunk)
            return divided_out(self.calibration, chunk)

        return self.correlations.rearranged(lambda chunks: map(correct, count(), chunks))

    @cached_property
    def samples(self) -> Stream[Products]:
        """The products of all the Stokes parameters."""

        def reduce_chunk(chunk: Visibilities) -> Products:
            with self.watch.stage("reading"):
                return self.preparation.products(chunk)

        samples = _with_data(self.corrected.map(reduce_chunk))
        if self.averaged:
            samples = self.averaged.of(samples)
        if samples.in_memory:
            samples = samples.rearranged(partial(_consolidated, most=self.chunk_samples // 2)).kept()
        return samples.followed_by(self.extra)

    @cached_property
    def statistics(self) -> DataStatistics:
        return gather_statistics(self.samples, len(self.preparation.stokes))

    def of_group(self, group: str) -> dict[str, Any]:
        """The `samples` and the `statistics` of Stokes parameters that are solved together."""
        stokes = self.preparation.stokes
        if group == stokes:
            return {"samples": self.samples, "statistics": self.statistics}
        plane = stokes.index(group)
        samples = _with_data(self.samples.map(lambda chunk: chunk.plane(plane)))
        return {"samples": samples, "statistics": self.statistics.plane(plane)}


def open_store(
    dataset: Dataset | ChannelData,
    preparation: Preparation,
    *,
    budget: float,
    holders: Workers,
    watch: Stopwatch,
    keep: bool = True,
) -> VisibilityStore:
    """Each of the `holders` reads its part of the rows, and keeps them if asked to and if they fit its `budget`."""
    is_small = dataset.samples <= SMALL_DATA
    part = dataset.share(holders.index, holders.processes)
    # Each chunk pays for a set of FFTs, so a large image wants large chunks.
    wanted = max(_USUAL_CHUNK, 2 * preparation.pixels)
    chunk_samples = int(max(_SMALLEST_CHUNK, min(wanted, budget / WORKING_BYTES)))
    keeps_correlations = preparation.calibrating or is_small
    sample_bytes = PRODUCT_BYTES * len(preparation.stokes) + _CORRELATION_BYTES * keeps_correlations
    rows = sum(len(piece.rows) for piece in dataset.pieces)
    needed = (dataset.samples * sample_bytes + rows * _ROW_BYTES) / holders.processes
    fits = needed <= budget

    correlations = Stream(partial(_read, part, chunk_samples, watch), in_memory=fits, holders=holders)
    if timebin := preparation.timebin:
        # Chunks may cut a bin in two. A weighted mean of means mends that.
        means = correlations.map(lambda chunk: averaged(chunk, timebin)).rearranged(joined)
        correlations = replace(means.map(lambda chunk: averaged(chunk, timebin, is_last=True)), in_memory=True).kept()
        is_small = is_small or bool(correlations.sum(lambda chunk: chunk.size) <= SMALL_DATA)
    if preparation.sysnoise:
        correlations = correlations.map(lambda chunk: with_systematic_noise(chunk, preparation.sysnoise))
    if keeps_correlations:
        correlations = correlations.kept()
    return VisibilityStore(
        correlations=replace(correlations, in_memory=fits and keep),
        preparation=preparation,
        observation=dataset.observation,
        is_small=is_small,
        chunk_samples=chunk_samples,
        kept_bytes=needed if fits else 0,
        watch=watch,
    )


def _read(dataset: Dataset | ChannelData, samples: int, watch: Stopwatch) -> Iterator[Visibilities]:
    chunks = dataset.read(samples)

    def timed_next() -> Visibilities | None:
        with watch.stage("reading"):
            return next(chunks, None)

    return iter(timed_next, None)  # type: ignore[arg-type]


def _with_data(samples: Stream[Products]) -> Stream[Products]:
    return samples.rearranged(partial(filter, lambda chunk: len(chunk.response)))


def _consolidated(chunks: Iterable[Products], most: int) -> Iterator[Products]:
    """Small chunks of the same channels become one, of up to so many samples. Those of a view follow each other."""
    runs = defaultdict[tuple[int, bytes, bytes], list[list[Products]]](list)
    for chunk in chunks:
        alike = runs[chunk.view, chunk.response.tobytes(), chunk.frequencies.tobytes()]
        if not alike or sum(part.size for part in (*alike[-1], chunk)) > most:
            alike.append([])
        alike[-1].append(chunk)
    for key in sorted(runs):
        yield from map(Products.concatenated, runs.pop(key))
