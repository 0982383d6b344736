"""What one look at every sample tells: weights, counts and the reach of the baselines."""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from casapurify.core.arrays import Array, largest
from casapurify.core.grid import LIGHT_SPEED
from casapurify.data.products import Products
from casapurify.data.stream import Stream
from casapurify.data.views import SINGLE_DISH

# Baseline lengths are counted in bins of a twentieth of a decade, from 0.01 to 10¹³ wavelengths.
_LOG_LENGTHS = (-2, 13)
LENGTH_EDGES = np.logspace(*_LOG_LENGTHS, 301)
# The rms amplitude is only a scale, so it is taken from about this many rows of a chunk.
_ROWS_FOR_AMPLITUDE = 10_000
# A band that spans more than this in ln ν is expected to need a second spectral term.
_WIDE_BAND = 0.17

Pair = tuple[int, int]
"""Two Stokes planes."""


class Reach(NamedTuple):
    """The largest |u|, |v|, |w| and uv distance, in wavelengths."""

    u: float
    v: float
    w: float
    distance: float


@dataclass(frozen=True, eq=False, kw_only=True)
class DataStatistics:
    weights: Array  # Σ of the weights on each Stokes plane
    counts: Array  # real measurements of each plane: twice the samples
    signal: Array  # whether a plane has any sample that is not zero
    amplitudes: Array  # the weighted rms of each plane's visibilities, in Jy
    longest: Reach
    lengths: Array  # rows in each bin of LENGTH_EDGES
    frequencies: Array  # of the channels, rising, in Hz
    channel_shares: Array  # of the weight
    views: dict[int, float]  # each of the array's views, with its weight on the first plane
    has_single_dish: bool
    kernel_of: dict[Pair, Pair]  # each entry of the weight matrix that is not zero → the first that equals it

    @property
    def weight(self) -> float:
        return float(self.weights.max())

    @property
    def frequency(self) -> float:
        """The weighted mean, in Hz."""
        return float(self.frequencies @ self.channel_shares)

    @property
    def is_wide_band(self) -> bool:
        return bool(np.ptp(np.log(self.frequencies)) > _WIDE_BAND)

    @property
    def count(self) -> float:
        return float(self.counts.sum())

    def plane(self, s: int) -> "DataStatistics":
        return self._of_planes(slice(s, s + 1), {(0, 0): (0, 0)})

    def first_planes(self, count: int) -> "DataStatistics":
        kernel_of = {pair: first for pair, first in self.kernel_of.items() if max(pair) < count}
        return self._of_planes(slice(count), kernel_of)

    def _of_planes(self, planes: slice, kernel_of: dict[Pair, Pair]) -> "DataStatistics":
        by_plane = {name: getattr(self, name)[planes] for name in ("weights", "counts", "signal", "amplitudes")}
        return replace(self, kernel_of=kernel_of, **by_plane)


class _ChunkStatistics:
    """The sums of one chunk."""

    def __init__(self, chunk: Products) -> None:
        planes = chunk.response.shape[1]
        self.view = chunk.view
        self.frequencies = chunk.frequencies
        self.channel_weights = chunk.unit * np.einsum("prc->c", chunk.weights, dtype=float)
        diagonal = [chunk.coupling(s, s) for s in range(planes)]
        self.weights = np.array([0 if entry is None else chunk.unit * entry.sum(dtype=float) for entry in diagonal])
        pairs = list(combinations(range(planes), 2))
        self.unequal = {(s, t) for s, t in pairs if not np.array_equal(diagonal[s], diagonal[t])}  # type: ignore[arg-type]
        self.coupled = {(s, t) for s, t in pairs if chunk.coupling(s, t) is not None}

        measures = chunk.response != 0
        samples = np.array([np.count_nonzero(weights) for weights in chunk.weights])
        self.counts = 2 * samples / measures.sum(axis=1) @ measures
        self.signal = np.array([data.any() for data in chunk.data]) @ measures
        some = chunk.rows(slice(None, None, len(chunk.uvw) // _ROWS_FOR_AMPLITUDE + 1))
        powers = np.einsum("prc,prc->p", some.weights, np.abs(some.data.astype(complex)) ** 2)
        self.power = self.weights * (powers @ measures) / np.maximum(some.weights.sum(axis=(1, 2)) @ measures, 1e-30)

        # A taper can leave a chunk no weight at all.
        used = self.channel_weights > 0
        per_metre = (chunk.frequencies[used] if used.any() else chunk.frequencies) / LIGHT_SPEED
        distance = np.hypot(chunk.uvw[:, 0], chunk.uvw[:, 1])
        self.longest = np.array([largest(axis) for axis in (*chunk.uvw.T, distance)]) * per_metre.max()
        log_lengths = np.log10(distance * per_metre.min() + 1e-30)
        self.lengths = np.histogram(log_lengths, len(LENGTH_EDGES) - 1, _LOG_LENGTHS)[0]


def gather_statistics(samples: Stream[Products], planes: int) -> DataStatistics:
    chunks = samples.collect(_ChunkStatistics)
    of_array = [chunk for chunk in chunks if chunk.view != SINGLE_DISH]
    zero = np.zeros(planes)
    weights = sum((chunk.weights for chunk in chunks), zero)

    frequencies = np.concatenate([np.zeros(0), *(chunk.frequencies for chunk in of_array)])
    channel_weights = np.concatenate([np.zeros(0), *(chunk.channel_weights for chunk in of_array)])
    used = channel_weights > 0
    frequencies, channel = np.unique(frequencies[used], return_inverse=True)

    views = defaultdict[int, float](float)
    for chunk in of_array:
        views[chunk.view] += chunk.weights[0]

    return DataStatistics(
        weights=weights,
        counts=sum((chunk.counts for chunk in of_array), zero),
        signal=sum((chunk.signal for chunk in chunks), zero) > 0,
        amplitudes=np.sqrt(sum((chunk.power for chunk in of_array), zero) / np.where(weights > 0, weights, 1)),
        longest=Reach(*np.max([np.zeros(4), *(chunk.longest for chunk in chunks)], axis=0).tolist()),
        lengths=sum((chunk.lengths for chunk in chunks), np.zeros(len(LENGTH_EDGES) - 1)),
        frequencies=frequencies,
        channel_shares=np.bincount(channel, channel_weights[used] / (channel_weights.sum() or 1)),
        views=dict(sorted(views.items())),
        has_single_dish=len(of_array) < len(chunks),
        kernel_of=_distinct_kernels(chunks, planes),
    )


def _distinct_kernels(chunks: list[_ChunkStatistics], planes: int) -> dict[Pair, Pair]:
    unequal = set[Pair]().union(*(chunk.unequal for chunk in chunks))
    kernel_of = {pair: pair for pair in sorted(set[Pair]().union(*(chunk.coupled for chunk in chunks)))}
    for t in range(planes):
        first = next(s for s in range(t + 1) if (s, t) not in unequal)
        kernel_of[t, t] = first, first
    return kernel_of
