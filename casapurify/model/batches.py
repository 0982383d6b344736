"""Letting chunks that are too small to pay for their FFTs share one set."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.data.products import Products
from casapurify.data.stream import Stream
from casapurify.sky.spectra import Spectra

# In samples. A joined sample has a row to itself, which takes several times its memory.
_LARGEST_BATCH = 2**20


@dataclass(frozen=True, eq=False)
class Batch:
    """Chunks of one view and one response. There are several only where nothing depends on their frequencies."""

    chunks: list[Products]

    @cached_property
    def joined(self) -> Products:
        """One chunk to transform. Each sample of several becomes a row, with its baseline in wavelengths of a metre."""
        return self.chunks[0] if len(self.chunks) == 1 else Products.concatenated(list(map(_by_sample, self.chunks)))

    def split(self, values: Array) -> list[Array]:
        """From (product, row, channel) of the joined chunk to that of each."""
        if len(self.chunks) == 1:
            return [values]
        parts = np.split(values, np.cumsum([chunk.size for chunk in self.chunks])[:-1], axis=1)
        return [part.reshape(chunk.data.shape) for part, chunk in zip(parts, self.chunks, strict=True)]


def in_batches(samples: Stream[Products], grid: Grid, spectra: Spectra | None) -> Stream[Batch]:
    """For the transforms of an image that has these spectra."""
    # Up to a sample a pixel, the FFTs outweigh the copying.
    most = 0 if spectra else min(grid.size, _LARGEST_BATCH)

    def batches(chunks: Iterable[Products]) -> Iterator[Batch]:
        waiting: list[Products] = []
        size = 0
        for chunk in chunks:
            if waiting and (size + chunk.size > most or not _are_alike(waiting[0], chunk)):
                yield Batch(waiting)
                waiting, size = [], 0
            waiting.append(chunk)
            size += chunk.size
            # A large chunk is not held while the next is read.
            del chunk
            if size >= most:
                yield Batch(waiting)
                waiting, size = [], 0
        if waiting:
            yield Batch(waiting)

    return samples.rearranged(batches)


def _are_alike(first: Products, second: Products) -> bool:
    return first.view == second.view and np.array_equal(first.response, second.response)


def _by_sample(chunk: Products) -> Products:
    channels = len(chunk.frequencies)
    shape = (len(chunk.data), -1, 1)
    return replace(
        chunk,
        uvw=(chunk.uvw[:, None] * (chunk.frequencies / LIGHT_SPEED)[:, None]).reshape(-1, 3),
        frequencies=np.array([LIGHT_SPEED]),
        time=np.repeat(chunk.time, channels),
        antenna1=np.repeat(chunk.antenna1, channels),
        antenna2=np.repeat(chunk.antenna2, channels),
        durations=None,
        data=chunk.data.reshape(shape),
        weights=chunk.weights.reshape(shape),
    )
