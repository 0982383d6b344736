"""The visibilities of one problem: kept in memory if they fit the budget, else read again for each pass."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, count
from typing import Protocol

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.ranks import ALONE, Ranks
from casapurify.core.timing import Stopwatch
from casapurify.data.conditioning import averaged, joined, with_systematic_noise
from casapurify.data.stokes import Products, to_products
from casapurify.data.visibilities import Visibilities
from casapurify.io.observations.channel_data import ChannelData
from casapurify.io.observations.dataset import Dataset
from casapurify.likelihood.likelihood import Chunks

# Bytes for each row × channel: of a chunk while it is read or gridded, and of kept correlations.
WORKING_BYTES, _RAW_BYTES = 150, 48
# For each product: its data and weight, and the data less the pixels, exactly and roughly.
_PRODUCT_BYTES, _ROW_BYTES = 28, 48
_SMALLEST_CHUNK, _USUAL_CHUNK = 1 << 14, 1 << 20
# Correlations are kept whenever they are this few, for the closure quantities and the diagnostics.
SMALL_DATA = 300_000


class Correction(Protocol):
    def correct(self, chunk: Visibilities) -> Visibilities: ...


@dataclass(frozen=True, eq=False)
class Downweights:
    """Factors on the weights of every correlation of some of a chunk's samples."""

    rows: Array
    channels: Array
    factors: Array
    origins: Array  # as `Visibilities.origins`

    def factors_of(self, chunk: Visibilities) -> Array:
        """(row, channel)."""
        factors = np.ones(chunk.data.shape[1:], np.float32)
        factors[self.rows, self.channels] = self.factors
        return factors


@dataclass(frozen=True, eq=False)
class Preparation:
    """How correlations become `Products`, and what is known of their later use."""

    stokes: str
    joint: bool
    timebin: float
    sysnoise: float
    leaky: bool  # a Mueller or Jones term mixes the Stokes parameters
    by_station: bool  # it differs among the stations
    calibrating: bool  # the correlations themselves are needed again
    pixels: int  # of the image, or 0 if that is not known yet

    def products(self, chunk: Visibilities, group: str | None = None) -> Products:
        """Of all the Stokes parameters, or of a `group` that is solved together."""
        products = to_products(chunk, self.stokes, self.joint, self.leaky)
        if group and not self.joint:
            products = products.plane(self.stokes.index(group))
        return replace(products, origins=chunk.origins) if self.by_station else products


