"""Reduced χ² of the quantities by which VLBI images are judged."""

from collections import defaultdict
from collections.abc import Iterator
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


def chi2_sums(pairs: Stream[tuple[Visibilities, Array]], polarized: bool) -> Array:
    """(NAMES, 2): χ² and its number of terms, from chunks and their model correlations, by the file's weights."""
    return pairs.sum(lambda pair: _chunk_sums(*pair, polarized=polarized), (len(NAMES), 2))


def _chunk_sums(chunk: Visibilities, correlations: Array, polarized: bool) -> Array:
    sums = np.zeros((len(NAMES), 2))
    cross = response(chunk.correlations, "I")[:, 0] == 0
    if polarized:
        misfit = chunk.weights[cross].astype(float) * np.abs(chunk.data - correlations)[cross] ** 2
        sums[3] = misfit.sum(), 2 * np.count_nonzero(chunk.weights[cross])
    intensity = to_products(chunk, "I", joint=False)
    if not len(intensity.data):
        return sums
    data = intensity.data[0]
    weight = intensity.weights[0] * np.float64(intensity.unit)
    model = correlations[~cross].mean(axis=0)
    debiased = np.sqrt(np.maximum(np.abs(data) ** 2 - 1 / np.maximum(weight, 1e-300), 0))
    sums[0] = np.sum(weight * (debiased - np.abs(model)) ** 2), np.count_nonzero(weight)
    squared_snr = weight * np.abs(data) ** 2
    usable = (squared_snr > _LEAST_SNR**2) & (model != 0)
    with np.errstate(all="ignore"):
        sums[1:3] = _closure_sums(chunk, np.log(data / model), np.where(usable, 1 / squared_snr, np.inf))
    return sums


def _closure_sums(chunk: Visibilities, log_ratio: Array, variance: Array) -> Array:
    """χ² and its number of terms, for closure phases and then for log closure amplitudes.

    Gains cancel around a loop in `log_ratio`, which is ln(data/model). A sample of infinite `variance` is not used.
    """
    log_ratios, variances = _by_snapshot(chunk, log_ratio, variance)
    by_sensitivity = np.argsort(-np.sum(1 / variances, axis=(0, 1)))
    # Snapshots that have the same stations have the same loops.
    snapshots_of = defaultdict(list)
    for snapshot, present in enumerate(np.isfinite(variances.min(axis=1))):
        snapshots_of[tuple(by_sensitivity[present[by_sensitivity]])].append(snapshot)
    kinds = (_triangles, _squared_phase), (_quadrangles, _squared_log_amplitude)
    sums = np.zeros((len(kinds), 2))
    for stations, snapshots in snapshots_of.items():
        for total, (loops, squared_error) in zip(sums, kinds, strict=True):
            corners = np.array(list(loops(stations)))
            if not len(corners):
                continue
            sides = np.array(snapshots)[:, None, None], corners, np.roll(corners, -1, axis=1)
            loop_variance = variances[sides].sum(axis=2)
            closed = np.isfinite(loop_variance)
            total += np.sum(squared_error(log_ratios[sides][closed]) / loop_variance[closed]), closed.sum()
    return sums


def _by_snapshot(chunk: Visibilities, log_ratio: Array, variance: Array) -> tuple[Array, Array]:
    """(row, channel) → (snapshot, station, station), where a snapshot is one time stamp and channel."""
    stations, ends = np.unique([chunk.antenna1, chunk.antenna2], return_inverse=True)
    first, second = ends.reshape(2, -1)
    stamps, stamp = np.unique(chunk.time, return_inverse=True)
    shape = (len(stamps), len(chunk.frequencies), len(stations), len(stations))
    log_ratios = np.zeros(shape, np.complex64)
    log_ratios[stamp, :, first, second] = log_ratio
    log_ratios[stamp, :, second, first] = log_ratio.conj()
    variances = np.full(shape, np.inf, np.float32)
    variances[stamp, :, first, second] = variance
    variances[stamp, :, second, first] = variance
    return log_ratios.reshape(-1, *shape[2:]), variances.reshape(-1, *shape[2:])


def _squared_phase(sides: Array) -> Array:
    return 2 - 2 * np.cos(sides.imag.sum(axis=1))


def _squared_log_amplitude(sides: Array) -> Array:
    return (sides.real @ [1, -1, 1, -1]) ** 2


def _triangles(stations: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """A minimal set: all those through the most sensitive station."""
    return ((stations[0], *pair) for pair in combinations(stations[1:], 2))


def _quadrangles(stations: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """A minimal set of n(n − 3)/2: each pair of sides of the ring of stations that share no corner."""
    n = len(stations)
    for i, j in combinations(range(n), 2):
        if 1 < j - i < n - 1:
            yield stations[i], stations[j], stations[i + 1], stations[(j + 1) % n]
