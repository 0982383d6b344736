"""What one look at every sample tells: weights, counts and the reach of the baselines."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.core.ranks import Ranks
from casapurify.data.stokes import Products
from casapurify.data.views import SINGLE_DISH

# Baseline lengths are counted in bins of a twentieth of a decade, from 0.01 to 10¹³ wavelengths.
LENGTH_EDGES = np.logspace(-2, 13, 301)


@dataclass(frozen=True, eq=False)
class DataStatistics:
    weights: Array  # Σ of the weights on each Stokes plane
    counts: Array  # real measurements of each plane: twice the samples
    signal: Array  # whether a plane has any sample that is not zero
    longest: Array  # |u|, |v|, |w| and the uv distance, in wavelengths
    lengths: Array  # rows in each bin of LENGTH_EDGES
    channels: Array  # (2, channel): rising frequencies in Hz, and their shares of the weight
    views: dict[int, float]  # each view's weight on the first plane
    kernel_of: dict[tuple[int, int], tuple[int, int]]  # each entry of the weight matrix → the first that equals it

    @property
    def weight(self) -> float:
        return float(self.weights.max())

    @property
    def frequency(self) -> float:
        """The weighted mean, in Hz."""
        return float(self.channels[0] @ self.channels[1])

    @property
    def count(self) -> float:
        return float(self.counts.sum())

    def plane(self, s: int) -> "DataStatistics":
        own = {name: getattr(self, name)[s : s + 1] for name in ("weights", "counts", "signal")}
        return replace(self, kernel_of={(0, 0): (0, 0)}, **own)


def gather_statistics(chunks: Iterable[Products], planes: int, ranks: Ranks) -> DataStatistics:
    weights, counts, signal = np.zeros((3, planes))
    longest, lengths = np.zeros(4), np.zeros(len(LENGTH_EDGES) - 1)
    spectra, views = [np.zeros((2, 0))], defaultdict[int, float](float)
    differs, coupled = np.zeros((2, planes, planes))
    for chunk in chunks:
        if not len(chunk.response):
            continue
        diagonal = [chunk.coupling(s, s) for s in range(planes)]
        for s, t in combinations_with_replacement(range(planes), 2):
            if s < t:
                differs[s, t] += not np.array_equal(diagonal[s], diagonal[t])  # type: ignore[arg-type]
                coupled[s, t] += chunk.coupling(s, t) is not None
        weights += [0 if own is None else chunk.unit * own.sum(dtype=float) for own in diagonal]
        for row, data, weight in zip(chunk.response != 0, chunk.data, chunk.weights, strict=True):
            counts += row * 2 * np.count_nonzero(weight) / row.sum() * (chunk.view != SINGLE_DISH)
            signal += row * data.any()
        by_channel = chunk.unit * np.einsum("prc->c", chunk.weights, dtype=float)
        if chunk.view != SINGLE_DISH:
            spectra += [
                np.array([own.frequencies, np.einsum("prc->c", own.weights, dtype=float) * own.unit])
                for own in chunk.parts()
            ]
            views[chunk.view] += 0 if diagonal[0] is None else chunk.unit * diagonal[0].sum(dtype=float)
        used = chunk.frequencies[by_channel > 0] / LIGHT_SPEED
        distance = np.hypot(chunk.uvw[:, 0], chunk.uvw[:, 1])
        longest = np.maximum(longest, np.array([np.abs(axis).max() for axis in (*chunk.uvw.T, distance)]) * used.max())
        lengths += np.histogram(np.log10(distance * used.min() + 1e-30), len(lengths), (-2, 13))[0]
        del chunk, diagonal
    weights, counts, signal, lengths, differs, coupled = map(
        ranks.total, (weights, counts, signal, lengths, differs, coupled)
    )
    kernel_of = {(int(s), int(t)): (int(s), int(t)) for s, t in np.argwhere(coupled)}
    for t in range(planes):
        first = next(s for s in range(t + 1) if not differs[s, t])
        kernel_of[t, t] = first, first
    frequencies, shares = np.hstack(ranks.collect(np.hstack(spectra)))
    distinct, index = np.unique(frequencies[shares > 0], return_inverse=True)
    channels = np.array([distinct, np.bincount(index, shares[shares > 0] / (shares.sum() or 1))])
    everyone = ranks.collect(dict(views))
    totals = {view: sum(own.get(view, 0) for own in everyone) for view in sorted(set().union(*everyone))}
    return DataStatistics(
        weights, counts, signal > 0, np.max(ranks.collect(longest), axis=0), lengths, channels, totals, kernel_of
    )
