"""Stokes I of each baseline, averaged for as long as it stays coherent: what unknown gains are found from."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

import numpy as np

from casapurify.calibration.interval import Interval, candidates
from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.core.ranks import Ranks
from casapurify.data.stokes import to_products
from casapurify.data.visibilities import Visibilities

# Averaging may lose this share of the power. Errors of single baselines are taken as this share of the amplitude.
_MOST_LOSS, SYSTEMATIC = 0.02, 0.02


@dataclass(frozen=True, eq=False)
class Averages:
    """One entry for each baseline in each `bin`, a window and an interval within which gains are constant."""

    window: Array  # its first frequency
    time: Array
    bin: Array
    first: Array
    second: Array
    u: Array  # wavelengths
    v: Array
    data: Array
    variance: Array  # of one real component

    def __getitem__(self, chosen: Array) -> "Averages":
        own = Averages(*(getattr(self, field.name)[chosen] for field in fields(self)))
        return replace(own, bin=np.unique(own.bin, return_inverse=True)[1])

    def __len__(self) -> int:
        return len(self.data)

    @property
    def shape(self) -> tuple[int, int]:
        """Bins and stations."""
        return int(self.bin.max()) + 1, int(max(self.first.max(), self.second.max())) + 1

    @property
    def amplitude(self) -> Array:
        """Less the noise's bias."""
        return np.sqrt(np.maximum(np.abs(self.data) ** 2 - self.variance, 0.1 * self.variance))

    @property
    def phase_variance(self) -> Array:
        return self.variance / np.maximum(np.abs(self.data) ** 2, 1e-3 * self.variance) + SYSTEMATIC**2


def sum_by(index: Array, values: Array, size: int = 0) -> Array:
    return np.bincount(index, values.real, size) + 1j * np.bincount(index, values.imag, size)


def averaged_intensity(
    chunks: Iterable[Visibilities], ranks: Ranks, interval: Interval | None
) -> tuple[Averages, Interval]:
    """With no `interval`, the longest one within a scan over which the phases hold."""
    own = [np.zeros((0, 10))]
    for chunk in chunks:
        if len((products := to_products(chunk, "I", joint=False)).data):
            weights = products.weights[0] * np.float64(products.unit)
            total = weights.sum(axis=1)
            mean, frequency = (
                np.sum(weights * own, axis=1) / np.maximum(total, 1e-300)
                for own in (products.data[0], chunk.frequencies)
            )
            uv, window = chunk.uvw[:, :2] * frequency[:, None] / LIGHT_SPEED, np.full(len(total), chunk.frequencies[0])
            rows = np.column_stack([window, chunk.scan, chunk.origins, uv, mean.real, mean.imag, total])
            own.append(rows[total > 0])
    window, scan, time, first, second, u, v, real, imaginary, weight = np.concatenate(
        ranks.collect(np.concatenate(own))
    ).T
    flipped = np.where(first > second, -1, 1)
    first, second = np.sort([first, second], axis=0).astype(int)
    u, v, data, stations = u * flipped, v * flipped, real + 1j * imaginary * flipped, second.max() + 1

    def binned(interval: Interval) -> tuple[Averages, float]:
        bins = np.zeros(len(time), np.int64)
        for own in (window == frequency for frequency in np.unique(window)):
            bins[own] = bins.max() + 1 + interval.bins(time[own], scan[own])
        _, lead, cell = np.unique((bins * stations + first) * stations + second, return_index=True, return_inverse=True)
        total = np.bincount(cell, weight)
        mean_u, mean_v, mean = (sum_by(cell, weight * values) / total for values in (u, v, data))
        table = Averages(
            window[lead], time[lead], bins[lead], first[lead], second[lead], mean_u.real, mean_v.real, mean, 1 / total
        )
        return table[np.arange(len(table))], float(np.sum(weight * np.abs(data - mean[cell]) ** 2))

    options = [own for own in candidates(time, scan) if own.scans == 1]
    # Neighbours in time measure the noise, whatever the scale of the weights.
    pairs, scatter = binned(options[max(len(options) - 2, 0)])
    noise = scatter / (len(data) - len(pairs)) if len(pairs) < 0.9 * len(data) else 2.0
    power = np.sum(weight * np.abs(data) ** 2) - noise * len(data)
    for chosen in [interval] if interval else options:
        table, scatter = binned(chosen)
        spare = len(data) - len(table)
        if scatter - noise * (spare + 3 * np.sqrt(spare)) <= _MOST_LOSS * max(power, 0):
            break
    return replace(table, variance=table.variance * min(max(noise / 2, 1e-12), 1e12)), chosen
