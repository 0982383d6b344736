"""The quantities by which VLBI images are judged: closure phases and amplitudes, and their χ²."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.products import to_products
from casapurify.data.stokes import response
from casapurify.data.stream import Stream
from casapurify.data.visibilities import Visibilities

NAMES = ("amplitude", "closure_phase", "log_closure_amplitude", "cross_hands")
# Below this signal-to-noise ratio, phases and logarithms are too far from Gaussian to count.
_LEAST_SNR = 3.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Loops:
    """Closure phases in radians, around three stations, or log closure amplitudes, around four."""

    stations: Array  # (loop, corner)
    time: Array
    frequency: Array
    data: Array
    model: Array
    variance: Array

    @property
    def are_triangles(self) -> bool:
        return self.stations.shape[1] == 3

    @property
    def chi2(self) -> float:
        errors = self.data - self.model
        return float(np.sum((2 - 2 * np.cos(errors) if self.are_triangles else errors**2) / self.variance))


class Intensity:
    """Stokes I of a chunk and of its model, (row, channel), with the file's weights. They are zero if it has none."""

    def __init__(self, chunk: Visibilities, correlations: Array) -> None:
        products = to_products(chunk, "I", joint=False)
        self._chunk = chunk
        self.data = products.data.sum(axis=0)
        self.weight = products.weights.sum(axis=0) * np.float64(products.unit)
        self.model = correlations[response(chunk.correlations, "I")[:, 0] != 0].mean(axis=0)

    def loops(self) -> Iterator[Loops]:
        """A minimal set of each kind for each time stamp and channel."""
        chunk = self._chunk
        squared_snr = self.weight * np.abs(self.data) ** 2
        usable = (squared_snr > _LEAST_SNR**2) & (self.model != 0)
        numbers, ends = np.unique([chunk.antenna1, chunk.antenna2], return_inverse=True)
        first, second = ends.reshape(2, -1)
        stamps, stamp = np.unique(chunk.time, return_inverse=True)
        channels = len(chunk.frequencies)

        def by_snapshot(values: Array, missing: float) -> Array:
            """(row, channel) → (snapshot, station, station), where a snapshot is one time stamp and channel."""
            table = np.full((len(stamps), channels, len(numbers), len(numbers)), missing, values.dtype)
            table[stamp, :, first, second] = values
            table[stamp, :, second, first] = values.conj()
            return table.reshape(-1, len(numbers), len(numbers))

        logs = [by_snapshot(np.log(np.where(usable, values, 1)), 0) for values in (self.data, self.model)]
        variances = by_snapshot(np.where(usable, 1 / np.maximum(squared_snr, 1), np.inf).astype(np.float32), np.inf)
        for stations, snapshots in _snapshots_by_stations(variances).items():
            for corners in filter(len, (np.array(list(kind(stations))) for kind in (_triangles, _quadrangles))):
                sides = np.array(snapshots)[:, None, None], corners, np.roll(corners, -1, axis=1)
                variance = variances[sides].sum(axis=2)
                snapshot, loop = closed = np.nonzero(np.isfinite(variance))
                data, model = (_around(each[sides][closed]) for each in logs)
                of_stamp, channel = np.divmod(np.array(snapshots)[snapshot], channels)
                yield Loops(
                    stations=numbers[corners[loop]],
                    time=stamps[of_stamp],
                    frequency=chunk.frequencies[channel],
                    data=data,
                    model=model,
                    variance=variance[closed],
                )


def chi2_sums(pairs: Stream[tuple[Visibilities, Array]], polarized: bool) -> Array:
    """(NAMES, 2): χ² and its number of terms, from chunks and their model correlations, by the file's weights."""
    return pairs.sum(lambda pair: _chunk_sums(*pair, polarized=polarized), (len(NAMES), 2))


def _chunk_sums(chunk: Visibilities, correlations: Array, polarized: bool) -> Array:
    sums = np.zeros((len(NAMES), 2))
    cross = response(chunk.correlations, "I")[:, 0] == 0
    if polarized:
        misfit = chunk.weights[cross].astype(float) * np.abs(chunk.data - correlations)[cross] ** 2
        sums[3] = misfit.sum(), 2 * np.count_nonzero(chunk.weights[cross])
    if cross.all():
        return sums
    intensity = Intensity(chunk, correlations)
    weight = intensity.weight
    debiased = np.sqrt(np.maximum(np.abs(intensity.data) ** 2 - 1 / np.maximum(weight, 1e-300), 0))
    sums[0] = np.sum(weight * (debiased - np.abs(intensity.model)) ** 2), np.count_nonzero(weight)
    for loops in intensity.loops():
        sums[1 if loops.are_triangles else 2] += loops.chi2, len(loops.data)
    return sums


def _snapshots_by_stations(variances: Array) -> dict[tuple[int, ...], list[int]]:
    """Snapshots that have the same stations have the same loops. The most sensitive station comes first."""
    by_sensitivity = np.argsort(-np.sum(1 / variances, axis=(0, 1)))
    snapshots_of = defaultdict(list)
    for snapshot, present in enumerate(np.isfinite(variances.min(axis=1))):
        snapshots_of[tuple(by_sensitivity[present[by_sensitivity]])].append(snapshot)
    return snapshots_of


def _around(sides: Array) -> Array:
    """From the logarithms (loop, side) of the visibilities. The gains cancel."""
    if sides.shape[1] == 3:
        return np.angle(np.exp(1j * sides.imag.sum(axis=1, dtype=float)))
    return sides.real @ np.array([1.0, -1, 1, -1])


def _triangles(stations: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """A minimal set: all those through the most sensitive station."""
    return ((stations[0], *pair) for pair in combinations(stations[1:], 2))


def _quadrangles(stations: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """A minimal set of n(n − 3)/2: each pair of sides of the ring of stations that share no corner."""
    n = len(stations)
    for i, j in combinations(range(n), 2):
        if 1 < j - i < n - 1:
            yield stations[i], stations[j], stations[i + 1], stations[(j + 1) % n]
