"""Averaging in frequency and, by baseline, in time, as far as the field of view allows."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import EARTH_ROTATION, LIGHT_SPEED
from casapurify.data.products import Products
from casapurify.data.statistics import LENGTH_EDGES, DataStatistics

# The turns that the fringe of a source at the field's edge may make within a bin. In frequency the first is for the rms
# baseline, which then loses 2% of the source's signal, and the second for the longest. In time every baseline loses 1%.
_RMS_TURNS = 0.156
_MOST_TURNS = 0.5
_TURNS_IN_TIME = 0.11
# A bin is no wider than this share of its frequency, within which spectra and beams are straight, nor longer than this
# many seconds.
_WIDEST = 0.0125
_LONGEST = 128.0
# In rad/m²: Faraday depths up to this stay within reach, unless the user gives a limit.
_DEEPEST = 2000.0
# Rows wait for the rest of their bins until there are this many samples.
_WAITING = 1 << 19


@dataclass(frozen=True, kw_only=True)
class Averaging:
    """V = Σ w·V / Σ w with the weight Σ w, in bins that suit a field whose edge is `radius` radians from its centre.

    `depth` is the largest Faraday depth in rad/m² that the bins must hold.
    """

    radius: float
    width: float  # of a bin, as a share of its frequency
    depth: float

    @classmethod
    def of(cls, statistics: DataStatistics, radius: float, polarized: bool, depth: float | None) -> "Averaging":
        # The lengths are those at the lowest frequency, which is also where a bin is the largest share of it.
        rms = math.sqrt(np.average(LENGTH_EDGES[1:] * LENGTH_EDGES[:-1], weights=statistics.lengths + 1e-30))
        longest = statistics.longest.distance * statistics.frequencies[0] / statistics.frequencies[-1]
        width = min(_RMS_TURNS / (rms * radius), _MOST_TURNS / (longest * radius), _WIDEST)
        return cls(radius=radius, width=width, depth=(depth or _DEEPEST) * polarized)

    def reduction(self, chunk: Products) -> float:
        """About how many of a chunk's samples go into one, if its integrations follow each other."""
        in_frequency = len(chunk.frequencies) / len(self._first_channels(chunk.frequencies))
        if chunk.durations is None:
            return in_frequency
        durations = np.hypot(*chunk.durations.T)
        shares = np.where(durations > 0, np.minimum(durations / self._seconds(chunk), 1), 1)
        return in_frequency / float(shares.mean())

    def __call__(self, chunks: Iterable[Products]) -> Iterator[Products]:
        waiting = defaultdict[tuple[int, bytes, bytes], list[Products]](list)
        for chunk in chunks:
            key = chunk.view, chunk.response.tobytes(), chunk.frequencies.tobytes()
            waiting[key].append(self._in_frequency(chunk))
            if sum(part.size for part in waiting[key]) > _WAITING:
                yield self._in_time(Products.concatenated(waiting.pop(key)))
        for parts in waiting.values():
            yield self._in_time(Products.concatenated(parts))

    def _first_channels(self, frequencies: Array) -> Array:
        """Those of the bins. No bin spans a gap."""
        if len(frequencies) == 1:
            return np.zeros(1, int)
        steps = np.abs(np.diff(frequencies))
        step, middle = float(np.median(steps)), float(frequencies.mean())
        # At the depth, the EVPA may turn by 90° from a typical bin to the next.
        for_depth = middle * math.pi / 4 / ((LIGHT_SPEED / middle) ** 2 * self.depth) if self.depth else math.inf
        count = max(int(min(self.width * frequencies.min(), for_depth) / (step or np.inf)), 1)
        edges = [0, *(np.flatnonzero(steps > 1.5 * step) + 1), len(frequencies)]
        return np.concatenate([np.arange(start, stop, count) for start, stop in pairwise(edges)])

    def _seconds(self, chunk: Products) -> Array:
        """The length of each row's bin: a power of two, so that all of a baseline's rows agree on it."""
        lengths = np.linalg.norm(chunk.uvw, axis=1) * chunk.frequencies.max() / LIGHT_SPEED
        seconds = _TURNS_IN_TIME / (EARTH_ROTATION * self.radius * np.maximum(lengths, 1e-9))
        return 2 ** np.floor(np.log2(np.minimum(seconds, _LONGEST)))

    def _in_frequency(self, chunk: Products) -> Products:
        firsts = self._first_channels(chunk.frequencies)
        frequencies = np.add.reduceat(chunk.frequencies, firsts) / np.diff(firsts, append=len(chunk.frequencies))
        return _summed(replace(chunk, frequencies=frequencies), firsts, axis=2)

    def _in_time(self, chunk: Products) -> Products:
        seconds = self._seconds(chunk)
        keys = np.array([chunk.antenna2, chunk.antenna1, seconds, np.floor(chunk.time / seconds) * seconds])
        order = np.lexsort(keys)
        firsts = np.flatnonzero(np.append(True, np.diff(keys[:, order]).any(axis=0)))
        chunk = chunk.rows(order)
        row_weights = chunk.weights.sum(axis=(0, 2), dtype=float) + 1e-30
        totals = np.add.reduceat(row_weights, firsts)
        uvw, time = (
            np.add.reduceat(row_weights * values.T, firsts, axis=-1) / totals for values in (chunk.uvw, chunk.time)
        )
        rows = {**chunk.rows(firsts).by_row, "uvw": np.ascontiguousarray(uvw.T), "time": time}
        return _summed(replace(chunk, **rows), firsts, axis=1)


def _summed(chunk: Products, firsts: Array, axis: int) -> Products:
    """With the weighted means of the runs of samples that start at `firsts` along an axis of its data."""
    weights = np.add.reduceat(chunk.weights, firsts, axis=axis)
    data = np.add.reduceat(chunk.weights * chunk.data, firsts, axis=axis) / np.where(weights > 0, weights, 1)
    largest = weights.max(initial=0) or np.float32(1)
    return replace(chunk, data=data, weights=weights / largest, unit=chunk.unit * float(largest))