class VisibilityStore:
    """`dataset` is all of the selection; this rank reads its share. `corrections` are applied in order."""

    def __init__(
        self, dataset: Dataset | ChannelData, preparation: Preparation, budget: float, ranks: Ranks, watch: Stopwatch
    ) -> None:
        self.preparation, self._watch = preparation, watch
        self.observation, self.pieces = dataset.observation, dataset.pieces
        self.is_small = dataset.samples <= SMALL_DATA
        dataset = dataset.share(ranks.rank, ranks.size)
        self.corrections: list[Correction] = []
        self.downweights: dict[int, Downweights] = {}
        """By the number of the chunk."""
        # Each chunk pays for a set of FFTs, so a large image wants large chunks.
        wanted = max(_USUAL_CHUNK, 2 * preparation.pixels)
        self.chunk_samples = int(max(_SMALLEST_CHUNK, min(wanted, budget / WORKING_BYTES)))
        rows = sum(len(piece.rows) for piece in dataset.pieces)
        self.kept_bytes = dataset.samples * _PRODUCT_BYTES * len(preparation.stokes) + rows * _ROW_BYTES
        raw_bytes = dataset.samples * _RAW_BYTES if preparation.calibrating or self.is_small else 0
        self.in_memory = self.kept_bytes + raw_bytes <= budget
        self.kept_bytes = (self.kept_bytes + raw_bytes) * self.in_memory
        self._keeps_raw = self.in_memory and raw_bytes > 0
        self._raw: list[Visibilities] | None = None
        self._source: Callable[[], Iterator[Visibilities]] = partial(dataset.read, self.chunk_samples)
        self._copies, self._dataset = ranks.copies, dataset

    def holding(self, chunks: Callable[[], Iterator[Visibilities]]) -> "VisibilityStore":
        """A store like this one of other data, which need no averaging and have had no corrections."""
        other = copy(self)
        other.preparation = replace(self.preparation, timebin=0.0, sysnoise=0.0)
        other.corrections, other.downweights, other._raw, other._source = [], {}, None, chunks
        other._copies = ALONE
        return other

    def uncorrected(self) -> Iterable[Visibilities]:
        if self._raw is None and self.preparation.timebin:
            # Chunks may cut a bin in two. A weighted mean of means mends that.
            parts = joined(averaged(chunk, self.preparation.timebin) for chunk in self._read())
            self._raw = list(self._with_noise(averaged(chunk, self.preparation.timebin) for chunk in parts))
            self.is_small = self.is_small or sum(chunk.data[0].size for chunk in self._raw) <= SMALL_DATA
        elif self._raw is None and self._keeps_raw:
            self._raw = list(self._with_noise(self._read()))
        return self._with_noise(self._read()) if self._raw is None else self._raw

    def corrected(self, downweighted: bool = True, calibrated: bool = True) -> Iterator[Visibilities]:
        # Not enumerate, which would hold each chunk while the next is read.
        numbers = count()
        for chunk in self.uncorrected():
            if (downweights := self.downweights.get(next(numbers))) and downweighted:
                chunk = replace(chunk, weights=chunk.weights * downweights.factors_of(chunk))
            for correction in self.corrections if calibrated else ():
                chunk = correction.correct(chunk)
            yield chunk
            del chunk

    def products(self) -> Chunks:
        """With the calibration as it stands now."""
        if not self.in_memory:
            return lambda: self._products(self.corrected())
        as_stored = not (self.corrections or self.downweights or self.preparation.timebin or self._keeps_raw)
        chunks = (
            self._read_together() if self._copies.size > 1 and as_stored else list(self._products(self.corrected()))
        )
        kept = _consolidated(chunks, self.chunk_samples)
        return lambda: kept

    def _read_together(self) -> list[Products]:
        """Ranks that each want all the samples read a share, and pass it on."""
        share = self._dataset.share(self._copies.rank, self._copies.size)
        with self._watch.stage("reading"):
            own = list(self._products(self._with_noise(share.read(self.chunk_samples))))
            everyone = chain(*self._copies.pooled(own))
            batches = _batched(everyone, self.chunk_samples, lambda chunk: chunk.frequencies.tobytes())
            return [Products.of_rows(batch) for batch in batches]

    def _products(self, chunks: Iterable[Visibilities]) -> Iterator[Products]:
        for chunk in chunks:
            with self._watch.stage("reading"):
                products = self.preparation.products(chunk)
            del chunk
            yield products
            del products

    def _read(self) -> Iterator[Visibilities]:
        chunks = self._source()
        while True:
            with self._watch.stage("reading"):
                chunk = next(chunks, None)
            if chunk is None:
                return
            yield chunk
            del chunk

    def _with_noise(self, chunks: Iterable[Visibilities]) -> Iterable[Visibilities]:
        fraction = self.preparation.sysnoise
        return (with_systematic_noise(chunk, fraction) for chunk in chunks) if fraction else chunks


def _consolidated(chunks: list[Products], samples: int) -> list[Products]:
    """Many small windows would each pay for a whole set of FFTs: join them."""
    return [
        Products.flattened(batch) if len(batch) > 1 else batch[0]
        for batch in _batched(chunks, samples // 2, lambda _: b"")
    ]


def _batched(chunks: Iterable[Products], samples: int, kind: Callable[[Products], bytes]) -> list[list[Products]]:
    """Those of one response, view and `kind`, up to so many samples together."""
    batches: list[list[Products]] = []
    open_batches: dict[tuple[bytes, int, bytes], list[Products]] = {}
    for chunk in chunks:
        if not len(chunk.response):
            continue
        batch = open_batches.get(key := (chunk.response.tobytes(), chunk.view, kind(chunk)))
        if batch is None or sum(part.data[0].size for part in (*batch, chunk)) > samples:
            batches.append(batch := [])
            open_batches[key] = batch
        batch.append(chunk)
    return batches
