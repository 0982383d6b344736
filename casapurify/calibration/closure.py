"""Reduced χ² of the quantities by which VLBI images are judged."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import combinations

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.stokes import response, to_products
from casapurify.data.visibilities import Visibilities

NAMES = ("amplitude", "closure_phase", "log_closure_amplitude", "cross_hands")
# Below this signal-to-noise ratio, phases and logarithms are too far from Gaussian to count.
_LEAST_SNR = 3.0


def chi2_sums(pairs: Iterable[tuple[Visibilities, Array]], polarized: bool) -> Array:
    """(NAMES, 2): χ² and its number of terms, from chunks and their model correlations, by the file's weights."""
    sums = np.zeros((len(NAMES), 2))
    for chunk, model in pairs:
        cross = response(chunk.correlations, "I")[:, 0] == 0
        if polarized:
            misfit = chunk.weights[cross].astype(float) * np.abs(chunk.data - model)[cross] ** 2
            sums[3] += misfit.sum(), 2 * np.count_nonzero(chunk.weights[cross])
        intensity = to_products(chunk, "I", joint=False)
        if not len(intensity.data):
            continue
        data, weight, model = (
            intensity.data[0],
            intensity.weights[0] * np.float64(intensity.unit),
            model[~cross].mean(axis=0),
        )
        debiased = np.sqrt(np.maximum(np.abs(data) ** 2 - 1 / np.maximum(weight, 1e-300), 0))
        sums[0] += np.sum(weight * (debiased - np.abs(model)) ** 2), np.count_nonzero(weight)
        power = weight * np.abs(data) ** 2
        usable = (power > _LEAST_SNR**2) & (model != 0)
        with np.errstate(all="ignore"):
            sums[1:3] += _closure_sums(chunk, np.log(data / model), 1 / power, usable)
    return sums


def _closure_sums(chunk: Visibilities, ratio: Array, variance: Array, usable: Array) -> Array:
    """`ratio` is ln(data/model), in which gains cancel around a loop. Snapshots with the same stations go together."""
    stations, ends = np.unique([chunk.antenna1, chunk.antenna2], return_inverse=True)
    first, second = ends.reshape(2, -1)
    stamp = np.unique(chunk.time, return_inverse=True)[1]
    shape = (stamp.max() + 1, ratio.shape[1], len(stations), len(stations))
    ratios, variances = np.zeros(shape, np.complex64), np.full(shape, np.inf, np.float32)
    ratios[stamp, :, first, second], ratios[stamp, :, second, first] = ratio, ratio.conj()
    variances[stamp, :, first, second] = variances[stamp, :, second, first] = np.where(usable, variance, np.inf)
    ratios, variances = ratios.reshape(-1, *shape[2:]), variances.reshape(-1, *shape[2:])
    order = np.argsort(-np.sum(1 / variances, axis=(0, 1)))
    snapshots = defaultdict(list)
    for index, present in enumerate(np.isfinite(variances.min(axis=1))):
        snapshots[tuple(order[present[order]])].append(index)
    sums = np.zeros((2, 2))
    for present, members in snapshots.items():
        for kind, loops in enumerate((_triangles(present), _quadrangles(present))):
            corners = np.array(list(loops))
            if len(corners):
                sides = np.array(members)[:, None, None], corners, np.roll(corners, -1, axis=1)
                spread = variances[sides].sum(axis=2)
                whole = np.isfinite(spread)
                values = ratios[sides][whole]
                squares = 2 - 2 * np.cos(values.imag.sum(axis=1)) if kind == 0 else (values.real @ [1, -1, 1, -1]) ** 2
                sums[kind] += np.sum(squares / spread[whole]), whole.sum()
    return sums


def _triangles(stations: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """A minimal set: all those through the most sensitive station."""
    return ((stations[0], *pair) for pair in combinations(stations[1:], 2))


def _quadrangles(stations: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """A minimal set of n(n − 3)/2: each pair of sides of the ring of stations that share no corner."""
    n = len(stations)
    for i, j in combinations(range(n), 2):
        if 1 < j - i < n - 1:
            yield stations[i], stations[j], stations[i + 1], stations[(j + 1) % n]
